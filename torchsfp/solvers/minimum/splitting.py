"""Preconditioned splitting for a sum of convex functions of linear images of x."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.linalg import add_all, epsilon, inner, per_sample, probe, safe_divide
from torchsfp.methods import Method
from torchsfp.methods.iteration import State
from torchsfp.objectives import Objective
from torchsfp.problem import BoundProblem
from torchsfp.proximal import Proximal
from torchsfp.runtime import possibly
from torchsfp.solvers.driver import Attempt
from torchsfp.solvers.iterative import Iterative
from torchsfp.solvers.minimum.metric import Factorized, Spectral, choose_metric
from torchsfp.solvers.stopping import length

RELAXATION = 1.8
FIRST_PERIOD, PERIOD_GROWTH = 5, 0.25
MOST_CHANGE, MOST_SPREAD = 4.0, 1e5
FIRST_SHARE, SET_SHARE = 0.03, 0.05
"""The first penalties are low, since they rise more surely than they fall."""
FIRST_ANCHORED = 250
"""Over-relaxation is faster at first. Halpern's rule then damps the rotation that piecewise linear problems end in."""
DUAL_SLACK = 3.0
"""The dual residual over rtol. The objective errs by far less than it does."""
FLOOR = 1e-3
"""Of the objective at a noise-like point as long as x: the size below which a minimum counts as 0."""
Blocks = tuple[Tensor, ...]


@dataclass
class _Point:
    x: Tensor
    v: Blocks
    """The blocks of x."""
    w: Blocks
    """The points whose proximal maps are taken next."""

    def toward(self, other: "_Point", share: float) -> "_Point":
        v, w = (
            tuple(torch.lerp(a, b, share) for a, b in zip(*pair, strict=True))
            for pair in ((self.v, other.v), (self.w, other.w))
        )
        return _Point(torch.lerp(self.x, other.x, share), v, w)


@dataclass
class _Maps:
    maps: tuple[Proximal, ...]
    ndims: list[int]

    def select(self, index: Tensor, ndim: int) -> "_Maps":
        return _Maps(tuple(g.select(index, own) for g, own in zip(self.maps, self.ndims, strict=True)), self.ndims)


@dataclass
class _Period:
    """The iterations between two restarts, which share their penalties (B, blocks)."""

    metric: Factorized | Spectral
    penalties: Tensor
    stiffness: Blocks
    anchor: _Point
    multipliers: Blocks
    first: int
    length: int


@dataclass
class _Last:
    """The last iteration's proximal points y and their multipliers k(w - y), and where it led."""

    y: Blocks
    normals: Blocks
    reached: _Point


class Minimizing(Method):
    """Preconditioned Douglas–Rachford splitting (Bredies and Sun 2015) for Σ gⱼ(Kⱼx).

        yⱼ = proxⱼ(wⱼ),   x⁺ = x + M⁻¹ Σ kⱼKⱼ*(2yⱼ - wⱼ - Kⱼx),   wⱼ⁺ = wⱼ + Kⱼx⁺ - yⱼ

    With M = Σ kⱼKⱼ*Kⱼ it is ADMM, and with a number it is Chambolle and Pock's method. Each step is over-relaxed, and
    later drawn to the start of its period by Halpern's rule (Lu and Yang 2024). At the end of each period, and they
    grow, the penalties kⱼ move towards the ratio of how far the multipliers and x have moved, and the iteration
    restarts in the new metric (Applegate et al. 2021).

    The problem's last Q is a placeholder for the objective.
    """

    patience = 3000

    def __init__(self, objective: Objective) -> None:
        super().__init__(step=1.0)
        self.name, self.objective = "preconditioned splitting with restarts", objective

    def start(self, problem: BoundProblem, x0: Tensor, x1: Tensor) -> State:
        metric, v = choose_metric(problem, x0), tuple(problem.points(x0))
        maps = _Maps((*problem.sets[:-1], self.objective), [block.ndim for block in v])
        point, zeros = _Point(x0, v, v), tuple(map(torch.zeros_like, v))
        first = FIRST_SHARE * _first_penalty(problem, metric, self.objective, x0)
        # Most entries of x lie inside C, where a penalty only holds them back.
        shares = [SET_SHARE if j < len(problem.C) and isinstance(metric, Spectral) else 1.0 for j in range(len(v))]
        penalties = torch.stack([share * first for share in shares], 1)
        period = _Period(metric, penalties, _stiffness(metric, penalties, v), point, zeros, 1, FIRST_PERIOD)
        return State(1, x0, x0, {_Maps: maps, _Point: point, _Period: period})

    def advance(self, problem: BoundProblem, state: State) -> State:
        state, count = replace(state, memory=dict(state.memory)), len(problem.C)
        if state.n == state.recall(_Period).first + state.recall(_Period).length:
            self._restart(state)
        at, period = state.recall(_Point), state.recall(_Period)
        y = tuple(g.prox(w, k) for g, w, k in zip(state.recall(_Maps).maps, at.w, period.stiffness, strict=True))
        normals = tuple(w - p for w, p in zip(at.w, y, strict=True))
        forces = [
            (p - normal).sub_(v).mul_(k) for p, normal, v, k in zip(y, normals, at.v, period.stiffness, strict=True)
        ]
        x = at.x + period.metric.inverse(add_all([*forces[:count], problem.pull(forces[count:])]), period.penalties)
        v = tuple(problem.points(x))
        reached = _Point(x, v, tuple(normal + block for normal, block in zip(normals, v, strict=True)))
        state.keep(_Last(y, normals, reached))
        if period.first < FIRST_ANCHORED:
            state.keep(at.toward(reached, RELAXATION))
        else:
            state.keep(at.toward(reached, 2.0).toward(period.anchor, 1 / (state.n - period.first + 2)))
        return State(state.n + 1, x, state.x, state.memory)

    def _restart(self, state: State) -> None:
        old, at = state.recall(_Period), state.recall(_Last).reached
        y = [g.prox(w, k) for g, w, k in zip(state.recall(_Maps).maps, at.w, old.stiffness, strict=True)]
        multipliers = tuple(k * (w - p) for k, w, p in zip(old.stiffness, at.w, y, strict=True))
        changes, moves = (
            [a - b for a, b in zip(*pair, strict=True)]
            for pair in ((multipliers, old.multipliers), (at.v, old.anchor.v))
        )
        dx = at.x - old.anchor.x
        factors = (old.metric.ratios(changes, dx, moves) / old.penalties).sqrt().clamp(1 / MOST_CHANGE, MOST_CHANGE)
        moving = length(dx) > 1000 * epsilon(dx) * length(at.x)
        penalties = old.penalties * torch.where(moving[:, None], factors, 1.0)
        penalties = torch.maximum(penalties, penalties.amax(1, keepdim=True) / MOST_SPREAD)
        stiffness = _stiffness(old.metric, penalties, at.v)
        at = _Point(at.x, at.v, tuple(p + m / k for p, m, k in zip(y, multipliers, stiffness, strict=True)))
        state.keep(at)
        state.keep(
            _Period(
                old.metric,
                penalties,
                stiffness,
                at,
                multipliers,
                state.n,
                max(2 * FIRST_PERIOD, int(PERIOD_GROWTH * state.n)),
            )
        )

    def output(self, problem: BoundProblem, state: State) -> Tensor:
        return problem.C[0].nearest(state.x) if problem.C else state.x

    def multipliers(self, problem: BoundProblem, state: State, effort: int = 0) -> list[Tensor] | None:
        """With no solution, each iteration adds the same to the multipliers."""
        last, stiffness, count = state.recall(_Last), state.recall(_Period).stiffness, len(problem.C)
        growth = [k * (v - y) for k, v, y in zip(stiffness, last.reached.v, last.y, strict=True)]
        return None if effort else growth[count:-1] + growth[1:count]


