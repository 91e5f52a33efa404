"""These are the operators of parallel-beam and fan-beam tomography."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import full_precision, match_precision
from torchsfp.operators.base import Operator
from torchsfp.operators.rays import ray_matrix
from torchsfp.parts import Data, to_tensor, with_float32_fallback
from torchsfp.runtime import has_float64, warn
from torchsfp.transfers import beside

PIXELS_AT_ONCE = 2**20
"""Back-projection handles so many pixels of all views at once. More take fewer launches, and more memory."""
TAPER = 0.3
"""The weights of a short scan fade in and out over this many radians."""


class _Scan(Operator):
    """A scan takes views of each channel from a source at `source` from the axis, on a line of cells through the axis.

    A point at (column, row) from the middle lies at column·cos + row·sin along that line, and at
    source + column·sin - row·cos from the source.
    """

    offset = 0.0

    def __init__(
        self,
        image: tuple[int, int],
        angles: Tensor,
        cells: int,
        spacing: float,
        source: float,
        unit: float,
        offset: float,
    ) -> None:
        """Here `spacing` and `source` are in pixels, `unit` is a pixel's side, and `offset` is in cells."""
        super().__init__()
        if not abs(offset) < cells / 2:
            raise ValueError(
                f"axis_offset must leave the axis on the detector of {cells} cells, but is {offset:g} cells"
            )
        self.offset = float(offset)
        self.image, self.sinogram, self.angles = image, (len(angles), cells), angles.tolist()
        self.spacing, self.source, self.unit = spacing, source, unit
        places, fan = self._cells()
        cos, sin = (
            torch.tensor([[f(a)] for a in self.angles], dtype=torch.float64, device="cpu") for f in (math.cos, math.sin)
        )
        rays = (
            cos * fan.cos() - sin * fan.sin(),
            sin * fan.cos() + cos * fan.sin(),
            (places * fan.cos()).expand(len(cos), -1),
        )
        with torch.device("cpu"):
            matrix = ray_matrix(torch.stack(rays).flatten(1), image, unit)
        self.matrix = matrix
        self.to(angles.device)

    def _cells(self) -> tuple[Tensor, Tensor]:
        """Return each cell's place, and its ray's angle to the central one."""
        count = self.sinogram[1]
        places = (torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2 - self.offset) * self.spacing
        return places, (places / self.source).atan()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(with_float32_fallback(fn), recurse)

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix(self._rows(x, self.image)).reshape(*x.shape[:-2], *self.sinogram)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.matrix.adjoint(self._rows(y, self.sinogram)).reshape(*y.shape[:-2], *self.image)

    def bind(self, x: Tensor) -> Operator:
        if torch.compiler.is_compiling():
            return self
        bound = self.shallow_copy()
        bound.matrix = self.matrix.bind(self._rows(x, self.image))
        return bound

    def envelope(self, x: Tensor) -> Tensor:
        """Return about the spectrum of A*A.

        That is a convolution by 1/distance, whose spectrum is 1/frequency until the image's size caps it.
        """
        down = torch.fft.fftfreq(self.image[0], dtype=x.real.dtype, device=x.device)[:, None]
        across = torch.fft.rfftfreq(self.image[1], dtype=x.real.dtype, device=x.device)
        return (down.square() + across.square() + (1.5 / max(self.image)) ** 2).rsqrt()

    def _rows(self, x: Tensor, size: tuple[int, int]) -> Tensor:
        if x.ndim < 3 or tuple(x.shape[-2:]) != size:
            raise ValueError(
                f"{type(self).__name__} expected shape (B, C, {size[0]}, {size[1]}), but got {tuple(x.shape)}"
            )
        return x.reshape(-1, size[0] * size[1])

    def fbp(self, y: Tensor) -> Tensor:
        """Reconstruct images from (B, C, views, cells) by filtered back-projection with the ramp filter,
        differentiably.

        It inverts the operator if the views cover half a turn and the fan's width, or more.
        """
        views = torch.unflatten(full_precision(self._rows(y, self.sinogram)), 1, self.sinogram)
        if views.is_complex():
            return torch.complex(self.fbp(y.real), self.fbp(y.imag))
        count, fan = self.sinogram[1], self._cells()[1]
        weights = match_precision(_view_weights(self.angles, fan) * fan.cos(), views)
        filtered = pad(_ramp_filtered(views * weights) / (self.spacing * self.unit), (1, 1))
        rows, columns = (torch.arange(s, dtype=views.dtype, device=views.device) - (s - 1) / 2 for s in self.image)
        angles = beside(torch.tensor(self.angles, dtype=views.dtype, device="cpu"), views)[:, None, None]
        image, step = (
            views.new_zeros(len(views), self.image[0] * self.image[1]),
            max(1, PIXELS_AT_ONCE // math.prod(self.image)),
        )
        for angle, some in zip(angles.split(step), filtered.split(step, 1), strict=True):
            nearness = 1 / (1 + (columns * angle.sin() - rows[:, None] * angle.cos()).flatten(1) / self.source)
            place = (columns * angle.cos() + rows[:, None] * angle.sin()).flatten(1) * nearness / self.spacing
            place = (place + (count + 1) / 2 + self.offset).clamp(0, count + 1)
            below = place.floor().clamp(max=count)
            left, right = (some.gather(2, (below.long() + k).expand(len(some), -1, -1)) for k in (0, 1))
            image = image + (torch.lerp(left, right, place - below) * nearness.square()).sum(1)
        return image.reshape(*y.shape[:-2], *self.image)


class Radon(_Scan):
    """The Radon transform takes parallel line integrals, in pixels, from (B, C, H, W) to (B, C, views, detectors).

    `fbp(y)` inverts it.

    Joseph's method: a ray is sampled once per row or column, by linear interpolation, and the adjoint is exact. The
    weights are kept as a sparse matrix, or for a large scan computed in each product. At angle 0 the rays sum the
    columns.

    Args:
        size: The image's side in pixels, or (H, W).
        angles: A number of views spread evenly over [0, π), or the angles in radians.
        detectors: The number of rays a view, one pixel apart. The default covers the diagonal.
        axis_offset: How far the axis of rotation falls from the detector's middle, in pixels, towards its last ray.

    Raises:
        ValueError: If a size is not positive, an angle is not finite, or the image has another size.

    Example:
        >>> operators.Radon(32, 10, detectors=48)(torch.rand(1, 1, 32, 32)).shape
        torch.Size([1, 1, 10, 48])
    """

    def __init__(
        self, size: int | Sequence[int], angles: Data, *, detectors: int | None = None, axis_offset: float = 0.0
    ) -> None:
        image, angles = _image_size(size), _angles(angles, math.pi)
        _check_offset(axis_offset)
        if detectors is None:
            detectors = image[1] + 2 * math.ceil((math.hypot(*image) - image[1]) / 2 + abs(axis_offset))
        _check_count(detectors, "detectors")
        super().__init__(image, angles, detectors, 1.0, math.inf, 1.0, axis_offset)


class FanBeam(_Scan):
    """A fan beam takes line integrals from a point source to a flat detector, from (B, C, H, W) to (B,
    C, views, cells).

    `fbp(y)` inverts it.

    All lengths share one unit, in which it integrates. At angle 0 the source is below the image, and the cells run from
    left to right. As the source recedes it becomes `Radon`, with the same sense of rotation and the same method.

    Args:
        size: The image's side in pixels, or (H, W). Its middle is on the axis of rotation.
        angles: A number of views spread evenly over [0, 2π), or the angles in radians.
        source_distance: From the axis to the source.
        detector_distance: From the axis to the detector, on the other side.
        cells: The detector's. The default covers the image's shadow.
        cell_size: A cell's width. The default is that of a pixel's shadow.
        pixel_size: A pixel's side.
        axis_offset: How far the axis's shadow falls from the detector's middle, as a length on the detector, towards
            its last cell.

    Raises:
        ValueError: If a length is not positive, or the source is inside the image.
    """

    def __init__(
        self,
        size: int | Sequence[int],
        angles: Data,
        *,
        source_distance: float,
        detector_distance: float,
        cells: int | None = None,
        cell_size: float | None = None,
        pixel_size: float = 1.0,
        axis_offset: float = 0.0,
    ) -> None:
        image, angles = _image_size(size), _angles(angles, 2 * math.pi)
        for name, value in (("pixel_size", pixel_size), ("cell_size", 1 if cell_size is None else cell_size)):
            if not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, but is {value}")
        source, corner = source_distance / pixel_size, math.hypot(*image) / 2
        if not (corner < source < math.inf and 0 <= detector_distance < math.inf):
            raise ValueError(
                f"source_distance must exceed the image's half diagonal, {corner * pixel_size:.4g}, and "
                f"detector_distance must not be negative, but they are {source_distance} and {detector_distance}: are "
                "all lengths in one unit?"
            )
        spacing = 1.0 if cell_size is None else cell_size * source / (source_distance + detector_distance)
        _check_offset(axis_offset)
        offset = axis_offset * source / (source_distance + detector_distance) / spacing
        if cells is None:
            cells = math.ceil(2 * corner / math.sqrt(1 - (corner / source) ** 2) / spacing + 2 * abs(offset))
        _check_count(cells, "cells")
        super().__init__(image, angles, int(cells), float(spacing), float(source), float(pixel_size), offset)


def _check_offset(offset: float) -> None:
    if not math.isfinite(offset):
        raise ValueError(f"axis_offset must be finite, but is {offset}")


def _check_count(value: object, name: str) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"expected a positive whole number as {name}, but got {value!r}")


