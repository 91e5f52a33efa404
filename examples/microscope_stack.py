"""Deconvolve a microscope's stack in 3-D, as `torchsfp restore stack.tif --kernel psf.tif -o out.tif` does."""

import tifffile
import torch
from common import arguments, show_images

from torchsfp.imaging import deblur, gaussian_kernel
from torchsfp.operators import Blur


def specimen(depth, side):
    """A hollow cell with a nucleus, and a filament that winds around it."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (depth, side, side)), indexing="ij"))
    radius = places.norm(dim=0)
    volume = ((radius - 0.42).abs() < 0.02) + 0.4 * ((places - 0.06).norm(dim=0) < 0.18)
    turns = torch.linspace(0, 1, 4000)
    path = torch.stack([1.2 * turns - 0.6, 0.6 * (30 * turns).cos(), 0.6 * (30 * turns).sin()])
    volume[tuple(((path + 1) / 2 * torch.tensor(volume.shape)[:, None]).long())] = 3
    return Blur(gaussian_kernel((0.5, 0.5, 0.5)), dims=3)(volume[None, None])


options = arguments(__doc__, stack="a TIFF of one volume; by default one is simulated", kernel="a TIFF of its kernel")
volumes, kernel = {}, gaussian_kernel((2.5, 1.5, 1.5))
if options.kernel:
    kernel = torch.from_numpy(tifffile.imread(options.kernel).astype("float32"))
if options.stack:
    stack = torch.from_numpy(tifffile.imread(options.stack).astype("float32"))
else:
    scene = 400 * specimen(*((16, 32) if options.quick else (64, 112))) + 2
    stack = torch.poisson(Blur(kernel / kernel.sum(), "reflect", dims=3)(scene))[0, 0]
    volumes["truth"] = scene[0, 0]
with torch.no_grad():
    volumes |= {"stack": stack, "deconvolved": deblur(stack, kernel, dims=3)}
print(
    *(
        f"{name}: {float(volume.sum()):.3g} of light, up to {float(volume.max()):.0f}"
        for name, volume in volumes.items()
    ),
    sep="\n",
)
cuts = {"a slice": 0, "from the side": 1}
images = {
    f"{name}, {cut}": v.select(dim, v.shape[dim] // 2) for cut, dim in cuts.items() for name, v in volumes.items()
}
show_images(options, "microscope_stack", {title: (v / v.max()) ** 0.7 for title, v in images.items()}, len(volumes))
