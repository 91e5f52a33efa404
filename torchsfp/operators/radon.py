"""Parallel-beam tomography."""

import math

import torch
from torch import Tensor

from torchsfp.operators.base import Operator
from torchsfp.operators.sparse import Sparse
from torchsfp.parts import Data, to_tensor


class _Projections(Operator):
    """A matrix from the pixels of each channel to its rays."""

    def __init__(self, matrix: Operator, image: tuple[int, int], sinogram: tuple[int, int]) -> None:
        super().__init__()
        self.matrix, self.image, self.sinogram = matrix, image, sinogram

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix(_rows(x, self.image)).reshape(*x.shape[:-2], *self.sinogram)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.matrix.adjoint(_rows(y, self.sinogram)).reshape(*y.shape[:-2], *self.image)

    def bind(self, x: Tensor) -> Operator:
        return _Projections(self.matrix.bind(_rows(x, self.image)), self.image, self.sinogram)


class Radon(_Projections):
    """Line integrals of square images: (B, C, size, size) to (B, C, views, detectors).

    Joseph's method: a ray is sampled once per row or column, by linear interpolation. The weights are stored as a
    sparse matrix of about 2·views·size² entries, so the adjoint is exact. At angle 0 the rays sum the columns.

    Args:
        size: The image's side in pixels.
        angles: A number of views spread evenly over [0, π), or the angles in radians.
        detectors: The number of rays a view, one pixel apart. The default covers the diagonal.
    """

    def __init__(self, size: int, angles: Data, *, detectors: int | None = None) -> None:
        if isinstance(angles, int):
            angles = torch.arange(max(angles, 0), dtype=torch.float64) * math.pi / max(angles, 1)
        angles = to_tensor(angles, "angles")
        detectors = size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2) if detectors is None else detectors
        if size < 1 or detectors < 1 or angles.ndim != 1 or len(angles) == 0:
            raise ValueError(
                f"expected a positive size, detectors and views, got {size}, {detectors}, {tuple(angles.shape)}"
            )
        views = [_view(size, detectors, angle) for angle in angles.tolist()]
        super().__init__(Sparse(torch.cat(views)).to(angles.device), (size, size), (len(angles), detectors))


def _rows(x: Tensor, size: tuple[int, int]) -> Tensor:
    if x.ndim < 3 or tuple(x.shape[-2:]) != size:
        raise ValueError(f"Radon expected shape (B, C, {size[0]}, {size[1]}), but got {tuple(x.shape)}")
    return x.reshape(-1, size[0] * size[1])


def _view(size: int, detectors: int, angle: float) -> Tensor:
    """The sparse weights (detectors, size²) of the rays column·cos + row·sin = offset."""
    cos, sin = math.cos(angle), math.sin(angle)
    by_rows = abs(cos) >= abs(sin)
    along, across = (sin, cos) if by_rows else (cos, sin)
    ray, line = torch.meshgrid(torch.arange(detectors), torch.arange(size), indexing="ij")
    middle = (size - 1) / 2
    position = (ray.double() - (detectors - 1) / 2 - (line.double() - middle) * along) / across + middle
    neighbours = torch.stack([position.floor(), position.floor() + 1])
    weights = (1 - (neighbours - position).abs()) / abs(across)
    kept = (neighbours >= 0) & (neighbours < size) & (weights > 0)
    pixels = line * size + neighbours.long() if by_rows else neighbours.long() * size + line
    indices = torch.stack([ray.expand_as(pixels)[kept], pixels[kept]])
    return torch.sparse_coo_tensor(indices, weights[kept], (detectors, size * size), check_invariants=False)
