"""Douglas–Rachford splitting for a minimum, with a penalty that adapts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, add_all, epsilon, inner, safe_divide
from torchsfp.methods import DouglasRachford
from torchsfp.methods.graph import Graph
from torchsfp.methods.iteration import Remembering, State
from torchsfp.methods.splitting import Split
from torchsfp.problem import BoundProblem
from torchsfp.proximal import Proximal
from torchsfp.solvers.anderson import extrapolate
from torchsfp.solvers.stopping import length

RELAXATION = 1.4
CYCLE = 10
FURTHEST = 1e4
"""The longest extrapolation, in steps."""
PENALTY_RANGE = (1e-3, 1e8)
MOST_CHANGE = 5.0
"""The largest factor by which the penalty changes at once."""


@dataclass
class Penalty:
    """Each sample's ρ, (B,), and the multipliers and points when it was last chosen."""

    value: Tensor
    stiffness: tuple[Tensor, ...]
    multiplier: Tensor | None = None
    y: Tensor | None = None


@dataclass
class _Trail:
    points: tuple[Tensor, ...] = ()


def stiffnesses(graph: Graph, penalty: Tensor) -> list[Tensor]:
    """The k of each block, for which k(w - prox w) is its multiplier."""
    return [
        weight * penalty.reshape(-1, *[1] * len(shape))
        for weight, shape in zip(graph.weights, graph.shapes, strict=True)
    ]


def metric_norm(graph: Graph, blocks: Sequence[Tensor]) -> Tensor:
    """The norm in the graph's metric, (B, 1)."""
    return add_all([inner(a, b).reshape(-1, 1) for a, b in zip(blocks, graph.weighted(blocks), strict=True)]).sqrt()


class AdaptiveSplitting(DouglasRachford):
    """Minimises the sum of the functions whose proximal maps are `maps`, one for each block, from the packed point `w`.

    Each sample's metric is the graph's times a penalty ρ. The projection onto the graph does not depend on ρ, so ρ
    adapts without a new factorisation, ever more rarely, to the ratio of how far multipliers and points have moved.
    The last iteration of each cycle starts from Anderson's extrapolation of the others.
    """

    def __init__(self, name: str, graph: Graph, maps: Sequence[Proximal], w: Tensor, penalty: Tensor) -> None:
        super().__init__(graph=lambda *_: graph, relaxation=RELAXATION)
        self.name, self.maps, self.w, self.penalty = name, tuple(maps), w, penalty

    def start(self, problem: BoundProblem, x0: Tensor, x1: Tensor) -> State:
        state = State(1, self.w, self.w, super().start(problem, x0, x1).memory)
        state.keep(_Trail())
        state.keep(Penalty(self.penalty, tuple(stiffnesses(state.recall(Split).graph, self.penalty))))
        return state

    def stiffness(self, state: Remembering) -> Sequence[Scalar]:
        return state.recall(Penalty).stiffness

    def advance(self, problem: BoundProblem, state: State) -> State:
        n = state.n
        if n % (10 if n <= 100 else 2 ** (n.bit_length() - 2)) == 0:
            state = self.rebalanced(problem, state)
        turn = n % CYCLE
        state.keep(_Trail((*(state.recall(_Trail).points if turn else ()), state.x)))
        if turn == CYCLE - 1 and n > CYCLE:
            return self._extrapolated(problem, state)
        return super().advance(problem, state)

    def _extrapolated(self, problem: BoundProblem, state: State) -> State:
        """An iteration from Anderson's point of the cycle, undone in the samples where it moves more than the last."""
        graph, trail = state.recall(Split).graph, state.recall(_Trail).points
        state.keep(_Trail())
        roots = graph.pack(graph.weighted(graph.unpack(torch.ones_like(state.x)))).real.sqrt()
        last = length(roots * (state.x - state.previous))[:, None]
        w = extrapolate(trail, roots)
        w = torch.where(length(roots * (w - state.x))[:, None] <= FURTHEST * last, w, state.x)
        moved = super().advance(problem, replace(state, x=w, previous=w))
        shorter = length(roots * (moved.x - w))[:, None] <= last
        return replace(moved, x=torch.where(shorter, moved.x, state.x))

    def rebalanced(self, problem: BoundProblem, state: State) -> State:
        graph, last = state.recall(Split).graph, state.recall(Penalty)
        y, penalty = self.proximal_points(problem, state.x, state), last.value[:, None]
        multiplier = penalty * (state.x - y)
        if last.multiplier is not None and last.y is not None:
            dual, primal, size = (
                metric_norm(graph, graph.unpack(d)) for d in (multiplier - last.multiplier, y - last.y, state.x)
            )
            moving = torch.minimum(primal, dual / penalty) > 10 * epsilon(y) * size
            change = torch.where(
                moving, safe_divide(dual, penalty * primal, 1.0).sqrt().clamp(1 / MOST_CHANGE, MOST_CHANGE), 1.0
            )
            penalty = (penalty * change).clamp(*PENALTY_RANGE)
        w = y + multiplier / penalty  # The same y and multipliers, in the new metric.
        return State(
            state.n,
            w,
            w,
            state.memory | {Penalty: Penalty(penalty[:, 0], tuple(stiffnesses(graph, penalty)), multiplier, y)},
        )
