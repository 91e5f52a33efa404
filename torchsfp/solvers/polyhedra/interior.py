"""Mehrotra's predictor–corrector interior-point method (1992), from an infeasible start, for a batch.

Each finite bound on an entry of v = (x, Ax) has a slack t > 0 and a multiplier z > 0, and each equation a free
multiplier. Newton's steps drive the residuals to 0 and the products t·z down together. Without an objective this finds
a feasible point; if there is none, the multipliers grow along a Farkas certificate.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from torchsfp.solvers.driver import Array
from torchsfp.solvers.polyhedra.dense import Values
from torchsfp.solvers.polyhedra.program import Program, beside, library, on_host

MOST_STEPS = 80
TO_BOUNDARY = 0.995
PRIMAL_RIDGE, DUAL_RIDGE = 1e-8, 1e-9
"""Proximal terms about the current iterate. They keep the equations regular, and do not move the limit."""
RIDGE_GROWTH = 10.0
TINY = 1e-30
MOST_LEAK, LEAST_REACH = 1e-12, 1e8


class End(IntEnum):
    RUNNING = 0
    REACHED = 1
    INFEASIBLE = 2
    FAILED = 3


@dataclass
class Iterate:
    """All have the batch first. Those of shape (B, 2, n + m) have the lower bounds, and then the upper."""

    x: Values
    slack: Values
    dual: Values
    free: Values
    """The multipliers of the equations, (B, n + m)."""
    size: Values
    """How far the start was from feasible, (B,): the unit of slacks and multipliers."""
    ridge: Values
    """A factor on the ridges, (B,), which grows whenever rounding spoils a step."""
    bounds: Values
    has_bound: Values
    equal: Values

    def take(self, index: Values) -> "Iterate":
        return Iterate(*(getattr(self, field.name)[index] for field in fields(self)))

    def put(self, index: Values, part: "Iterate", rows: Values) -> None:
        for name in ("x", "slack", "dual", "free", "size", "ridge"):
            getattr(self, name)[index] = getattr(part, name)[rows]

    @property
    def multipliers(self) -> Values:
        return self.dual[:, 1] - self.dual[:, 0] + self.free

    def gap(self) -> Values:
        """The mean product of slack and multiplier."""
        return (self.slack * self.dual).sum((1, 2)) / self.has_bound.sum((1, 2)).clip(1, None)


Goal = Callable[[Program, Iterate], Values]
"""Which samples have come far enough."""


class InteriorPoint:
    """The iterates of a batch, which can be taken further in some of its samples."""

    def __init__(self, program: Program) -> None:
        self.program, lower, upper, xp = program, program.lower, program.upper, library(program.lower)
        equal, limits = lower == upper, xp.stack([lower, upper], 1)
        finite, zeros = xp.isfinite(limits), xp.zeros_like(lower)
        has_bound = (finite & ~equal[:, None]) + xp.zeros_like(limits)
        x = program.inside(zeros[:, : program.n] if program.u is None else program.u)
        self.iterate = Iterate(
            x,
            1 + 0 * has_bound,
            0 * has_bound,
            zeros,
            1 + zeros[:, 0],
            1 + zeros[:, 0],
            xp.where(finite, limits, 0.0),
            has_bound,
            equal + zeros,
        )
        self.sides = beside(np.array([[1.0], [-1.0]]), lower)
        self.steps, self.end = np.zeros(len(lower), np.int64), np.full(len(lower), End.RUNNING)

    def advance(self, rows: Array, goal: Goal, limits: Array, watch: Callable[[Array], None] | None = None) -> None:
        """Step in these samples until each has reached the goal, has ended otherwise, or has `limits` steps in all."""
        with np.errstate(all="ignore"):
            for chunk in self.program.chunks(rows[self.steps[rows] < limits[rows]]):
                self._advance(chunk, goal, limits, watch)

    def _advance(self, rows: Array, goal: Goal, limits: Array, watch: Callable[[Array], None] | None) -> None:
        program, at = self.program.select(rows), self.iterate.take(beside(rows, self.sides))
        xp = library(at.x)
        while len(rows):
            new = self._step(program, at) if self.steps[rows[0]] else self._start(program, at)
            flags = [xp.isfinite(new.x.sum(1) + new.multipliers.sum(1)), goal(program, new), _separates(program, new)]
            finite, reached, infeasible = on_host(xp.stack(flags))
            self.steps[rows] += 1
            end = np.where(reached, End.REACHED, np.where(infeasible, End.INFEASIBLE, End.RUNNING))
            self.end[rows] = end = np.where(
                ~finite | ((end == End.RUNNING) & (self.steps[rows] >= MOST_STEPS)), End.FAILED, end
            )
            going = (end == End.RUNNING) & (self.steps[rows] < limits[rows])
            if watch is not None or not going.all():
                for source, chosen in ((at, ~finite), (new, finite)):
                    if chosen.any():
                        self.iterate.put(beside(rows[chosen], at.x), source, beside(np.flatnonzero(chosen), at.x))
                if watch is not None:
                    watch(rows)
                left = np.flatnonzero(going)
                rows, program, new = rows[left], program.select(left), new.take(beside(left, at.x))
            at = new

    def _start(self, program: Program, at: Iterate) -> Iterate:
        """The x that best meets all bounds as equations, with slacks as large as its worst violation."""
        xp, n = library(at.x), program.n
        v = program.points(at.x)
        miss = xp.minimum(xp.maximum(v, program.lower), program.upper) - v
        weight = (at.has_bound.sum(1) > 0) + 1e4 * at.equal + 1e-6
        x = (
            at.x
            + program.system.factor(weight[:, :n] + (program.u is not None), 1 / weight[:, n:])(0 * at.x, miss[:, n:])[
                0
            ]
        )
        room = self.sides * (program.points(x)[:, None] - at.bounds)
        size = xp.maximum(xp.amax(-room * at.has_bound, (1, 2)), xp.amax(abs(x - at.x), 1))
        force = size if program.u is None else xp.maximum(size, xp.amax(abs(x - program.u), 1))
        size = xp.where(size > 0, size, force) + TINY
        slack = xp.where(at.has_bound > 0, xp.maximum(room, size[:, None, None]), 1.0)
        dual = at.has_bound * (size * (force + TINY))[:, None, None] / slack
        return Iterate(x, slack, dual, at.free, xp.maximum(size, force), at.ridge, at.bounds, at.has_bound, at.equal)

    def _step(self, program: Program, at: Iterate) -> Iterate:
        xp, n, system, sides = library(at.x), program.n, program.system, self.sides
        t, z, multipliers, v = at.slack, at.dual, at.multipliers, program.points(at.x)
        curvature, give = (0.0, DUAL_RIDGE) if program.u is None else (1.0, 10 * system.least_dy)
        give = give * at.ridge[:, None]
        if program.soft is not None:
            v[:, n:] -= program.soft * multipliers[:, n:]
            give = give + program.soft
        room = sides * (v[:, None] - at.bounds)
        primal = (room - t) * at.has_bound
        force = _dual_residual(program, at, multipliers)
        ratio = z / t
        stiffness = ratio[:, 0] + ratio[:, 1] + at.equal / system.least_dy + TINY
        pull, stiff = at.equal * room[:, 0] / system.least_dy, stiffness[:, n:] > 1
        compliance = 1 / stiffness[:, n:]
        solve = system.factor(stiffness[:, :n] + (curvature + PRIMAL_RIDGE * at.ridge[:, None]), compliance + give)

        def direction(shift: Values) -> tuple[Values, ...]:
            """With `shift` = the wanted change of t·z over t, less ratio·primal."""
            offset = shift[:, 1] - shift[:, 0] + pull
            dx, dy = solve(-force - offset[:, :n], -offset[:, n:] * compliance)
            # Each row's change comes from the equation in which rounding errors are not magnified.
            image = system.product(dx) - give * dy
            rows = xp.where(stiff, (dy - offset[:, n:]) * compliance, image)
            dv = xp.concatenate([dx, rows], 1)
            moved = sides * dv[:, None]
            return (
                dx,
                moved * at.has_bound + primal,
                shift - ratio * moved,
                at.equal * (stiffness * dv + offset),
                rows - image,
            )

        def lengths(dt: Values, dz: Values, share: float) -> tuple[Values, Values]:
            a, b = (share / (-xp.amin(ratios, (1, 2))).clip(share, None) for ratios in (dt / t, dz / (z + TINY)))
            return (a, b) if program.u is None and program.soft is None else (xp.minimum(a, b),) * 2

        plain, gap = -z - ratio * primal, at.gap()
        _, dt, dz, _, _ = direction(plain)
        a, b = lengths(dt, dz, 1.0)
        trial = ((t + a[:, None, None] * dt) * (z + b[:, None, None] * dz)).sum((1, 2))
        centre = gap * (trial / ((t * z).sum((1, 2)) + TINY)).clip(1e-3, 1) ** 3
        dx, dt, dz, de, error = direction(plain + (centre[:, None, None] * at.has_bound - dt * dz) / t)
        a, b = (length[:, None] for length in lengths(dt, dz, TO_BOUNDARY))
        # A step must not add more to the residual, by the error of its linear solve, than it takes away.
        residual = xp.maximum(xp.amax(abs(primal), (1, 2)), xp.amax(abs(at.equal * room[:, 0]), 1))
        sound = xp.amax(abs(error), 1) <= 0.5 * residual + 1e-12 * xp.amax(abs(v), 1)
        moved = [at.x + a * dx, t + a[:, None] * dt, z + b[:, None] * dz, at.free + b * de]
        if not sound.all():
            olds = (at.x, t, z, at.free)
            moved = [
                xp.where(sound.reshape(-1, *[1] * (old.ndim - 1)), new, old)
                for new, old in zip(moved, olds, strict=True)
            ]
        ridge = xp.where(sound, at.ridge, RIDGE_GROWTH * at.ridge)
        return Iterate(*moved, at.size, ridge, at.bounds, at.has_bound, at.equal)  # type: ignore[call-arg]


def _dual_residual(program: Program, at: Iterate, multipliers: Values) -> Values:
    force = multipliers[:, : program.n] + program.system.transposed(multipliers[:, program.n :])
    if program.cost is not None:  # In the unit of the multipliers.
        return force + at.size[:, None] * program.cost
    return force if program.u is None else force + at.x - program.u


def farkas(program: Program, at: Iterate) -> Values:
    """The rows' multipliers y, and -A*y for x, scaled to a largest entry of 1."""
    xp, y = library(at.x), at.multipliers[:, program.n :]
    y = y / (xp.amax(abs(y), 1)[:, None] + TINY)
    return xp.concatenate([-program.system.transposed(y), y], 1)


