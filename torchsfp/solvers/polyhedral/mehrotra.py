"""This is Mehrotra's predictor–corrector interior-point method (1992), from an infeasible start, for a batch.

Each finite bound on an entry of v = (x, Ax) has a slack t > 0 and a multiplier z > 0, and each equation a free
multiplier. An entry with a kink is the difference of two more slacks, whose multipliers keep its free one within ±kink.
Newton's steps drive the residuals to 0 and the products t·z down together. Without an objective this finds a feasible
point. If there is none the multipliers grow along a Farkas certificate, and if there is no minimum x grows along a ray.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from torchsfp.solvers.polyhedral.polyhedron import NEGLIGIBLE, Polyhedron, as_kind_of, clip, on_host, peak
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.stage import Array
from torchsfp.solvers.scaling import Values, library

TINY = 1e-30
"""This keeps sizes that are divided by from being 0."""
LEAST_REACH = 1e8
"""A Farkas certificate is worth proposing if it rules out points so many times as large as x."""


class Termination(IntEnum):
    """This says why a sample's iteration has ended, if it has."""

    RUNNING = 0
    REACHED = 1
    INFEASIBLE = 2
    DIVERGING = 3
    FAILED = 4
    FAR = 5


@dataclass
class Iterate:
    """An iterate's arrays have the batch first.

    Those of shape (B, 2 or 4, n + m) have the lower bounds, the upper, and any kinks.
    """

    x: Values
    slack: Values
    dual: Values
    free: Values
    """These are the multipliers of the equations and kinks, (B, n + m)."""
    tight: Values
    """This says whether the last step took a larger share from each slack than from its multiplier (Tapia's indicator).
    """
    move: Values
    """This is the last step of x and of the rows' multipliers, (B, n + m)."""
    size: Values
    """This says how far the start was from optimal, (B,), which is the unit of slacks and multipliers."""
    ridge: Values
    """This is a factor on the ridges, (B,), which grows whenever rounding spoils a step."""
    goal: Values
    """This is the accuracy (B,) to stop at. See `reached`."""
    farthest: Values
    """The iteration pauses if x is so many times its `size`, (B,)."""
    bounds: Values
    has_slack: Values
    equal: Values

    def take(self, index: Values) -> "Iterate":
        return Iterate(*(getattr(self, field.name)[index] for field in fields(self)))

    def put(self, index: Values, part: "Iterate", rows: Values) -> None:
        for name in ("x", "slack", "dual", "free", "tight", "move", "size", "ridge"):
            getattr(self, name)[index] = getattr(part, name)[rows]

    @property
    def multipliers(self) -> Values:
        return self.dual[:, 1] - self.dual[:, 0] + self.free

    @property
    def near(self) -> Values:
        """This is x, without the lengths that it gains by drifting along directions that nothing bounds."""
        most = SETTINGS.reach * self.size[:, None]
        return clip(self.x, -most, most)

    def gap(self) -> Values:
        """Return the mean product of slack and multiplier."""
        return (self.slack * self.dual).sum((1, 2)) / self.has_slack.sum((1, 2)).clip(1, None)


