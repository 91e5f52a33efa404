"""The engine runs preconditioned Douglas–Rachford splitting (Bredies and Sun 2015) on the program.

    yⱼ = proxⱼ(wⱼ),   x⁺ = x + M⁻¹(Σ kⱼKⱼ*(2yⱼ - wⱼ - Kⱼx) - q),   wⱼ⁺ = wⱼ + Kⱼx⁺ - yⱼ

With M = Σ kⱼKⱼ*Kⱼ it is ADMM, and with a number it is Chambolle and Pock's method. The stiffness kⱼ is the metric's
weight times a penalty. At the end of each period, and they grow, the penalties move towards the ratio of how far the
multipliers and the points have moved, and the iteration restarts (Applegate et al. 2021).

Each step is over-relaxed. For projections and gradients under an exact metric, the last step of each cycle starts from
Anderson's extrapolation of the others. Otherwise late steps are drawn to the start of their period by Halpern's rule
(Lu and Yang 2024), which damps the rotation that piecewise linear problems end in.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import (
    Scalar,
    add_all,
    as_tensor,
    blend,
    epsilon,
    inner,
    length,
    per_sample,
    probe,
    safe_divide,
    select_samples,
)
from torchsfp.objectives.terms import Squares
from torchsfp.solvers.first_order.acceleration import extrapolate
from torchsfp.solvers.first_order.iterative import IterativeStage
from torchsfp.solvers.first_order.metric import ExactMetric, choose_metric
from torchsfp.solvers.first_order.optimality import is_least, is_nearest, is_stationary
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.program import Estimate


@dataclass
class Iterate:
    """This is the splitting's state after one step."""

    x: Tensor
    v: list[Tensor]
    """This is Kⱼx for each block."""
    w: list[Tensor]
    """These are the points whose proximal maps are taken next."""

    def toward(self, other: "Iterate", share: Scalar) -> "Iterate":
        v, w = (_toward(a, b, share) for a, b in ((self.v, other.v), (self.w, other.w)))
        return Iterate(blend(self.x, other.x, share), v, w)


def _toward(first: list[Tensor], second: list[Tensor], share: Scalar) -> list[Tensor]:
    return [blend(a, b, share) for a, b in zip(first, second, strict=True)]


