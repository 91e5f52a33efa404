"""Export a restoration layer to ONNX, and run it in ONNX Runtime. It needs onnxscript and onnxruntime."""

import onnxruntime
import torch
from common import arguments, grey_photo, show_images

from torchsfp import operators
from torchsfp.imaging import RestorationLayer, Restorer, psnr

options = arguments(__doc__, image="a photo; by default the portrait that Matplotlib ships")
clean = grey_photo(options.image, 32 if options.quick else 256)
holes = operators.Mask(torch.rand(clean.shape[-2:]) < 0.5)
y = holes(clean + 0.02 * torch.randn_like(clean))
layer = RestorationLayer(Restorer.pretrained(), holes, noise=0.02, clip=True).eval()

options.output.mkdir(parents=True, exist_ok=True)
path = options.output / "inpainting.onnx"
torch.onnx.export(layer, (y,), path, input_names=["y"], dynamo=True, external_data=False, verbose=False)
(found,) = map(torch.from_numpy, onnxruntime.InferenceSession(path).run(None, {"y": y.numpy()}))
with torch.no_grad():
    torch.testing.assert_close(found, layer(y), rtol=0, atol=1e-3)
print(f"wrote {path}, which agrees with PyTorch")
show_images(
    options, "onnx_export", {"truth": clean, "measured": y, f"ONNX Runtime, {float(psnr(found, clean)):.1f} dB": found}
)
