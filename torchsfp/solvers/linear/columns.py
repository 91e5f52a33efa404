"""Least squares on a few columns of a matrix, other ones in each sample."""

import torch
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.operators.matrix import multiply
from torchsfp.parts import Part

ENTRIES_AT_ONCE = 2**20
LARGEST_GRAM_SIDE = 8192
LEFT_OUT = 1e18


class Columns(Part):
    """The columns of a matrix, and the inner products of any few of them."""

    columns: Tensor
    lengths: Tensor

    def __init__(self, matrix: Tensor, batch: int) -> None:
        super().__init__()
        m, n = matrix.shape[-2:]
        self.hold("columns", matrix.mT.contiguous(), rank=2)
        self.hold("lengths", torch.linalg.vector_norm(self.columns, dim=-1), rank=1)
        # For a large batch, all the inner products at once cost less than each sample's own.
        pays = matrix.ndim == 2 and n <= LARGEST_GRAM_SIDE and batch * m * m > 8 * n * n
        self.gram = multiply(self.columns.conj(), self.columns) if pays else None

    def products(self, support: Tensor, first: int) -> Tensor:
        """(b, k, k) for the supports (b, k) of the samples from `first` on."""
        if self.gram is not None:
            index = support.int()  # Twice as fast as any gather with 64-bit indices.
            places = (index * len(self.gram))[:, :, None] + index[:, None]
            return self.gram.flatten().index_select(0, places.flatten()).view(places.shape)
        if self.columns.ndim == 3 and len(self.columns) > 1:
            chosen = self.columns[first : first + len(support)].take_along_dim(support[..., None], 1)
        else:
            chosen = self.columns.flatten(0, -2).index_select(0, support.flatten()).unflatten(0, support.shape)
        return chosen.conj() @ chosen.mT

    def combined(self, support: Tensor, values: Tensor) -> Tensor:
        """Ax for the x with these values on its support."""
        if self.columns.ndim == 2 and not values.is_complex():
            return torch.nn.functional.embedding_bag(support, self.columns, per_sample_weights=values, mode="sum")
        return multiply(
            values.new_zeros(len(values), self.columns.shape[-2]).scatter_(1, support, values), self.columns.mT
        )

    def pull(self, y: Tensor) -> Tensor:
        """A*y."""
        return multiply(y, self.columns.conj())

    def solve(self, support: Tensor, rhs: Tensor, used: Tensor | None = None) -> Tensor:
        """(A_S*A_S)⁻¹ rhs, for the supports (B, k) and columns (B, k, r). Entries that are not `used` get 0."""
        parts, count = [], max(1, ENTRIES_AT_ONCE // (support.shape[1] * self.columns.shape[-1]))
        for first in range(0, len(support), count):
            span = slice(first, first + count)
            gram = self.products(support[span], first)
            ridge = 2 * epsilon(gram) * gram.diagonal(dim1=1, dim2=2) + torch.finfo(gram.dtype).tiny
            gram.diagonal(dim1=1, dim2=2).add_(ridge if used is None else torch.where(used[span], ridge, LEFT_OUT))
            upper = torch.linalg.cholesky_ex(gram, upper=True).L
            half = torch.linalg.solve_triangular(upper.mH, rhs[span], upper=False)
            parts.append(torch.linalg.solve_triangular(upper, half, upper=True))
        return torch.cat(parts) if used is None else torch.cat(parts) * used[..., None]
