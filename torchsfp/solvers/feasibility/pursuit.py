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
from torchsfp.problem import BoundProblem, LocalModel
from torchsfp.sets import L1Ball, Point
from torchsfp.solvers.columns import Columns
from torchsfp.solvers.iterative import Iterative

ROUNDS = 9
FIRST_SHARE, GROWTH = 0.1, 0.03
"""In round n the support has (FIRST_SHARE + GROWTH·n)·m entries, for m equations."""


def can_pursue(problem: BoundProblem) -> bool:
    """Whether this is sparse recovery: an ℓ1 ball about the origin, and equations with a wide dense matrix."""
    A, ball = problem.operators[0].dense(), problem.sets[0]
    about_origin = isinstance(ball, L1Ball) and ball.at_origin and not ball.customized
    if A is None or len(problem.sets) != 2 or not (about_origin and problem.Q[0].acts_as(Point)):
        return False
    return problem.fixed_point is None and 8 <= A.shape[-2] < A.shape[-1] and A.dtype == problem.dtype


@dataclass
class _Known:
    columns: Columns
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
        return State(1, x1, x1, {_Known: _Known(Columns(A.tensor, len(x1)), problem.pull([b]))})

    def update(self, model: LocalModel, w: Tensor, it: Iteration) -> Tensor:
        table = it.recall(_Known).columns
        sizes = add_scaled(table.lengths * w, safe_divide(-1.0, table.lengths), model.evaluate(w).gradient).abs()
        count = math.ceil(table.columns.shape[-1] * (FIRST_SHARE + GROWTH * it.n))
        support = sizes.topk(count, sorted=False).indices
        fit = table.solve(support, it.recall(_Known).pulled.gather(1, support)[..., None])
        return torch.zeros_like(w).scatter_(1, support, fit[..., 0])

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
