"""These functions make blur kernels that sum to 1, and move them between grids."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.operators import Blur
from torchsfp.operators.gradient import checked_spacing


def _grid(size: int) -> tuple[Tensor, Tensor]:
    offsets = torch.arange(size, dtype=torch.float32) - size // 2
    return offsets[:, None], offsets[None]


def offsets(kernel: Tensor, dim: int = 0) -> Tensor:
    """Return the distance of each index along a dimension from the kernel's middle, at `size // 2`."""
    return torch.arange(kernel.shape[dim], dtype=kernel.dtype, device=kernel.device) - kernel.shape[dim] // 2


def resampled(kernel: Tensor, factors: Sequence[float]) -> Tensor:
    """Resample the last dimensions onto a grid that is finer by these factors, about the middle.

    The sum is not kept.
    """
    for dim, factor in enumerate(factors, -len(factors)):
        old, reach = offsets(kernel, dim), int(factor * (kernel.shape[dim] // 2))
        distances = (torch.arange(-reach, reach + 1, dtype=old.dtype, device=old.device)[:, None] / factor - old).abs()
        kernel = (kernel.movedim(dim, -1) @ (1 - distances * min(factor, 1)).relu().T).movedim(-1, dim)
    return kernel


def gaussian(sigma: float, size: int | None = None, *, aspect: float = 1.0, angle: float = 0.0) -> Tensor:
    """Make a Gaussian of standard deviation sigma along `angle`, and aspect·sigma across it."""
    if not 0 < sigma < math.inf:
        raise ValueError(f"a Gaussian's sigma must be positive and finite, but is {sigma}")
    rows, columns = _grid(2 * math.ceil(3 * sigma) + 1 if size is None else size)
    along, across = (
        columns * math.cos(angle) + rows * math.sin(angle),
        rows * math.cos(angle) - columns * math.sin(angle),
    )
    kernel = (-(along.square() + (across / aspect).square()) / (2 * sigma**2)).exp()
    return kernel / kernel.sum()


def gaussian_kernel(widths: Sequence[float], *, spacing: Sequence[float] | None = None) -> Tensor:
    """Make a Gaussian blur along the axes, for a microscope whose kernel has not been measured. It sums to 1.

    It suits confocal and light-sheet stacks. A widefield kernel also has a cone of haze, which a Gaussian lacks.

    Args:
        widths: The standard deviations, as (depth, height, width) for a volume or (height, width) for an image. A full
            width at half maximum is 2.355 of them.
        spacing: A voxel's lengths, if the widths are in the same unit and not in voxels.

    Raises:
        ValueError: Unless there are two or three widths, each above 0 and at most 100 voxels.

    Example:
        >>> imaging.gaussian_kernel((0.6, 0.2, 0.2), spacing=(0.3, 0.1, 0.1)).shape
        torch.Size([17, 17, 17])
    """
    if not hasattr(widths, "__len__") or len(widths) not in (2, 3):
        raise ValueError(f"widths must be (depth, height, width) or (height, width), but is {widths!r}")
    kernel = torch.ones(())
    for width, length in zip(widths, checked_spacing(spacing, len(widths)), strict=True):
        if not 0 < (sigma := float(width) / length) <= 100:
            raise ValueError(f"a Gaussian's width must be above 0 and at most 100 voxels, but is {sigma:g}")
        reach = math.ceil(4 * sigma - 1e-6)
        kernel = kernel[..., None] * (-(torch.arange(-reach, reach + 1) / sigma).square() / 2).exp()
    return kernel / kernel.sum()


def defocus(radius: float, size: int | None = None) -> Tensor:
    """Make a disc with an anti-aliased rim."""
    rows, columns = _grid(2 * math.ceil(radius) + 1 if size is None else size)
    kernel = (radius + 0.5 - torch.hypot(rows, columns)).clamp(0, 1)
    return kernel / kernel.sum()


def shake(size: int, generator: torch.Generator | None = None) -> Tensor:
    """Draw a random path of a camera, with changing speed and direction, seen through a slightly soft lens."""
    drawn_on = "cpu" if generator is None else generator.device
    extent, turning, dwelling, softness = torch.rand(4, generator=generator, device=drawn_on).tolist()
    steps = torch.randn(2, 256, generator=generator, device=drawn_on).to(torch.get_default_device())
    first = torch.rand(1, generator=generator, device=drawn_on).to(steps.device)
    heading = 2 * math.pi * first + (0.03 + 0.25 * turning) * steps[0].cumsum(0)
    speed = (0.15 * dwelling * steps[1].cumsum(0)).exp()
    path = torch.stack([speed * heading.sin(), speed * heading.cos()]).cumsum(1)
    path = path - path.mean(1, keepdim=True)
    path = path * (0.55 + 0.45 * extent) * max(size // 2 - 1, 0) / path.abs().max()
    rows, columns = (1 - (path[..., None] - _grid(size)[1]).abs()).relu()
    kernel: Tensor = Blur(gaussian(0.2 + 0.45 * softness, 3))((rows.T @ columns)[None])[0].relu()
    return kernel / kernel.sum()
