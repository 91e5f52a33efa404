"""Reconstruct a slice from few views, by fitting the sinogram within a box and a bound on total variation."""

import torch
from common import arguments, show_images

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.collection.phantoms import head_phantom
from torchsfp.imaging import psnr, total_variation

options = arguments(__doc__)
size, views, noise = 32 if options.quick else 128, 20, 0.05
clean, radon = head_phantom(size), operators.Radon(size, views)
sinogram = radon(clean)
fits = sets.Ball(sinogram + noise * torch.randn_like(sinogram), noise * sinogram.numel() ** 0.5)
flat = sets.GroupBall(total_variation(clean))  # In practice the bound comes from similar scans.
problems = {
    "box": sfp.Problem(radon, sets.Box(0, 1), fits),
    "box and total variation": sfp.Problem([radon, operators.Gradient()], sets.Box(0, 1), [fits, flat]),
}
images = {"phantom": clean}
for name, problem in problems.items():
    solution = sfp.solve(problem, rtol=1e-4)
    print(f"{name}: {solution}")
    images[f"{name}, {float(psnr(solution.x, clean)):.1f} dB"] = solution.x
show_images(options, "ct", images)
