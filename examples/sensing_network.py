"""Recover a photo from a quarter as many block measurements as it has pixels, by an unrolled inertial method."""

import torch
from common import arguments, grey_photo, show_restorations

from torchsfp import operators

options = arguments(__doc__, image="a photo; by default a portrait")
clean = grey_photo(options.image, 64 if options.quick else 256)
A = operators.Blockwise(torch.randn(256, 32 * 32) / 32)
show_restorations(options, "sensing", clean, A, {"A*y": A.adjoint(A(clean))})
