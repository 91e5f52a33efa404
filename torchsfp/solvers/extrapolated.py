"""This stage is CQ with Anderson's extrapolation, for maps that turn, on which inertia would diverge."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import norm
from torchsfp.methods import CQ
from torchsfp.methods.iteration import State
from torchsfp.problem import BoundProblem
from torchsfp.solvers.splitting.anderson import extrapolate

TRAIL = 20
"""One extrapolation combines this many steps. More of them resolve more slow directions, and each keeps a copy of x."""
STRIDE_GROWTH, LONGEST_STRIDE = 50, 30
"""A step spans one more iteration for every so many that have run. Long steps show drifts that rounding hides in short
ones, and make extrapolations rarer."""


@dataclass
class _Trail:
    points: list[Tensor]
    begun: int
    """The first point was reached at this iteration."""


class ExtrapolatedCQ(CQ):
    """From time to time this tries the point that its iterates tend to, and stays there if the next step is shorter.

    The steps of an averaged map never grow, so with that test they do not grow here either.
    """

    patience = 3 * TRAIL
    capturable = False  # Its trail grows.

    def __init__(self) -> None:
        super().__init__(sets="simultaneous")
        self.name = "CQ with Anderson's extrapolation"

    def advance(self, problem: BoundProblem, state: State) -> State:
        trail = state.recall(_Trail) if state.remembers(_Trail) else _Trail([state.x], 0)
        x, stride = super().advance(problem, state).x, min(1 + trail.begun // STRIDE_GROWTH, LONGEST_STRIDE)
        if (state.turn + 1 - trail.begun) % stride == 0:
            trail = _Trail([*trail.points, x], trail.begun)
        if len(trail.points) > TRAIL:
            flat = [point.flatten(1) for point in trail.points]
            guess = extrapolate(flat, torch.ones_like(flat[0].real)).reshape(x.shape)
            tried = super().advance(problem, State(state.n, guess, guess)).x
            x = torch.where(norm(tried - guess) < norm(x - state.x), tried, x)
            trail = _Trail([x], state.turn + 1)
        return State(state.n + 1, x, state.x, {_Trail: trail}, state.turn + 1)