class InteriorPoint:
    """This holds the iterates of a batch, which can be taken further in some of its samples."""

    def __init__(self, polyhedron: Polyhedron, goal: float) -> None:
        self.polyhedron, lower, upper, xp = polyhedron, polyhedron.lower, polyhedron.upper, library(polyhedron.lower)
        equal, limits, zeros = lower == upper, xp.stack([lower, upper], 1), xp.zeros_like(lower)
        finite, kinks = xp.isfinite(limits), [] if polyhedron.kink is None else [polyhedron.kink > 0] * 2
        has = xp.stack([finite[:, 0], finite[:, 1], *kinks], 1) * (~equal + zeros)[:, None]
        x = polyhedron.inside(-polyhedron.cost if polyhedron.definite else zeros[:, : polyhedron.n])
        numbers = zeros[:, 0] + 1, zeros[:, 0] + 1, zeros[:, 0] + goal, zeros[:, 0] + polyhedron.farthest
        bounds = xp.where(finite, limits, 0.0)
        self.iterate = Iterate(x, 1 + 0 * has, 0 * has, zeros, has < 0, 0 + zeros, *numbers, bounds, has, equal + zeros)
        self.sides = as_kind_of(np.array([[1.0], [-1.0]]), lower)
        self.steps, self.end = np.zeros(len(lower), np.int64), np.full(len(lower), Termination.RUNNING)

    @np.errstate(all="ignore")
    def advance(self, going: Array, limits: Array, on_step: Callable[[Array], None] | None = None) -> None:
        """Step in these samples until each has come to a `Termination`, or has `limits` steps in all."""
        self.end[going] = Termination.RUNNING
        for chunk in self.polyhedron.chunks(np.flatnonzero(going & (self.steps < limits))):
            self._advance(chunk, limits, on_step)

    def _advance(self, rows: Array, limits: Array, on_step: Callable[[Array], None] | None) -> None:
        P, at = self.polyhedron.select(rows), self.iterate.take(as_kind_of(rows, self.sides))
        xp = library(at.x)
        while len(rows):
            new = self._step(P, at) if self.steps[rows[0]] else self._start(P, at)
            broken = ~xp.isfinite(new.x.sum(1) + new.multipliers.sum(1))
            tests = {
                Termination.FAILED: broken,
                Termination.DIVERGING: _diverges(P, new),
                Termination.FAR: _has_grown(new) & (peak(new.x)[:, 0] > new.farthest * new.size),
                Termination.REACHED: reached(P, new, new.goal),
                Termination.INFEASIBLE: _separates(P, new),
            }
            flags = on_host(xp.stack(list(tests.values())))
            self.steps[rows] += 1
            flags[0] |= self.steps[rows] > SETTINGS.most_steps
            self.end[rows] = end = np.select(list(flags), list(tests))
            going = (end == Termination.RUNNING) & (self.steps[rows] < limits[rows])
            if on_step is not None or not going.all():
                for source, chosen in ((at, flags[0]), (new, ~flags[0])):
                    if chosen.any():
                        self.iterate.put(
                            as_kind_of(rows[chosen], at.x), source, as_kind_of(np.flatnonzero(chosen), at.x)
                        )
                if on_step is not None:
                    on_step(rows)
                left = np.flatnonzero(going)
                rows, P, new = rows[left], P.select(left), new.take(as_kind_of(left, at.x))
            at = new

    def _start(self, P: Polyhedron, at: Iterate) -> Iterate:
        """Return the x that best meets all bounds as equations, with slacks as large as its worst violation."""
        xp, n, v = library(at.x), P.n, P.points(at.x)
        weight = (at.has_slack.sum(1) > 0) + 1e4 * at.equal + 1e-6
        give = 1 / weight[:, n:] + (0 if P.soft is None else P.soft)
        x = (
            at.x
            + P.system.factor(weight[:, :n] + P.curvature, give)(0 * at.x, (clip(v, P.lower, P.upper) - v)[:, n:])[0]
        )
        v = P.points(x)
        room = self.sides * (v[:, None] - at.bounds)
        force = size = xp.maximum(xp.amax(-room * at.has_slack[:, :2], (1, 2)), peak(x - at.x)[:, 0])
        if P.cost is not None:
            force = xp.maximum(size, peak(P.cost + P.curvature * x)[:, 0])
        if P.cost is not None and not P.definite:
            size = xp.maximum(size, P.size[:, 0])
            force = xp.maximum(force, size)
        if P.kink is not None:
            room, force = xp.concatenate([room, self.sides * v[:, None]], 1), xp.maximum(force, peak(P.kink)[:, 0])
        size = xp.where(size > 0, size, force) + TINY
        slack = xp.where(at.has_slack > 0, xp.maximum(room, size[:, None, None]), 1.0)
        dual = at.has_slack * (size * (force + TINY))[:, None, None] / slack
        return replace(at, x=x, slack=slack, dual=dual, size=xp.maximum(size, force))

    def _step(self, P: Polyhedron, at: Iterate) -> Iterate:
        xp, n, system, sides = library(at.x), P.n, P.system, self.sides
        t, z, v = at.slack, at.dual, _entries(P, at)
        give = (10 * system.least_dy if P.definite else SETTINGS.dual_regularization) * at.ridge[:, None]
        give = give + (0 if P.soft is None else P.soft) + P.inconsistency
        room, ratio, has_bound = sides * (v[:, None] - at.bounds), z[:, :2] / t[:, :2], at.has_slack[:, :2]
        primal, force = (room - t[:, :2]) * has_bound, _dual_residual(P, at)
        # A free multiplier changes by `firmness` times the entry's `miss` after the step.
        firmness, miss = at.equal / system.least_dy, at.equal * room[:, 0]
        if P.kink is not None:
            kinked, yields = at.has_slack[:, 2:], at.has_slack[:, 2:] * t[:, 2:] / (z[:, 2:] + TINY)
            lack = (P.kink[:, None] - sides * at.free[:, None] - z[:, 2:]) * kinked
            firmness = firmness + kinked[:, 0] / (yields.sum(1) + system.least_dy)
            miss = miss + kinked[:, 0] * (v - t[:, 2] + t[:, 3])
        stiffness = ratio[:, 0] + ratio[:, 1] + firmness + TINY
        stiff, compliance = stiffness[:, n:] > 1, 1 / stiffness[:, n:]
        solve = system.factor(
            stiffness[:, :n] + (P.curvature + SETTINGS.primal_regularization * at.ridge[:, None]), compliance + give
        )

        def direction(change: Values) -> tuple[Values, ...]:
            """The steps of x, t, z and the free multipliers that bring this change of t·z, and their error."""
            shift, pull = change[:, :2] / t[:, :2] - ratio * primal, firmness * miss
            if P.kink is not None:
                drift = (change[:, 2:] / t[:, 2:] - lack) * yields
                pull = pull - firmness * (drift[:, 0] - drift[:, 1])
            offset = shift[:, 1] - shift[:, 0] + pull
            dx, dy = solve(-force - offset[:, :n], -offset[:, n:] * compliance)
            # Each row's change comes from the equation in which rounding errors are not magnified.
            image = system.product(dx) - give * dy
            rows = xp.where(stiff, (dy - offset[:, n:]) * compliance, image)
            dv = xp.concatenate([dx, rows], 1)
            moved, de = sides * dv[:, None], firmness * dv + pull
            if P.soft is not None:  # A very soft row would magnify the rounding of the longer way to its multiplier.
                de[:, n:] = xp.where(at.equal[:, n:] > 0, dy, de[:, n:])
            dt, dz = moved * has_bound + primal, shift - ratio * moved
            if P.kink is not None:
                moved = sides * de[:, None] * kinked
                dt, dz = xp.concatenate([dt, drift + yields * moved], 1), xp.concatenate([dz, lack - moved], 1)
            return dx, dt, dz, de, rows - image, dy

        def lengths(dt: Values, dz: Values, share: float) -> tuple[Values, Values]:
            a, b = (share / (-xp.amin(ratios, (1, 2))).clip(share, None) for ratios in (dt / t, dz / (z + TINY)))
            return (a, b) if P.cost is None and P.soft is None else (xp.minimum(a, b),) * 2

        products = t * z
        _, dt, dz, *_ = direction(-products)
        a, b = lengths(dt, dz, 1.0)
        trial = ((t + a[:, None, None] * dt) * (z + b[:, None, None] * dz)).sum((1, 2))
        centre = at.gap() * (trial / (products.sum((1, 2)) + TINY)).clip(1e-3, 1) ** 3
        dx, dt, dz, de, error, dy = direction(centre[:, None, None] * at.has_slack - dt * dz - products)
        a, b = (length[:, None] for length in lengths(dt, dz, SETTINGS.to_boundary))
        # A step must not add more to the residual, by the error of its linear solve, than it takes away.
        residual = xp.maximum(xp.amax(abs(primal), (1, 2)), peak(miss)[:, 0])
        rounding = 1e-12 * peak(v) + (0 if P.cost is None or P.definite else 1e-7 * peak(dx))
        sound = peak(error)[:, 0] <= 0.5 * residual + rounding[:, 0]
        new = {"x": at.x + a * dx, "slack": t + a[:, None] * dt, "dual": z + b[:, None] * dz, "free": at.free + b * de}
        if P.cost is not None:
            new |= {"tight": dt * z < dz * t} | ({} if P.definite else {"move": xp.concatenate([dx, dy], 1)})
        if not sound.all():
            new = {k: xp.where(sound.reshape(-1, *[1] * (a.ndim - 1)), a, getattr(at, k)) for k, a in new.items()}
        ridge = (
            at.ridge
            if P.cost is None or P.definite
            else (SETTINGS.regularization_decay * at.ridge).clip(SETTINGS.least_regularization, None)
        )
        return replace(at, ridge=xp.where(sound, ridge, SETTINGS.regularization_growth * at.ridge), **new)


