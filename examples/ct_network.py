"""Train an unrolled inertial method for sparse-view CT, and compare it with filtered back-projection."""

import tempfile

import torch
from common import arguments, show_images

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, psnr

options = arguments(__doc__, images="a folder of slices to train on; by default random ellipses")
size, views, steps = (32, 10, 8) if options.quick else (96, 16, 800)
radon, noise = operators.Radon(size, views, axis_offset=1.5), 0.4
rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
field = (torch.hypot(rows, columns) < 1).float()


def ellipses():
    """A body with shaded organs of random shapes and densities, (1, size, size)."""
    image = 0.4 * (torch.hypot(rows / (0.7 + 0.25 * torch.rand(())), columns / 0.95) < 1)
    body = image > 0
    for down, across, long, short, turn, density in torch.rand(20, 6):
        place = torch.complex(rows - 1.4 * down + 0.7, columns - 1.4 * across + 0.7) * (6j * turn).exp()
        radius = torch.hypot(place.real / (0.04 + 0.4 * long**2), place.imag / (0.04 + 0.2 * short**2))
        image = image + (0.8 * density - 0.35) * (1 - radius**2 / 2) * (body & (radius < 1))
    return image.clamp(0, 1)[None]


with tempfile.TemporaryDirectory() as run:
    slices = options.images or [ellipses() for _ in range(steps)]
    net = sfp.training.train(
        slices, run, method="dang", operator=radon, noise=noise, steps=steps, batch_size=4, device="cpu"
    )

clean = ellipses()[None]
sinogram = radon(clean) + noise * torch.randn_like(radon(clean))
with torch.no_grad():
    images = {
        "filtered back-projection": radon.fbp(sinogram),
        "total variation": Restorer()(sinogram, radon, noise, C=sets.Box(0, field)),
        "trained network": net(sinogram, radon, noise, C=sets.Box(0, field)),
    }
titled = {f"{title}, {float(psnr(x, clean)):.1f} dB": x for title, x in images.items()}
print(*titled, sep="\n")
show_images(options, "ct_network", {"truth": clean} | titled)
