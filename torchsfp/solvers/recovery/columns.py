"""This module solves least squares on a few columns of a matrix, other ones in each sample."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import cholesky_solve, epsilon
from torchsfp.operators.matrix import multiply
from torchsfp.parts import Part
from torchsfp.runtime import entries_at_once, readable

ENTRIES_AT_ONCE = 2**20
"""So many entries are gathered at once on the CPU, which suits its cache."""
LARGEST_GRAM_SIDE = 8192
"""Up to this many columns, all inner products may be computed once and kept. They take its square in memory."""
LEFT_OUT = 1e18
"""This on the diagonal leaves an unused column out of a solve."""


class Columns(Part):
    """This holds the columns of a matrix, and the inner products of any few of them."""

    columns: Tensor
    lengths: Tensor

    def __init__(self, matrix: Tensor, batch: int, tally: Counter[str] | None = None) -> None:
        """The `tally` counts the products with A and A*."""
        super().__init__()
        self.tally = Counter() if tally is None else tally
        m, n = matrix.shape[-2:]
        self.hold("columns", matrix.mT.contiguous(), rank=2)
        self.hold("lengths", torch.linalg.vector_norm(self.columns, dim=-1), rank=1)
        # For a large batch, all the inner products at once cost less than each sample's own.
        pays = matrix.ndim == 2 and n <= LARGEST_GRAM_SIDE and batch * m * m > 8 * n * n
        self.gram: Tensor | None = None
        if pays:
            self.all_products()

    def all_products(self) -> Tensor:
        """Return all inner products of one matrix's columns, (n, n)."""
        self.gram = multiply(self.columns.conj(), self.columns) if self.gram is None else self.gram
        return self.gram

    def products(self, support: Tensor, samples: Tensor | slice) -> Tensor:
        """Return the inner products (b, k, k) within the supports (b, k) of these samples."""
        if self.gram is not None:
            index = support.int()  # Twice as fast as any gather with 64-bit indices.
            places = (index * len(self.gram))[:, :, None] + index[:, None]
            return self.gram.flatten().index_select(0, places.flatten()).view(places.shape)
        if self.columns.ndim == 3 and len(self.columns) > 1:
            chosen = self.columns[samples].take_along_dim(support[..., None], 1)
        else:
            chosen = self.columns.flatten(0, -2).index_select(0, support.flatten()).unflatten(0, support.shape)
        return chosen.conj() @ chosen.mT

    def coherence(self, support: Tensor) -> Tensor:
        """Return, for each column of the supports (B, k), the largest modulus of its inner product with
        another column.
        """
        if self.columns.ndim == 3 and len(self.columns) > 1:
            return _largest_products(self.columns.take_along_dim(support[..., None], 1) @ self.columns.mH, support)
        (chosen, places), columns = support.unique(return_inverse=True), self.columns.flatten(0, -2)
        products = multiply(columns[chosen].conj(), columns) if self.gram is None else self.gram[chosen]
        return _largest_products(products, chosen)[places]

    def combined(self, support: Tensor, values: Tensor) -> Tensor:
        """Return Ax for the x with these values on its support."""
        self.tally["products"] += 1
        if self.columns.ndim == 2 and not values.is_complex():
            return torch.nn.functional.embedding_bag(support, self.columns, per_sample_weights=values, mode="sum")
        return multiply(
            values.new_zeros(len(values), self.columns.shape[-2]).scatter_add_(1, support, values), self.columns.mT
        )

    def pull(self, y: Tensor) -> Tensor:
        """Return A*y."""
        self.tally["products"] += 1
        return multiply(y, self.columns.conj())

    def solve(self, support: Tensor, rhs: Tensor, used: Tensor) -> Tensor:
        """Return (A_S*A_S)⁻¹ rhs, for the supports (B, k) and columns (B, k, r). Entries that are not `used` get 0.

        On the CPU, a few samples at a time fit the cache, and those that use about as many entries go together.
        """
        at_once = entries_at_once(support, ENTRIES_AT_ONCE)
        count, found = max(1, at_once // (support.shape[1] * self.columns.shape[-1])), torch.zeros_like(rhs)
        groups: list[tuple[Any, int | None]] = [(slice(i, i + count), None) for i in range(0, len(support), count)]
        if len(groups) > 1 and readable(used):
            places = torch.arange(1, used.shape[1] + 1, device=used.device)
            widths, order = (used * places).amax(1).clamp(min=1).sort()
            groups = [(order[some], int(widths[some][-1])) for some, _ in groups]
        for samples, k in groups:
            gram = self.products(support[samples, :k], samples)
            ridge = 2 * epsilon(gram) * gram.diagonal(dim1=1, dim2=2) + torch.finfo(gram.dtype).tiny
            gram.diagonal(dim1=1, dim2=2).add_(torch.where(used[samples, :k], ridge, LEFT_OUT))
            upper = torch.linalg.cholesky_ex(gram, upper=True).L
            found[samples, :k] = cholesky_solve(upper.mH, rhs[samples, :k])
        return found * used[..., None]


def _largest_products(products: Tensor, own: Tensor) -> Tensor:
    """Return the largest modulus in each row, apart from the row's `own` place."""
    return products.abs().scatter_(-1, own[..., None], 0.0).amax(-1)
