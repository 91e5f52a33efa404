"""A polyhedral problem as one matrix with bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor
from torchsfp.operators import Identity, Operator
from torchsfp.operators.sparse import BoundSparse
from torchsfp.problem import BoundProblem
from torchsfp.sets.base import Linear


def mostly_zeros(matrix: Tensor) -> bool:
    """Whether a dense matrix is better factorised as a sparse one."""
    return matrix.ndim == 2 and matrix.is_cpu and int(matrix.count_nonzero()) < 0.1 * matrix.numel()


@dataclass
class Block:
    """The rows that come from the k-th set."""

    k: int
    span: slice
    rows: Tensor | None
    """The set's own, which act on its point; `None` if it bounds that point's entries."""


@dataclass
class Polyhedron:
    """lower ≤ (x, Ax) ≤ upper, with bounds (B, n + m). Its tensors are differentiable functions of the problem's."""

    matrix: Tensor
    """A as (1 or B, m, n), or its non-zeros in row order."""
    pattern: tuple[Any, Any] | None
    """The row pointers and columns of the non-zeros, on the host."""
    lower: Tensor
    upper: Tensor
    n: int
    blocks: list[Block]
    box: int | None
    """Which set C gives the bounds on x."""

    @staticmethod
    def has_shared_rows(problem: BoundProblem) -> bool:
        """Whether no set's normals differ by sample."""
        held = [entry for S in problem.sets for part in S.parts() for entry in part.held()]
        return not any(t.ndim > (rank or 1) and len(t) > 1 for name, t, rank in held if name in ("normal", "matrix"))

    @staticmethod
    def of(problem: BoundProblem, x: Tensor) -> "Polyhedron":
        n, count = x.shape[1], len(problem.C)
        box, blocks, matrices, bounds, m = None, [], [], [(-math.inf, math.inf, n)], 0
        for k, S in enumerate(problem.sets):
            A = Identity() if k < count else problem.operator_of(k - count)
            (size,) = A.output_shape() or (n,)
            for part in S.linear(x.new_zeros(()).expand(len(x), size)):
                if k < count and part.rows is None and box is None:
                    box, bounds[0] = k, (part.lower, part.upper, n)  # type: ignore[assignment]
                    continue
                height = size if part.rows is None else part.rows.shape[1]
                blocks.append(Block(k, slice(m, m := m + height), part.rows))
                matrices.append(_rows_on_x(A, part))
                bounds.append((part.lower, part.upper, height))  # type: ignore[arg-type]
        lower, upper = (torch.cat([_spread(b[side], x, b[2]) for b in bounds], 1) for side in (0, 1))
        if any(isinstance(A, BoundSparse) for A in problem.operators):
            values, counts, columns = zip(*(_compressed(matrix, x) for matrix in matrices), strict=True)
            pattern = np.concatenate([[0], np.concatenate(counts).cumsum()]), np.concatenate(columns)
            return Polyhedron(torch.cat(values), pattern, lower, upper, n, blocks, box)
        dense = [A if isinstance(A, Tensor) else torch.eye(n, dtype=x.dtype, device=x.device)[None] for A in matrices]
        matrix = torch.cat([A.expand(max(map(len, dense)), -1, -1) for A in dense], 1)
        return Polyhedron(matrix, None, lower, upper, n, blocks, box)

    def certificate(self, problem: BoundProblem, multipliers: Tensor) -> list[Tensor]:
        """Multipliers (B, n + m) as one for each Q, and for each C after the first."""
        on_x, on_rows = multipliers[:, : self.n], multipliers[:, self.n :]
        found: list[Scalar] = [on_x if k == self.box else 0.0 for k in range(len(problem.sets))]
        for block in self.blocks:
            y = on_rows[:, block.span]
            found[block.k] = found[block.k] + (y if block.rows is None else (y[:, None] @ block.rows)[:, 0])
        return [as_tensor(y, on_x) for y in found[len(problem.C) :] + found[1 : len(problem.C)]]

    def softness(self, problem: BoundProblem) -> Tensor | None:
        """The s (B, m) for which Σ rᵢ²/sᵢ, over the rows' errors r, is Σβⱼ dist(Aⱼx, Qⱼ)². It is 0 in the rows of C.

        A set of several oblique rows has none.
        """
        softness = torch.zeros_like(self.lower[:, self.n :])
        for block in self.blocks:
            if (j := block.k - len(problem.C)) >= 0:
                oblique = block.rows is not None
                if oblique and (block.span.stop - block.span.start > 1 or sum(b.k == block.k for b in self.blocks) > 1):
                    return None
                softness[:, block.span] = (1.0 if block.rows is None else block.rows.square().sum(2)) / problem.weights[
                    j
                ]
        return softness


def _spread(bound: Scalar, x: Tensor, size: int) -> Tensor:
    return as_tensor(bound, x).expand(len(x), size)


def _rows_on_x(A: Operator, part: Linear) -> Tensor | BoundSparse | None:
    """`None` stands for the identity."""
    dense = A.dense()
    if part.rows is None:
        return A if isinstance(A, BoundSparse) else None if dense is None else dense.reshape(-1, *dense.shape[-2:])
    return (
        A.adjoint(part.rows[0])[None]
        if dense is None and A.explicit
        else part.rows
        if dense is None
        else part.rows @ dense
    )


def _compressed(matrix: Tensor | BoundSparse | None, x: Tensor) -> tuple[Tensor, Any, Any]:
    """The values, the count in each row, and the columns."""
    n = x.shape[1]
    if matrix is None:
        return x.new_ones(n), np.ones(n, np.int64), np.arange(n)
    if isinstance(matrix, BoundSparse):
        pattern = matrix.pattern
        return matrix.values, np.diff(pattern.pointers.numpy(force=True)), pattern.columns.numpy(force=True)
    return matrix[0].flatten(), np.full(matrix.shape[1], n), np.tile(np.arange(n), matrix.shape[1])
