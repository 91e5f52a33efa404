"""Reconstruct a multi-coil MRI scan along spirals, with torchkbnufft's non-uniform FFT as the operator."""

import numpy as np
import torch
import torchkbnufft as nufft
from common import arguments, head_slice, show_images

from torchsfp import operators
from torchsfp.imaging import Restorer, coil_maps

options = arguments(
    __doc__, scan="a .npz of `kspace` (coils, ...) and its `points` (..., 2), in cycles across 320 pixels"
)
size = 320 if options.scan else 48 if options.quick else 160
forward, adjoint, toeplitz = nufft.KbNufft((size, size)), nufft.KbNufftAdjoint((size, size)), nufft.ToepNufft()
if options.scan is None:
    print("no --scan was given, so the scan is simulated")
    time = torch.linspace(0, 1, size**2 // 16)
    turns = size / 12 * time + torch.arange(3)[:, None] / 3
    points = torch.view_as_real((size / 2 * time**2 * (2j * torch.pi * turns).exp()).flatten())
else:
    points = torch.from_numpy(np.load(options.scan)["points"]).reshape(-1, 2)
omega = 2 * torch.pi / size * points.T
if options.scan is None:
    places = torch.complex(*torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"))
    coils = head_slice(size) / (places - 1.6 * (2j * torch.pi * torch.arange(8) / 8).exp()[:, None, None])
    y = forward(coils, omega, norm="ortho")
    y = y + 0.005 * torch.randn_like(y)
else:
    y = torch.from_numpy(np.load(options.scan)["kspace"]).flatten(1)[None]

density = nufft.calc_density_compensation_function(omega, (size, size)).real
gridded = adjoint(density * y, omega, norm="ortho")
down, across = torch.fft.fftfreq(size)[:, None] * size, torch.fft.fftfreq(size) * size
maps = coil_maps(torch.fft.fft2(gridded) * ((down.abs() <= 12) & (across.abs() <= 12)))
# Weighted by the root of the density compensation, the rows are nearly orthonormal, as those that the network knows.
weights, kernel = density.sqrt(), nufft.calc_toeplitz_kernel(omega, (size, size), weights=density[0], norm="ortho")
A = operators.Function(
    lambda x: weights * forward(x, omega, smaps=maps, norm="ortho"),
    lambda v: adjoint(weights * v, omega, smaps=maps, norm="ortho"),
    normal=lambda x: toeplitz(x, kernel, smaps=maps, norm="ortho"),
)
y = weights * y
outermost = y[..., points.norm(dim=1) > 0.45 * size]  # These samples hold little but noise.
with torch.no_grad():
    learned = Restorer.pretrained("mri")(y, A, outermost.std() / 2)
    misfit = (A(learned) - y).std()  # Total variation fits to within its noise, which must cover the maps' errors.
    images = {
        "gridding": A.adjoint(y),
        "total variation": Restorer()(y, A, misfit),
        '"mri"': learned,
    }
print(f"the network misses the samples by {float(misfit / y.std()):.1%}")
show_images(options, "spiral_scan", {title: x.abs() / x.abs().quantile(0.995) for title, x in images.items()})
