"""Recover an image from a fifth of k-space, on spokes, by an unrolled inertial method."""

import numpy as np
import torch
from common import arguments, grey_photo, show_restorations
from matplotlib import cbook

from torchsfp import operators

options = arguments(__doc__, image="a magnitude image; by default the slice of a head that Matplotlib ships")
size = 64 if options.quick else 256
if options.image:
    clean = grey_photo(options.image, size)
else:
    with cbook.get_sample_data("s1045.ima.gz") as file:
        head = torch.from_numpy(np.frombuffer(file.read(), ">u2").astype(np.float32)).reshape(1, 1, 256, 256)
    clean = torch.nn.functional.interpolate(head / head.max(), size, mode="area")
angles, steps = torch.linspace(0, torch.pi, size // 4 + 1)[:-1, None], torch.arange(-size / 2, size / 2, 0.5)
mask = torch.zeros(size, size, dtype=torch.bool)
mask[(steps * angles.sin()).round().long() % size, (steps * angles.cos()).round().long() % size] = True
A = operators.Fourier(mask, real_input=True)
show_restorations(options, "mri", clean, A, {"zero-filled": A.adjoint(A(clean))})
