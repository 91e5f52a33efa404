"""The inverse of a sparse positive definite matrix, as a short chain of sparse products that a GPU can apply.

A sparse triangular solve takes one row after another. Here each level eliminates at once a set of unknowns of which no
two are coupled, as cyclic reduction does for a tridiagonal matrix. What remains is small enough to invert as a dense
matrix.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsfp.linalg import cholesky_solve, widened
from torchsfp.operators.base import Operator
from torchsfp.operators.sparse import Sparse
from torchsfp.parts import Part
from torchsfp.runtime import entries_at_once

DENSE_SIDE = 4000
"""Elimination ends at this side. A dense product with it takes about as long as the launches of a few levels."""
LEAST_SHARE = 0.02
"""It ends sooner, if the device has the memory, once a level would remove less than this share."""
MOST_LEVELS, MOST_NONZEROS = 300, 3e7
"""A matrix that needs more levels or more fill than this is left to conjugate gradients."""


def on_device(matrix: Any, like: Tensor) -> Operator:
    """Return a SciPy matrix as a bound operator with the dtype and the device of `like`."""
    return Sparse(matrix).to(like.dtype).to(like.device)._bound(like)


class Eliminated(Part):
    """The inverse of [D E; Eᵀ F] for a diagonal D, level by level, by that of the Schur complement F - EᵀD⁻¹E."""

    def __init__(self, levels: list[tuple[Any, Any]], rest: Any, order: Any, like: Tensor) -> None:
        """Each level has D's diagonal and D⁻¹E. Their unknowns, and then those of the `rest`, stand in this `order`."""
        super().__init__()
        self.levels = [
            (torch.from_numpy(1 / pivots).to(like.dtype).to(like.device), on_device(E, like)) for pivots, E in levels
        ]
        self.order, self.places = (torch.from_numpy(index).to(like.device) for index in (order, np.argsort(order)))
        dense = torch.from_numpy(rest.toarray()).to(widened(like[:0]).device)
        identity = torch.eye(len(dense), dtype=dense.dtype, device=dense.device)
        self.inverse = cholesky_solve(torch.linalg.cholesky_ex(dense).L, identity).to(like.dtype).to(like.device)

    @staticmethod
    def of(matrix: Any, like: Tensor) -> "Eliminated | None":
        """Factorise for right-hand sides of the dtype and device of `like`, unless the matrix fills in too much."""
        levels: list[tuple[Any, Any, Any]] = []
        labels, left = [], np.arange(matrix.shape[0])
        while len(left) > DENSE_SIDE:
            if len(levels) == MOST_LEVELS or matrix.nnz > MOST_NONZEROS:
                return None
            chosen = _independent_set(matrix)
            if chosen.mean() < LEAST_SHARE and len(left) ** 2 <= entries_at_once(like, 0):
                break
            chosen[-1] &= not chosen.all()  # A diagonal matrix keeps one unknown.
            pivots, coupling = matrix.diagonal()[chosen], matrix[chosen][:, ~chosen]
            scaled = sparse.csr_array(coupling.multiply(1 / pivots[:, None]))
            matrix = sparse.csr_array(matrix[~chosen][:, ~chosen] - coupling.T @ scaled)
            labels.append(left[chosen])
            left = left[~chosen]
            levels.append((pivots, scaled, left))
        order = np.concatenate([*labels, left])
        places = np.argsort(order)
        return Eliminated([(D, E[:, np.argsort(places[later])]) for D, E, later in levels], matrix, order, like)

    def forward(self, b: Tensor) -> Tensor:
        rest, heads = b[:, self.order], []
        for reciprocals, coupling in self.levels:
            head, rest = rest.split([len(reciprocals), rest.shape[1] - len(reciprocals)], 1)
            rest = rest - coupling.adjoint(head)
            heads.append(head)
        x = rest @ self.inverse
        for (reciprocals, coupling), head in zip(self.levels[::-1], heads[::-1], strict=True):
            x = torch.cat([reciprocals * head - coupling(x), x], 1)
        return x[:, self.places]


def _independent_set(matrix: Any) -> Any:
    """Mark unknowns of low degree of which no two are coupled, by Luby's rounds (1986)."""
    degrees = np.diff(matrix.indptr)
    ranks = degrees + np.random.default_rng(0).permutation(len(degrees)) / len(degrees)
    ranks[degrees > 2 * np.median(degrees)] = np.inf  # Eliminating one would couple all of its neighbours.
    chosen = np.zeros(len(degrees), bool)
    while (open_ := ranks < np.inf).any():
        chosen |= open_ & (ranks <= np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1]))
        ranks[np.logical_or.reduceat(chosen[matrix.indices], matrix.indptr[:-1])] = np.inf
    return chosen