def _less(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    return [a - b for a, b in zip(first, second, strict=True)]


class Splitting(IterativeStage):
    """This stage starts from the run's estimate, and leaves its own there."""

    carried = ("at", "anchor", "reached", "start", "trail", "y", "s", "stiffness", "k", "scale", "age")
    age: Scalar | None = None
    """This counts the iterations of the period, if it follows Halpern's rule."""

    def __init__(self, attempt: Attempt, budget: int | None = None) -> None:
        nearest, least = "Douglas–Rachford splitting for the nearest point", "preconditioned splitting with restarts"
        super().__init__(attempt, *((nearest, 1000) if attempt.program.curvature else (least, 3000)), budget)
        run, x = attempt.run, attempt.x
        self.metric, start = choose_metric(run), run.estimate
        if len(x) < len(run.x):
            self.metric, start = select_samples((self.metric, start), attempt.index, len(run.x), x.ndim)
        self.units = self.metric.units
        self.round = [k for k, S in enumerate(attempt.problem.Q, len(attempt.problem.C)) if not S.separable]
        self.first_anchored = SETTINGS.first_anchored if self.round else SETTINGS.first_anchored_if_flat
        self.anderson = isinstance(self.metric, ExactMetric) and (
            attempt.program.curvature > 0 or attempt.program.tangent
        )
        self.first = torch.where(start.penalties > 0, start.penalties, self._first_penalties(x))
        self._begin(1, x, attempt.program.blocks.points(x), Estimate(start.points, start.multipliers, self.first))

    def _first_penalties(self, x: Tensor) -> Tensor:
        """Choose penalties of about the objective over ‖x‖², for the x of one step towards the sets, so that neither's
        units matter.
        """
        program, weights = self.attempt.program, self.metric.weights
        blocks, ones = program.blocks, x.real.new_ones(len(x), len(weights))
        if program.curvature:
            return ones
        forces = [W * (S.nearest(v) - v) for W, S, v in zip(weights, blocks.sets, blocks.points(x), strict=True)]
        guess = x + self.metric.inverse(blocks, program.pull(forces), self.metric.scale(ones, x))
        guess = torch.where(per_sample(length(guess) > 0, x), guess, probe(x))
        v = blocks.points(guess)
        values = [(g.of(v[k]) - g.of(0 * v[k])).abs() for k, g in program.terms]
        values += [] if program.q is None else [inner(program.q.abs(), guess.abs()).flatten()]
        sizes = [inner(v[k], weights[k] * v[k]).flatten() for k, _ in program.terms or enumerate(v)]
        penalty = SETTINGS.first_penalty * safe_divide(add_all(values), add_all(sizes))
        return ones * torch.where((penalty > 0) & penalty.isfinite(), penalty, 1.0)[:, None]

    def _begin(self, n: int, x: Tensor, v: list[Tensor], start: Estimate) -> None:
        """Begin a period at iteration n, from these points and multipliers."""
        penalties = start.penalties.unbind(1)
        self.stiffness = [W * per_sample(k, y) for W, k, y in zip(self.metric.weights, penalties, v, strict=True)]
        forces = list(start.multipliers)
        if curvature := self.attempt.program.curvature:
            forces[0] = forces[0] + curvature * start.points[0]
        self.k = [self.stiffness[0] + curvature, *self.stiffness[1:]]
        w = [y + force / k for y, force, k in zip(start.points, forces, self.stiffness, strict=True)]
        self.at = self.anchor = Iterate(x, v, w)
        self.start, self.began, self.trail, self.scale = start, n, [w], self.metric.scale(start.penalties, x)
        period = max(SETTINGS.cycle, int(SETTINGS.period_growth * n))
        if self.anderson:
            period -= period % SETTINGS.cycle
        elif n == 1:
            period = 5
        self.ends = n + period

    def _proximal_points(self, w: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Return the points y, and the s for which k(s - y) is each multiplier. The curvature joins the first block."""
        program = self.attempt.program
        s = [w[0] * (self.stiffness[0] / self.k[0]), *w[1:]] if program.curvature else w
        program.blocks.count("projections", len(s))
        return [g.prox(point, k) for g, point, k in zip(program.blocks.sets, s, self.k, strict=True)], s

    def _estimate(self, y: list[Tensor], s: list[Tensor]) -> Estimate:
        multipliers = [k * normal for k, normal in zip(self.k, _less(s, y), strict=True)]
        for k, g in self.attempt.program.terms:
            multipliers[k] = g.subgradient(y[k], multipliers[k])
        return Estimate(y, multipliers, self.start.penalties)

    def _step(self, at: Iterate) -> Iterate:
        program = self.attempt.program
        self.y, self.s = self._proximal_points(at.w)
        normals = _less(at.w, self.y)
        parts = zip(self.y, normals, at.v, self.stiffness, strict=True)
        force = program.pull([(y - normal).sub_(v).mul_(k) for y, normal, v, k in parts])
        force = force if program.q is None else force - program.q
        x = at.x + self.metric.inverse(program.blocks, force, self.scale)
        v = program.blocks.points(x)
        self.reached = Iterate(x, v, [normal.add_(block) for normal, block in zip(normals, v, strict=True)])
        return self.reached

    def advance(self, n: int) -> None:
        self._prepare(n)
        self._iterate(n, self.age)

    def block_length(self) -> int:
        return SETTINGS.cycle if self.anderson else 2 * SETTINGS.cycle

    def before_block(self, n: int) -> None:
        self._prepare(n + 1)
        self.age = None if self.age is None else as_tensor(self.age, self.at.x)

    def block(self, length: int) -> None:
        for i in range(length):
            self._iterate(SETTINGS.cycle + 1 + i, None if self.age is None else self.age + i)

    def _prepare(self, n: int) -> None:
        """Restart if that is due before iteration n. In a captured run a period ends only between blocks."""
        if n >= self.ends:
            self._restart(n)
        anchored = not self.anderson and self.began >= self.first_anchored
        self.age = n - self.began if anchored else None

    def _iterate(self, n: int, age: Scalar | None) -> None:
        at = self.at
        if self.anderson:
            self.at = self._extrapolated(at) if n % SETTINGS.cycle == 0 and n > SETTINGS.cycle else self._relaxed(at)
            self.trail = [*self.trail, self.at.w] if n % SETTINGS.cycle else [self.at.w]
        elif age is None:
            self.at = at.toward(self._step(at), SETTINGS.plain_relaxation)
        else:
            self.at = at.toward(self._step(at), 2.0).toward(self.anchor, 1 / (age + 2))

    def _relaxed(self, at: Iterate) -> Iterate:
        """Take an over-relaxed step. Under an exact metric, x follows from w."""
        reached = self._step(at)
        return Iterate(reached.x, reached.v, _toward(at.w, reached.w, SETTINGS.anderson_relaxation))

    def _extrapolated(self, at: Iterate) -> Iterate:
        """Step from Anderson's point of the cycle, and undo that in the samples where it moves more
        than the last step.
        """
        assert isinstance(self.metric, ExactMetric)
        graph = self.metric.graph
        trail = [graph.pack(w) for w in self.trail]
        roots = graph.pack([W * torch.ones_like(w.real) for W, w in zip(graph.weights, at.w, strict=True)]).sqrt()
        last, w = length(roots * (trail[-1] - trail[-2]))[:, None], extrapolate(trail, roots)
        moved = self._relaxed(Iterate(at.x, at.v, graph.unpack(w)))
        shorter = length(roots * ((packed := graph.pack(moved.w)) - w))[:, None] <= last
        return Iterate(moved.x, moved.v, graph.unpack(torch.where(shorter, packed, trail[-1])))

    def _restart(self, n: int) -> None:
        at, old = self.at if self.anderson else self.reached, self.start
        new = self._estimate(*self._proximal_points(at.w))
        changes, moves = _less(new.multipliers, old.multipliers), _less(at.v, self.anchor.v)
        if self.anderson:
            moves = _less(new.points, old.points)
        if curvature := self.attempt.program.curvature:
            changes[0] = changes[0] + curvature * moves[0]
        dual, primal, size = self.metric.sizes(changes, at.x - self.anchor.x, moves, at.w)
        dual, most = dual / old.penalties, SETTINGS.most_change
        of_terms = old.penalties[:, len(self.attempt.problem.sets) :]
        if of_terms.shape[1] and not isinstance(self.metric, ExactMetric):
            for k in self.round:
                dual[:, k] /= 1 / SETTINGS.round_favour + old.penalties[:, k] / (SETTINGS.round_lead * of_terms.amax(1))
        factors = safe_divide(dual, primal, most**2).sqrt().clamp(1 / most, most)
        factors = torch.where(torch.maximum(dual, primal) > SETTINGS.least_move * epsilon(at.x) * size, factors, 1.0)
        if not (self.attempt.program.curvature or self.attempt.program.tangent):
            # Under too low a penalty, the multipliers' rounding swamps x.
            resolution = 0.3 * max(self.attempt.tolerance.rtol, 20 * epsilon(at.x)) * length(at.x * self.units)[:, None]
            factors = torch.maximum(factors, safe_divide(epsilon(at.x) * size, resolution).clamp(max=most))
        lowest, highest = self.first / SETTINGS.most_drift, self.first * SETTINGS.most_drift
        new.penalties = (old.penalties * factors).clamp(lowest, highest)
        self._begin(n, at.x, at.v, new)

    def output(self) -> Tensor:
        program, x = self.attempt.program, self.reached.x
        x = x if program.q is None or program.curvature or program.tangent else self._or_origin(x)
        return program.blocks.C[0].nearest(x) if program.blocks.C else x

    def _or_origin(self, x: Tensor) -> Tensor:
        """Set a small x to 0 once the multipliers are right there, since no relative test passes on the way to 0."""
        normals = _less(self.s, self.y)
        if not may_be_any(
            pinned := length(x) <= SETTINGS.near_origin * add_all([length(normal) for normal in normals])
        ):
            return x
        for g, normal, k in zip(self.attempt.program.blocks.sets, normals, self.k, strict=True):
            pinned = pinned if isinstance(g, Squares) else pinned & (g.prox(normal, k) == 0).flatten(1).all(1)
        self.y = [y * per_sample(~pinned, y) for y in self.y]
        self.s = [torch.where(per_sample(pinned, s), normal, s) for s, normal in zip(self.s, normals, strict=True)]
        return x * per_sample(~pinned, x)

    def multipliers(self, effort: int) -> list[Tensor] | None:
        """Return a candidate certificate. With no solution, each iteration adds the same to the multipliers."""
        program, growth = self.attempt.program, _less(self.reached.v, self.y)
        if effort:
            if not isinstance(self.metric, ExactMetric):
                return None
            graph = self.metric.graph
            growth = graph.unpack(graph.separating(program.blocks, graph.pack(growth), effort))
        return program.certificate([k * g for k, g in zip(self.stiffness, growth, strict=True)])

    def is_check(self, n: int) -> bool:
        """Tell whether to check now.

        Most of a cycle's progress comes at its end, and without one a check costs about two iterations.
        """
        if self.anderson:
            return n % SETTINGS.cycle == 0 or n == 5
        return n % (10 if n <= 40 else 20 if n <= 400 else 50) == 0

    def accepts(self, x: Tensor, feasible: Tensor) -> Tensor:
        attempt, at = self.attempt, self.reached
        if attempt.program.curvature:
            return is_nearest(attempt, at.x, at.v, self.y, self.stiffness, self.metric, feasible)
        if attempt.program.tangent:
            return is_stationary(attempt, at.v, self._estimate(self.y, self.s), self.stiffness, self.metric)
        return (
            is_least(attempt, x, self._estimate(self.y, self.s), self.units, feasible)
            if may_be_any(feasible)
            else feasible
        )

    def estimate(self) -> Estimate:
        return self._estimate(self.y, self.s)

    def keep(self, index: Tensor, batch: int) -> None:
        for name in ("metric", "units", "first", *self.carried):
            setattr(self, name, select_samples(getattr(self, name), index, batch, self.attempt.x.ndim))