def _separates(program: Program, at: Iterate) -> Values:
    """Whether the multipliers prove that there is no solution, by more than the precision of the data."""
    xp = library(at.x)
    grown = xp.amax(abs(at.multipliers), 1) > 10 * at.size
    if not grown.any():
        return grown
    y = farkas(program, at)
    bound = xp.where(y > 0, program.upper, program.lower)
    finite = xp.isfinite(bound)
    terms, leak = y * xp.where(finite, bound, 0.0), xp.amax(abs(y) * ~finite, 1)
    margin = 200 * program.precision * abs(terms).sum(1) + LEAST_REACH * leak * xp.amax(abs(at.x), 1)
    return grown & (leak <= MOST_LEAK) & (-terms.sum(1) > margin)


def feasible_within(share: float) -> Goal:
    """x, put within its bounds, meets each row within this share of the tolerance."""

    def goal(program: Program, at: Iterate) -> Values:
        xp, x = library(at.x), program.inside(at.x)
        v = program.points(x)
        return (xp.maximum(program.lower - v, v - program.upper) <= share * program.allowed(x)).all(1)

    return goal


def optimal_within(share: float) -> Goal:
    """Feasible, and with a duality gap within this share of rtol times the cost, the residuals' part in it included."""

    def goal(program: Program, at: Iterate) -> Values:
        multipliers, v = at.multipliers, program.points(at.x)
        miss = library(v).maximum(program.lower - v, v - program.upper).clip(0, None)
        errors = abs(_dual_residual(program, at, multipliers)).sum(1) * abs(at.x).mean(1) + (
            abs(multipliers) * miss
        ).sum(1)
        gap, cost = (at.slack * at.dual).sum((1, 2)) + errors, at.size * (program.cost * at.x).sum(1)
        return feasible_within(share)(program, at) & (gap <= share * program.rtol * (cost + 1e-3 * at.size**2))

    return goal


def gap_within(share: float) -> Goal:
    """The mean product of slack and multiplier, and the squared residuals, are down to this share of the start's."""

    def goal(program: Program, at: Iterate) -> Values:
        xp, v = library(at.x), program.points(at.x)
        if program.soft is not None:
            v[:, program.n :] -= program.soft * at.multipliers[:, program.n :]
        miss = xp.amax(xp.maximum(program.lower - v, v - program.upper), 1).clip(0, None)
        unit = xp.minimum(at.size, xp.amax(abs(at.x), 1) + 1e-3 * at.size)
        return (at.gap() <= share * at.size * unit) & (miss <= max(share**0.5, 10 * program.precision) * unit)

    return goal
