"""Recover an image from a fifth of k-space, on spokes, by an unrolled inertial method."""

import torch
from common import arguments, grey_photo, head_slice, show_restorations

from torchsfp import operators

options = arguments(__doc__, image="a magnitude image; by default the slice of a head that Matplotlib ships")
size = 64 if options.quick else 256
clean = grey_photo(options.image, size) if options.image else head_slice(size)
angles, steps = torch.linspace(0, torch.pi, size // 4 + 1)[:-1, None], torch.arange(-size / 2, size / 2, 0.5)
mask = torch.zeros(size, size, dtype=torch.bool)
mask[(steps * angles.sin()).round().long() % size, (steps * angles.cos()).round().long() % size] = True
A = operators.Fourier(mask, real_input=True)
show_restorations(options, "mri", clean, A, {"zero-filled": A.adjoint(A(clean))})
