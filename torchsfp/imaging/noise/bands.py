"""The noise's spectrum is measured by the cosine transform of small blocks, gathered in rings of frequency."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchsfp.imaging.colours import turn_colours
from torchsfp.linalg import safe_divide

SIDE = 16
"""Blocks have this side. Larger ones see coarser noise, but fewer of them are flat."""
EDGES = (2, 4, 8, 12, 2 * SIDE)
"""These are the radii between the bands, in half cycles across a block."""
BANDS = len(EDGES) - 1


def cosines(side: int, like: Tensor) -> Tensor:
    """Return the orthonormal cosine transform, as a matrix."""
    steps = torch.arange(side, dtype=like.dtype, device=like.device)
    norms = ((2 - (steps == 0).to(like.dtype)) / side).sqrt()
    return (math.pi / side * steps[:, None] * (steps + 0.5)).cos() * norms[:, None]


def rings(like: Tensor) -> Tensor:
    """Return the frequencies of each band, (SIDE², bands).

    Those on the axes, where ramps and stripes lie, are in none.
    """
    steps = torch.arange(SIDE, dtype=like.dtype, device=like.device)
    return bands_of(steps, steps)


def bands_of(down: Tensor, across: Tensor) -> Tensor:
    """Mark the bands on a grid of frequencies, given in half cycles across a block, as (frequencies, bands).

    Those within half a cycle of an axis are in none.
    """
    radius = (down[:, None].square() + across.square()).sqrt() * (down[:, None].minimum(across) >= 1)
    bands = [(radius >= low) & (radius < high) for low, high in pairwise(EDGES)]
    return torch.stack(bands, -1).flatten(0, 1).to(down.dtype)


def luma_and_chroma(energy: Tensor) -> Tensor:
    """Reduce the channels (B, C, ...) that `turn_colours` gave to (B, 2, ...).

    Unless C is 3, both are the mean over all.
    """
    if energy.shape[1] == 3:
        return torch.stack([energy[:, 0], energy[:, 1:].mean(1)], 1)
    return torch.stack([energy.mean(1)] * 2, 1)


def spectrum_of(noise: Tensor) -> Tensor:
    """Return the standard deviation in each band over the root mean square, (B, 2, bands), of a sample of the noise
    itself.
    """
    blocks = turn_colours(noise).unfold(2, SIDE, SIDE // 2).unfold(3, SIDE, SIDE // 2)
    transform, bands = cosines(SIDE, noise), rings(noise)
    energy = (transform @ blocks @ transform.T).square().mean((2, 3)).flatten(2) @ bands / bands.sum(0)
    return safe_divide(luma_and_chroma(energy), noise.square().mean((1, 2, 3))[:, None, None], 1.0).sqrt()