def _stiffness(metric: Factorized | Spectral, penalties: Tensor, blocks: Blocks) -> Blocks:
    return tuple(
        W * per_sample(k, block) for W, k, block in zip(metric.weights, penalties.unbind(1), blocks, strict=True)
    )


def _first_penalty(problem: BoundProblem, metric: Factorized | Spectral, objective: Objective, x: Tensor) -> Tensor:
    """About g(x)/‖x‖², for the x of one step towards the sets, so that neither's units matter."""
    points, count = problem.points(x), len(problem.C)
    forces = [W * (S.nearest(v) - v) for W, S, v in zip(metric.weights, problem.sets, points, strict=True)]
    ones = x.real.new_ones(len(x), len(points))
    guess = x + metric.inverse(add_all([*forces[:count], problem.pull(forces[count:])]), ones)
    v, W = problem.operators[-1](guess), metric.weights[-1]
    penalty = safe_divide((objective.of(v) - objective.of(0 * v)).abs(), inner(v, W * v).flatten())
    return torch.where((penalty > 0) & penalty.isfinite(), penalty, 1.0)


@dataclass
class MinimizingStage(Iterative):
    waits_for_rest = False

    def is_check(self, n: int) -> bool:
        return n % (10 if n <= 200 else 20 if n <= 1000 else 50) == 0

    def accepts(self, attempt: Attempt, state: State, x: Tensor, feasible: Tensor) -> Tensor:
        """The multipliers λⱼ are subgradients at the yⱼ. With ΣKⱼ*λⱼ = 0, they bound the minimum from below by
        g(y) + Σ⟨λⱼ, Kⱼx - yⱼ⟩. So that sum must vanish beside its terms, and the bound must be near g(Lx).
        """
        if not possibly(feasible):
            return feasible
        problem, last, rtol = self.problem, state.recall(_Last), max(attempt.tolerance.rtol, 20 * epsilon(x))
        objective: Objective = state.recall(_Maps).maps[-1]  # type: ignore[assignment]
        multipliers = [k * normal for k, normal in zip(state.recall(_Period).stiffness, last.normals, strict=True)]
        points = problem.points(x)
        value, errors = (
            objective.of(points[-1]),
            [inner(m, v - y).flatten() for m, v, y in zip(multipliers, points, last.y, strict=True)],
        )
        gap = (value - objective.of(last.y[-1]) - errors[-1]).abs() + add_all(
            e.abs() for e in [0 * value, *errors[:-1]]
        )
        reach = torch.maximum(length(x), attempt.tolerance.least_length)
        typical = (
            objective.of(problem.operators[-1](probe(x) * per_sample(reach, x))) - objective.of(0 * points[-1])
        ).abs()
        floor = max(FLOOR, 20 * epsilon(x) / rtol) * typical.nan_to_num(0.0, 0.0)
        size = torch.maximum(value.abs(), inner(multipliers[-1], points[-1]).flatten().abs()) + floor
        at_least = feasible & (value - objective.least <= rtol * floor)
        if not possibly(close := feasible & (gap <= rtol * size)):
            return at_least
        count = len(problem.C)
        pulled = multipliers[:count] + [
            A.adjoint(m) for A, m in zip(problem.operators, multipliers[count:], strict=True)
        ]
        pulled = [p if x.is_complex() else p.real for p in pulled]
        scale = torch.stack([length(p) for p in pulled]).amax(0) + safe_divide(floor, reach)
        return at_least | (close & (length(add_all(pulled)) <= DUAL_SLACK * rtol * scale))
