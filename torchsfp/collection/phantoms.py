"""This module draws made-up slices of a head and of a patient."""

import math

import torch
from torch import Tensor

ELLIPSES = (
    (0, 0, 0.92, 0.72, 1.0),
    (0, 0, 0.85, 0.65, 0.3),
    (0, -0.24, 0.36, 0.14, 0.1),
    (0.02, 0.24, 0.3, 0.11, 0.1),
    (-0.48, 0, 0.18, 0.22, 0.5),
    (0.55, -0.12, 0.06, 0.06, 0.7),
    (0.58, 0.14, 0.04, 0.08, 0.6),
)
"""Each row is the y and x of an ellipse's centre, its two half-axes, and its density. Later ones cover earlier ones."""
DOSE_LIMITS = {"target": (57.0, 65.0), "cord": (0.0, 30.0), "gland": (0.0, 45.0), "other tissue": (0.0, 63.0)}
"""These are the least and the greatest dose in each structure, in Gy."""


def _grid(size: int, dtype: torch.dtype | None) -> tuple[Tensor, ...]:
    return torch.meshgrid(*[torch.linspace(-1, 1, size, dtype=dtype)] * 2, indexing="ij")


def head_phantom(size: int, shifts: Tensor | None = None) -> Tensor:
    """Draw a head of ellipses, as (1, 1, size, size), or B heads if `shifts` (B, ellipses, 2) move the centres."""
    shifts = torch.zeros(1, len(ELLIPSES), 2) if shifts is None else shifts
    (y, x), image = _grid(size, shifts.dtype), shifts.new_zeros(len(shifts), size, size)
    for (top, left, height, width, density), shift in zip(ELLIPSES, shifts[..., None, None].unbind(1), strict=True):
        image[((y - top - shift[:, 0]) / height) ** 2 + ((x - left - shift[:, 1]) / width) ** 2 <= 1] = density
    return image[:, None]


def dose_phantom(
    size: int, turn: float = 0.0, dtype: torch.dtype | None = None, beams: int = 9, beamlets: int = 48
) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """Build a C-shaped target around a spinal cord, under evenly spaced beams of which the first is at the angle
    `turn`.

    Returns the sparse dose of each beamlet to each voxel of the body, each structure's voxels, and the body's outline.
    """
    y, x = _grid(size, dtype)
    body = x**2 + y**2 <= 0.95**2
    y, x = y[body], x[body]
    around_cord = torch.hypot(y - 0.1, x)
    structures = {
        "target": (around_cord > 0.2) & (around_cord < 0.42) & (y < 0.15),
        "cord": around_cord < 0.09,
        "gland": torch.hypot(y - 0.2, x - 0.64) < 0.14,
    }
    structures["other tissue"] = ~torch.stack(list(structures.values())).any(0)
    offsets, blocks = torch.linspace(-0.6, 0.6, beamlets, dtype=dtype), []
    for angle in (turn + 2 * math.pi * beam / beams for beam in range(beams)):
        across, along = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
        depth = along + (0.95**2 - across**2).relu().sqrt()
        spread = (across[:, None] - offsets) / (0.025 + 0.012 * depth[:, None])
        blocks.append(((-0.5 * depth[:, None] - spread**2 / 2).exp() * (spread.abs() < 3.5)).to_sparse())
    return torch.cat(blocks, 1), structures, body


def dose_bounds(structures: dict[str, Tensor]) -> Tensor:
    """Return the least and the greatest dose in each voxel, (2, voxels)."""
    return torch.stack([torch.tensor(DOSE_LIMITS[name])[:, None] * held for name, held in structures.items()]).sum(0)
