"""Sparse solutions of Ax = b by least squares on a guessed support."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchsfp.linalg import add_scaled, as_tensor, epsilon, safe_divide, total
from torchsfp.methods import Method
from torchsfp.methods.iteration import Iteration, State
from torchsfp.operators import Matrix
from torchsfp.operators.matrix import multiply
from torchsfp.parts import Part
from torchsfp.problem import BoundProblem, LocalModel
from torchsfp.sets import L1Ball, Point
from torchsfp.solvers.iterative import Iterative

ROUNDS = 9
FIRST_SHARE, GROWTH = 0.1, 0.03
"""In round n the support has (FIRST_SHARE + GROWTH·n)·m entries, for m equations."""
ENTRIES_AT_ONCE = 2**20
LARGEST_GRAM_SIDE = 8192


def can_pursue(problem: BoundProblem) -> bool:
    """Whether this is sparse recovery: an ℓ1 ball, and equations with a wide dense matrix."""
    A = problem.operators[0].dense()
    if A is None or len(problem.sets) != 2 or not (problem.sets[0].acts_as(L1Ball) and problem.Q[0].acts_as(Point)):
        return False
    return problem.fixed_point is None and 8 <= A.shape[-2] < A.shape[-1] and A.dtype == problem.dtype


class _Columns(Part):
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
            return self.gram.take(support[:, :, None] * len(self.gram) + support[:, None])
        if self.columns.ndim == 3 and len(self.columns) > 1:
            chosen = self.columns[first : first + len(support)].take_along_dim(support[..., None], 1)
        else:
            chosen = self.columns.flatten(0, -2).index_select(0, support.flatten()).unflatten(0, support.shape)
        return chosen.conj() @ chosen.mT

    def least_squares(self, support: Tensor, pulled: Tensor) -> Tensor:
        """For each sample, the x on its support that minimises ‖Ax - b‖, given A*b."""
        rhs, parts = pulled.gather(1, support)[..., None], []
        count = max(1, ENTRIES_AT_ONCE // (support.shape[1] * self.columns.shape[-1]))
        for first in range(0, len(support), count):
            gram = self.products(support[first : first + count], first)
            gram.diagonal(dim1=1, dim2=2).mul_(1 + 2 * epsilon(gram)).add_(torch.finfo(gram.dtype).tiny)
            parts.append(torch.cholesky_solve(rhs[first : first + count], torch.linalg.cholesky_ex(gram).L))
        return torch.zeros_like(pulled).scatter_(1, support, torch.cat(parts)[..., 0])


@dataclass
class _Known:
    columns: _Columns
    pulled: Tensor
    """A*b."""


class Pursuit(Method):
    """Hard thresholding pursuit with a growing support (Foucart 2011).

        S = the largest entries of w - ∇f(w), for unit columns,   z = argmin ‖Az - b‖ over the z supported on S

    Once S covers a sparse solution, z is that solution. It may never, so another method must follow.
    """

    def __init__(self) -> None:
        super().__init__(step=1.0)
        self.name = "hard thresholding pursuit"

    def start(self, problem: BoundProblem, x0: Tensor, x1: Tensor) -> State:
        A = cast(Matrix, problem.operators[0])
        b = problem.Q[0].nearest(x1.new_zeros(len(x1), A.size[0]))
        return State(1, x1, x1, {_Known: _Known(_Columns(A.tensor, len(x1)), problem.pull([b]))})

    def update(self, model: LocalModel, w: Tensor, it: Iteration) -> Tensor:
        table = it.recall(_Known).columns
        sizes = add_scaled(table.lengths * w, safe_divide(-1.0, table.lengths), model.evaluate(w).gradient).abs()
        count = math.ceil(table.columns.shape[-1] * (FIRST_SHARE + GROWTH * it.n))
        return table.least_squares(sizes.topk(count, sorted=False).indices, it.recall(_Known).pulled)

    def output(self, problem: BoundProblem, state: State) -> Tensor:
        return state.x * ((1 - 4 * epsilon(state.x)) * _room(problem, state.x)).clamp(max=1)


def _room(problem: BoundProblem, x: Tensor) -> Tensor:
    """The ball's radius over ‖x‖₁."""
    return safe_divide(as_tensor(problem.C[0].value("radius", x), x), total(x.abs()), math.inf)


class PursuitStage(Iterative):
    def is_check(self, n: int) -> bool:
        return n > 1

    def gives_up(self, n: int, state: State) -> Tensor:
        """A fit far inside the ball or far outside it is not about to become a sparse point of its surface."""
        room = _room(self.problem, state.x).flatten()
        return (room > 2) | (room < 0.5) | (n >= ROUNDS)
