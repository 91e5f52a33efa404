"""Find the flattest image that fits a sixth of a multi-coil MRI scan, with coil maps from the scan's own centre."""

import numpy as np
import torch
from common import arguments, show_images

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.collection.phantoms import head_phantom
from torchsfp.imaging import coil_maps

options = arguments(__doc__, scan="a .npy of centred, fully sampled k-space, (coils, H, W)")
if options.scan is None:
    print("no --scan was given, so the scan is simulated")
    size = 64 if options.quick else 160
    places = torch.complex(*torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"))
    coils = head_phantom(size) / (places - 1.6 * (2j * torch.pi * torch.arange(8) / 8).exp()[:, None, None])
    coils = coils + 0.02 * torch.randn_like(coils)
else:
    centred = torch.fft.ifftshift(torch.from_numpy(np.load(options.scan)), (-2, -1))
    coils = torch.fft.fftshift(torch.fft.ifft2(centred, norm="ortho"), (-2, -1))[None]
down, across = (torch.fft.fftfreq(side) for side in coils.shape[-2:])
outside = ((down * len(down)).abs() > 12)[:, None] | ((across * len(across)).abs() > 12)
order = torch.rand(outside.shape) * (0.2 + torch.hypot(down[:, None], across)) ** 2 * outside
sampling = operators.Fourier(order <= order.quantile(1 / 6))
y = sampling(coils)

A = sampling @ operators.Coils(coil_maps(y))
solution = sfp.minimize(sfp.objectives.TotalVariation(), sfp.Problem(A, Q=sets.Ball(y, 0.06 * y.norm())), rtol=1e-3)
print(solution)
full = coils.norm(dim=1, keepdim=True)
images = {
    "simulated scan" if options.scan is None else "full measured scan": full,
    "zero-filled": A.adjoint(y).abs(),
    "least total variation": solution.x.abs(),
}
show_images(options, "coil_scan", {title: image / full.max() for title, image in images.items()})
