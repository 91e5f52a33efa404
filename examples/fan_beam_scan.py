"""Find the flattest image that fits a fan-beam scan over a quarter turn, and compare filtered back-projection."""

import numpy as np
import torch
from common import arguments, show_images

import torchsfp as sfp
from torchsfp import operators, sets

options = arguments(__doc__, scan="an .npz of the Helsinki Tomography Challenge 2022, with sinogram and degrees")
size, binned = (32, 16) if options.quick else (128, 4)
file = None if options.scan is None else np.load(options.scan)
degrees = np.arange(0.0, 91.0) if file is None else file["degrees"][::2]
A = operators.FanBeam(
    size,
    -np.deg2rad(degrees),  # This scanner turns the other way.
    source_distance=410.66,
    detector_distance=143.08,
    cells=560 // binned,
    cell_size=0.2 * binned,
    pixel_size=0.1483223 * 512 / size,
)
if file is None:
    print("no --scan was given, so the scan is simulated")
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    holes = sum(
        torch.hypot(down - a, across - b) < r for a, b, r in ((0.3, 0.2, 0.25), (-0.4, -0.1, 0.15), (0, -0.55, 0.1))
    )
    y = A(0.03 * ((torch.hypot(down, across) < 0.9) & (holes == 0))[None, None])
    y = y + 0.004 * y.square().mean().sqrt() * torch.randn_like(y)
else:
    y = torch.from_numpy(file["sinogram"][::2]).float().unflatten(1, (-1, binned)).mean(2)[None, None]
problem = sfp.Problem(A, sets.Box(0), sets.Ball(y, 0.005 * y.norm()))
solution = sfp.minimize(sfp.objectives.TotalVariation(), problem, rtol=3e-3)
print(solution)
white, kind = 1.2 * solution.x.quantile(0.9), "simulated" if file is None else "measured"
images = {
    f"{kind} sinogram": y / y.max(),
    "filtered back-projection": A.fbp(y) / white,
    "least total variation": solution.x / white,
}
show_images(options, "fan_beam_scan", images)
