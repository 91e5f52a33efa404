"""Recover a complex image from a third of its Fourier lines, under a bound on total variation."""

import torch
from common import arguments, show_images

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.collection.phantoms import head_phantom
from torchsfp.imaging import psnr, total_variation

options = arguments(__doc__)
size = 32 if options.quick else 128
clean = head_phantom(size) * (1j * torch.linspace(-1, 1, size)).exp()
lines = ((torch.rand(size) < 0.25) | (torch.fft.fftfreq(size).abs() < 0.05))[:, None]
A = operators.Fourier(lines)
y = A(clean)
problem = sfp.Problem([A, operators.Gradient()], Q=[sets.Point(y), sets.GroupBall(total_variation(clean))])
solution = sfp.solve(problem, rtol=1e-4)
print(solution)
images = {"phantom": clean.abs(), "sampled lines": torch.fft.fftshift(lines.expand(size, size)).float()}
for name, x in (("zero-filled", A.adjoint(y)), ("restored", solution.x)):
    images[f"{name}, {float(psnr(x.abs(), clean.abs())):.1f} dB"] = x.abs()
show_images(options, "mri", images)