def _image_size(size: int | Sequence[int]) -> tuple[int, int]:
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    for side in sides if len(sides) == 2 else [size]:
        _check_count(side, "size, or two as (H, W)")
    return int(sides[0]), int(sides[1])


def _angles(angles: Data, turn: float) -> Tensor:
    if isinstance(angles, Integral):
        _check_count(angles, "views")
        wide = torch.float64 if has_float64(torch.empty(0)) else torch.float32
        return torch.arange(int(angles), dtype=wide) * turn / int(angles)
    angles = to_tensor(np.array(angles) if isinstance(angles, (list, tuple)) else angles, "angles")
    if angles.ndim != 1 or len(angles) == 0:
        raise ValueError(
            f"expected a positive number of views, or their angles in a row, but got {tuple(angles.shape)}"
        )
    if not all(map(math.isfinite, values := angles.tolist())):
        raise ValueError("the angles must be finite")
    steps = sorted(abs(b - a) for a, b in pairwise(values))
    if max(values) - min(values) > 4 * math.pi and all((4 * step).is_integer() for step in map(float, steps)):
        warn(f"the angles run from {min(values):g} to {max(values):g}, and are read as radians: convert degrees first")
    return angles


def _view_weights(angles: list[float], fan: Tensor) -> Tensor:
    """Return the angle that each view stands for, (views, cells), shared between a ray and the one that runs the other
    way.
    """
    turned, order = (fan.new_tensor(angles) % (2 * math.pi)).sort()
    gaps = turned.diff(append=turned[:1] + 2 * math.pi)
    widest, usual = gaps.argmax(), gaps[gaps > 1e-9].median()
    ray_share = torch.full((len(angles), len(fan)), 0.5, dtype=fan.dtype, device=fan.device)
    if gaps[widest] > 4 * usual or len(angles) < 3:  # An arc, towards whose ends the rays fade (Noo et al. 2002).
        first, arc = turned[(widest + 1) % len(gaps)] - usual / 2, 2 * math.pi - gaps[widest] + usual
        gaps[widest] = usual

        def window(angle: Tensor) -> Tensor:
            along = (angle - first) % (2 * math.pi)
            return (torch.minimum(along, arc - along) / TAPER).clamp(0, 1).mul(math.pi / 2).sin().square()

        own = window(turned[:, None])
        ray_share = own / (own + window(turned[:, None] + math.pi + 2 * fan))
    return (ray_share * (gaps + gaps.roll(1))[:, None] / 2)[order.argsort()]


def _ramp_filtered(views: Tensor) -> Tensor:
    """Convolve with Ramachandran and Lakshminarayanan's kernel, for cells one unit apart."""
    count = views.shape[-1]
    lags = torch.arange(2 * count, device=views.device)
    lags = torch.minimum(lags, 2 * count - lags).to(views.dtype)
    kernel = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags.clamp(min=1)).square())
    return torch.fft.irfft(torch.fft.rfft(views, 2 * count) * torch.fft.rfft(kernel).real, 2 * count)[..., :count]