def _entries(P: Polyhedron, at: Iterate) -> Values:
    """Return (x, Ax), less what the soft rows give."""
    v = P.points(at.x)
    if P.soft is not None:
        v[:, P.n :] -= P.soft * at.multipliers[:, P.n :]
    return v


def _dual_residual(P: Polyhedron, at: Iterate) -> Values:
    force = (multipliers := at.multipliers)[:, : P.n] + P.system.transposed(multipliers[:, P.n :])
    return force if P.cost is None else force + (P.cost + P.curvature * at.x)


def reached(P: Polyhedron, at: Iterate, share: Values) -> Values:
    """Tell whether each sample is at its goal.

    With no objective, x must meet each row within this share of atol + rtol × its terms.

    With one, whether the gap and the squared residuals are this share of the start's.
    """
    xp = library(at.x)
    if P.cost is None and P.soft is None:
        v, goal = P.points(P.inside(at.x)), P.atol * P.scale + P.rtol * P.terms(P.inside(at.near))
        return (xp.maximum(P.lower - v, v - P.upper) <= share[:, None] * goal).all(1)
    v, unit = _entries(P, at), xp.minimum(at.size, peak(at.x)[:, 0] + 1e-3 * at.size)
    miss, root = xp.amax(xp.maximum(P.lower - v, v - P.upper), 1), (share**0.5).clip(10 * P.precision, None)
    scale = at.size * unit
    if P.cost is None:  # The misfit may lie in rows far smaller than the largest.
        scale = xp.minimum(scale, 1e6 * (P.soft * at.multipliers[:, P.n :] ** 2).sum(1) + 1e-12 * scale)
    return (at.gap() <= share * scale) & (miss <= root * unit)


