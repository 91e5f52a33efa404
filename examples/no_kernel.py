"""Restore a shaken photo with no kernel, as `torchsfp restore photo.jpg --kernel auto -o out.png` does."""

import torch
from common import arguments, show_images

from torchsfp.imaging import Restorer, deblur, estimate_kernel, kernels
from torchsfp.io import read_image, sample_photo
from torchsfp.operators import Blur

options = arguments(__doc__, image="a blurred photo; by default the portrait that Matplotlib ships is shaken")
shown = {}
if options.image:
    photo = read_image(options.image).tensor()
else:
    side, reach = (128, 11) if options.quick else (400, 35)
    shake = kernels.shake(reach, torch.Generator().manual_seed(8))
    photo = Blur(shake, "valid")(sample_photo().tensor()[..., 80 : 80 + side, 70 : 70 + side])
    photo = (photo + 0.005 * torch.randn_like(photo)).clamp(0, 1)
    shown = {"the true kernel": shake / shake.max()}
kernel = estimate_kernel(photo[0])
print(f"found a kernel of {len(kernel)} × {len(kernel)} pixels")
with torch.no_grad():
    restored = deblur(photo, kernel, restorer=Restorer.pretrained())
show_images(
    options, "no_kernel", {"photo": photo, "restored": restored, "the kernel found": kernel / kernel.max()} | shown
)
