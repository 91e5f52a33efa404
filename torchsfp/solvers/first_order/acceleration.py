"""Anderson's extrapolation (1965), and CQ with it, for maps that rotate, on which inertia would diverge."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, norm, peak, widened
from torchsfp.methods import CQ
from torchsfp.methods.iteration import State
from torchsfp.problem import BoundProblem
from torchsfp.solvers.first_order.settings import SETTINGS


def extrapolate(trail: Sequence[Tensor], roots: Tensor) -> Tensor:
    """Return the affine combination of successive iterates (B, N) whose combined step, times `roots`, is shortest.

    For a linear iteration this is the point that GMRES would reach.
    """
    scale = roots / peak(roots * (trail[1] - trail[0])).clamp(min=torch.finfo(roots.dtype).tiny ** 0.5)
    steps = trail[0].new_empty(len(roots), len(trail) - 1, roots.shape[1])
    for i, step in enumerate(steps.unbind(1)):
        torch.sub(trail[i + 1], trail[i], out=step).mul_(scale)
    gram = widened((steps @ steps.mH).real)
    ridge = max(epsilon(steps), 1e-12) * (gram[:, :1, :1] + 1e-30) * torch.eye(len(trail) - 1, device=gram.device)
    shares = torch.linalg.solve_ex(gram + ridge, torch.ones_like(gram[..., 0])).result
    undone = (shares.cumsum(1) - shares) / shares.sum(1, keepdim=True)  # How much of each step the combination lacks.
    return trail[-1] - (undone[:, None].to(steps.dtype).to(steps.device) @ steps)[:, 0] / scale


@dataclass
class _Trail:
    points: list[Tensor]
    begun: int
    """The first point was reached at this iteration."""


class ExtrapolatedCQ(CQ):
    """From time to time this tries the point that its iterates tend to, and stays there if the next step is shorter.

    The steps of an averaged map never grow, so with that test they do not grow here either.
    """

    patience = 3 * SETTINGS.trail
    capturable = False  # Its trail grows.

    def __init__(self) -> None:
        super().__init__(sets="simultaneous")
        self.name = "CQ with Anderson's extrapolation"

    def advance(self, problem: BoundProblem, state: State) -> State:
        trail = state.recall(_Trail) if state.remembers(_Trail) else _Trail([state.x], 0)
        x, stride = (
            super().advance(problem, state).x,
            min(1 + trail.begun // SETTINGS.stride_growth, SETTINGS.longest_stride),
        )
        if (state.turn + 1 - trail.begun) % stride == 0:
            trail = _Trail([*trail.points, x], trail.begun)
        if len(trail.points) > SETTINGS.trail:
            flat = [point.flatten(1) for point in trail.points]
            guess = extrapolate(flat, torch.ones_like(flat[0].real)).reshape(x.shape)
            tried = super().advance(problem, State(state.n, guess, guess)).x
            x = torch.where(norm(tried - guess) < norm(x - state.x), tried, x)
            trail = _Trail([x], state.turn + 1)
        return State(state.n + 1, x, state.x, {_Trail: trail}, state.turn + 1)