def farkas(P: Polyhedron, at: Iterate) -> Values:
    """Return the rows' multipliers y, and -A*y for x.

    With an objective, their last step is used, which leaves its part out.
    """
    y = (at.multipliers if P.cost is None or P.definite else at.move)[:, P.n :]
    return P.with_bounds(y if P.soft is None else y * (P.soft == 0))


def _has_grown(at: Iterate) -> Values:
    return peak(at.multipliers)[:, 0] > 10 * at.size


def _separates(P: Polyhedron, at: Iterate) -> Values:
    """Tell whether the multipliers are worth judging as a proof that there is no solution."""
    xp = library(at.x)
    if not (grown := _has_grown(at)).any():
        return grown
    bound = xp.where((y := farkas(P, at)) > 0, P.upper, P.lower)
    counted = xp.isfinite(bound) & (abs(y) > NEGLIGIBLE)
    terms, leak = y * xp.where(counted, bound, 0.0), peak(y * ~counted)[:, 0]
    margin = 200 * P.uncertainty.data * abs(terms).sum(1) + LEAST_REACH * leak * peak(at.x)[:, 0]
    return grown & (leak <= NEGLIGIBLE) & (-terms.sum(1) > margin)


def _diverges(P: Polyhedron, at: Iterate) -> Values:
    if P.cost is None or P.definite:
        return at.size < 0
    return (peak(dx := at.move[:, : P.n]) > min(SETTINGS.long_step, P.farthest) * P.size)[:, 0] & (
        (P.cost * dx).sum(1) < 0
    )
