"""Blur kernels that sum to 1."""

import math

import torch
from torch import Tensor

from torchsfp.operators import Blur


def _grid(size: int) -> tuple[Tensor, Tensor]:
    offsets = torch.arange(size, dtype=torch.float32) - size // 2
    return offsets[:, None], offsets[None]


def gaussian(sigma: float, size: int | None = None, *, aspect: float = 1.0, angle: float = 0.0) -> Tensor:
    """A Gaussian of standard deviation sigma along `angle`, and aspect·sigma across it."""
    if not 0 < sigma < math.inf:
        raise ValueError(f"a Gaussian's sigma must be positive and finite, but is {sigma}")
    rows, columns = _grid(2 * math.ceil(3 * sigma) + 1 if size is None else size)
    along, across = (
        columns * math.cos(angle) + rows * math.sin(angle),
        rows * math.cos(angle) - columns * math.sin(angle),
    )
    kernel = (-(along.square() + (across / aspect).square()) / (2 * sigma**2)).exp()
    return kernel / kernel.sum()


def defocus(radius: float, size: int | None = None) -> Tensor:
    """A disc with an anti-aliased rim."""
    rows, columns = _grid(2 * math.ceil(radius) + 1 if size is None else size)
    kernel = (radius + 0.5 - torch.hypot(rows, columns)).clamp(0, 1)
    return kernel / kernel.sum()


def shake(size: int, generator: torch.Generator | None = None) -> Tensor:
    """A random path of a camera, with changing speed and direction, seen through a slightly soft lens."""
    extent, turning, dwelling, softness = torch.rand(4, generator=generator).tolist()
    steps = torch.randn(2, 256, generator=generator)
    heading = 2 * math.pi * torch.rand(1, generator=generator) + (0.03 + 0.25 * turning) * steps[0].cumsum(0)
    speed = (0.15 * dwelling * steps[1].cumsum(0)).exp()
    path = torch.stack([speed * heading.sin(), speed * heading.cos()]).cumsum(1)
    path = path - path.mean(1, keepdim=True)
    path = path * (0.55 + 0.45 * extent) * max(size // 2 - 1, 0) / path.abs().max()
    rows, columns = (1 - (path[..., None] - _grid(size)[1]).abs()).relu()
    kernel: Tensor = Blur(gaussian(0.2 + 0.45 * softness, 3))((rows.T @ columns)[None])[0].relu()
    return kernel / kernel.sum()
