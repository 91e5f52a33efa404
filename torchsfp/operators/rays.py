"""This module takes line integrals of images along any rays, by Joseph's method (1982)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsfp._kernels.launch import kernel_or
from torchsfp.linalg import full_precision
from torchsfp.operators.base import ByAdjoint, Operator
from torchsfp.operators.sparse import Sparse
from torchsfp.runtime import interpreting, readable, tracked, transformed

MOST_STORED = 3e7
"""Up to this many rays times lines, the weights are kept as a sparse matrix.

That is faster, and takes some 50 bytes for each.
"""
SAMPLES_AT_ONCE, SAMPLES_ON_DEVICE = 2**18, 2**22
"""So many weights are computed at once.

The first count suits a cache, and the second, for a whole batch, a device on which each launch counts.
"""


def ray_matrix(rays: Tensor, size: tuple[int, int], unit: float) -> Operator:
    """Return the operator from flattened images to the integrals along column·cos + row·sin = offset.

    `rays` is (3, count): cos, sin, and the offset in pixels from the image's middle. `unit` is a pixel's side.
    """
    if rays.shape[1] * max(size) > MOST_STORED:
        return _Streamed(rays, size, unit)
    from scipy.sparse import csr_array

    counts, columns, values = [], [], []
    for _, pixels, weights in _weights(rays, size, unit, SAMPLES_AT_ONCE):
        kept = weights > 0
        counts.append(kept.sum(1))
        columns.append(pixels[kept].int())
        values.append(weights[kept])
    pointers = torch.nn.functional.pad(torch.cat(counts).cumsum(0), (1, 0)).int()
    arrays = (torch.cat(values).numpy(), torch.cat(columns).numpy(), pointers.numpy())
    del columns, values
    return Sparse(csr_array(arrays, shape=(rays.shape[1], size[0] * size[1])))


def _weights(rays: Tensor, size: tuple[int, int], unit: float, at_once: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield, for a few rays at a time, the pixels (rays, 2·lines) that each meets, and their weights.

    A ray is sampled once in each row or in each column, whichever it crosses more steeply, by linear interpolation.
    """
    (height, width), count = size, max(1, at_once // max(size))
    line = torch.arange(max(size), device=rays.device)
    for first in range(0, rays.shape[1], count):
        cos, sin, offset = rays[:, first : first + count, None]
        by_rows = cos.abs() >= sin.abs()
        along, across = torch.where(by_rows, sin, cos), torch.where(by_rows, cos, sin)
        lines, places = torch.where(by_rows, height, width), torch.where(by_rows, width, height)
        position = (offset - (line - (lines - 1).to(rays.dtype) / 2) * along) / across + (places - 1).to(rays.dtype) / 2
        below = position.floor()
        share, length = position - below, (line < lines) * (unit / across.abs())
        weights = torch.cat([(1 - share) * length, share * length], 1)
        index = torch.cat([below, below + 1], 1).long()
        inside = (index >= 0) & (index < places)
        start = (line * torch.where(by_rows, width, 1)).repeat(1, 2)
        pixels = torch.addcmul(start, index, torch.where(by_rows, 1, width)).clamp_(0, height * width - 1)
        yield slice(first, first + count), pixels, weights * inside


class _Streamed(Operator):
    """This computes the weights anew in each product, which takes next to no memory."""

    rays: Tensor
    compiled: Any = None

    def __init__(self, rays: Tensor, size: tuple[int, int], unit: float) -> None:
        super().__init__()
        self.hold("rays", rays, rank=2)
        self.image, self.unit = size, unit

    def forward(self, x: Tensor) -> Tensor:
        return self._either(full_precision(x), False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._either(full_precision(y), True)

    def _either(self, v: Tensor, adjoint: bool) -> Tensor:
        self.check_fits(v)
        if tracked(v) and not transformed():
            return ByAdjoint.apply(v, self._either, adjoint)
        return self.product(v, adjoint)

    def bind(self, x: Tensor) -> Operator:
        if not (readable(x) and readable(self.rays)):
            return self
        bound = self.shallow_copy()
        bound.compiled = self._compiled()
        return bound

    def _compiled(self) -> Any:
        from torchsfp._kernels.cpu.rays import Rays

        return self.compiled or Rays(self.rays, self.image, self.unit)

    def product(self, v: Tensor, adjoint: bool) -> Tensor:
        if v.is_complex():
            return torch.complex(*self.product(torch.cat([v.real, v.imag]), adjoint).split([len(v)] * 2))
        if readable(v) and not interpreting():
            return self._compiled().product(v, adjoint)
        arguments = v, self.rays.to(v.dtype), self.image, self.unit, adjoint
        unordered = adjoint and torch.are_deterministic_algorithms_enabled()  # The kernel adds in no fixed order.
        return _gathered(*arguments) if unordered or len(v) == 0 else kernel_or(_gathered, "rays.product", *arguments)


def _gathered(v: Tensor, rays: Tensor, size: tuple[int, int], unit: float, adjoint: bool) -> Tensor:
    """Apply the matrix or its adjoint to real rows v, a few rays at a time."""
    result = v.new_zeros(len(v), size[0] * size[1] if adjoint else rays.shape[1])
    at_once = max(SAMPLES_AT_ONCE, SAMPLES_ON_DEVICE // max(len(v), 1))
    for span, pixels, weights in _weights(rays, size, unit, at_once):
        if adjoint:
            result.index_add_(1, pixels.flatten(), (weights * v[:, span, None]).flatten(1))
        else:
            result[:, span] = (v[:, pixels] * weights).sum(2)
    return result
