"""These are the steps of `solvers/polyhedral/mehrotra.py`, for a program without kinks."""

import math
from typing import Any, NamedTuple

from torchsfp._kernels.cpu.compiler import helper, index, inlined, integer
from torchsfp._kernels.cpu.ldl import Factors, Rows, add_transposed, dot, factorize, product, solve

TINY = 1e-30
"""This keeps sizes that are divided by from being 0."""
FIRMNESS = 1e11
"""An equation acts as a spring of this stiffness. A firmer one holds better, and loses more digits."""


class Tuning(NamedTuple):
    """The fields of the polyhedral `Settings` that the kernel needs."""

    most_steps: float
    to_boundary: float
    primal_regularization: float
    dual_regularization: float
    regularization_growth: float
    regularization_decay: float
    least_regularization: float
    feasible_goal: float
    reach: float
    first_gap: float
    tightening: float
    last_gap: float
    face_primal_regularization: float
    share: float
    floor: float
    exchanges: float
    small_exchanges: float
    few: float


class Sample(NamedTuple):
    """One sample of a `Polyhedron`. Its arrays have an entry for each of (x, Ax), and are 0 where that has none."""

    A: Rows
    sizes: Rows
    """This is |A|."""
    n: int
    lower: Any
    upper: Any
    cost: Any
    curvature: Any
    soft: Any
    inconsistency: Any
    face_regularization: Any
    atol: Any
    rtol: float
    precision: float
    uncertainty: float
    farthest: float
    tuning: Tuning


class Slacks(NamedTuple):
    """There is a slack t, with its multiplier z, for each finite bound of an entry that is no equation."""

    entry: Any
    side: Any
    """This is 1 for a lower bound, and -1 for an upper."""
    t: Any
    z: Any
    dt: Any
    dz: Any
    primal: Any
    """This says how far t is from the room that the entry has."""
    ratio: Any
    """This is z/t."""


class Iterate(NamedTuple):
    """An iterate's arrays have an entry for each of (x, Ax)."""

    v: Any
    """This is (x, Ax), less what the soft rows give."""
    free: Any
    """These are the equations' multipliers."""
    y: Any
    """These are all the multipliers."""
    force: Any
    """This is the dual residual."""
    stiffness: Any
    offset: Any
    dv: Any
    dy: Any
    """This is the step of the free multipliers."""


@helper
def peak(v: Any, start: int, stop: int) -> float:
    """Return the largest magnitude."""
    top = 0.0
    for p in range(index(start), index(stop)):
        top = max(top, abs(v[p]))
    return top


@helper
def list_slacks(s: Sample, entry: Any, side: Any) -> int:
    count = 0
    for p in range(len(s.lower)):
        for sign, bound in ((1.0, s.lower[p]), (-1.0, s.upper[p])):
            if abs(bound) < math.inf and s.lower[p] != s.upper[p]:
                entry[count], side[count], count = p, sign, count + 1
    return count


@inlined
def _room(s: Sample, b: Slacks, k: int, v: Any) -> float:
    p = b.entry[k]
    return v[p] - s.lower[p] if b.side[k] > 0 else s.upper[p] - v[p]


@helper
def update(s: Sample, b: Slacks, at: Iterate) -> tuple[float, float]:
    """Compute what follows from x, t, z and the free multipliers. Returns the mean of t·z, and the worst violation."""
    gap, worst = 0.0, 0.0
    for p in range(len(at.y)):
        at.y[p] = at.free[p]
    for k in range(len(b.t)):
        at.y[b.entry[k]] -= b.side[k] * b.z[k]
        gap += b.t[k] * b.z[k]
    product(s.A, at.v)
    for p in range(len(at.y)):
        at.v[p] -= s.soft[p] * at.y[p]
        at.force[p] = at.y[p] + s.cost[p] + s.curvature[p] * at.v[p]
        worst = max(worst, s.lower[p] - at.v[p], at.v[p] - s.upper[p])
    add_transposed(s.A, at.y, at.force)
    return gap / max(len(b.t), 1), worst


@helper
def start(s: Sample, f: Factors, b: Slacks, at: Iterate, least: float) -> float:
    """Find the x that best meets all bounds as equations.

    Returns how far it is from optimal, which is at least `least`.
    """
    v, dv, n, size, force = at.v, at.dv, s.n, least, 0.0
    for p in range(len(v)):
        v[p], at.free[p] = min(max(0.0, s.lower[p]), s.upper[p]), 0.0
    product(s.A, v)
    for p in range(len(v)):
        weight = 1e-6 + (1e4 if s.lower[p] == s.upper[p] else 1.0 * (s.lower[p] > -math.inf or s.upper[p] < math.inf))
        at.stiffness[p] = weight + s.curvature[p] if p < n else -1 / weight - s.soft[p]
        dv[p] = min(max(v[p], s.lower[p]), s.upper[p]) - v[p]
    factorize(f, at.stiffness)
    solve(f, dv)
    for j in range(n):
        v[j] += dv[j]
        size, force = max(size, abs(dv[j])), max(force, abs(s.cost[j] + s.curvature[j] * v[j]))
    product(s.A, v)
    for k in range(len(b.t)):
        size = max(size, -_room(s, b, k, v))
    size, force = size + TINY, max(size, force) + TINY
    for k in range(len(b.t)):
        b.t[k] = max(_room(s, b, k, v), size)
        b.z[k], b.dt[k], b.dz[k] = size * force / b.t[k], 0.0, 0.0
    return force


@helper
def _direction(s: Sample, f: Factors, b: Slacks, at: Iterate, give: float, centre: float) -> tuple[float, float, float]:
    """Compute the step that brings each t·z to the centre, less the dt·dz at hand.

    Returns its error, and the largest shares that it takes from a slack and from a multiplier.
    """
    offset, dv, dy, n, error, primal, dual = at.offset, at.dv, at.dy, s.n, 0.0, 0.0, 0.0
    for p in range(len(dv)):
        offset[p] = FIRMNESS * (at.v[p] - s.lower[p]) if s.lower[p] == s.upper[p] else 0.0
    for k in range(len(b.t)):
        b.dz[k] = (centre - b.dt[k] * b.dz[k]) / b.t[k] - b.z[k] - b.ratio[k] * b.primal[k]
    for k in range(len(b.t)):
        offset[b.entry[k]] -= b.side[k] * b.dz[k]
    for p in range(len(dv)):
        dy[p] = -at.force[p] - offset[p] if p < n else -offset[p] / at.stiffness[p]
    solve(f, dy)
    for j in range(n):
        dv[j], dy[j] = dy[j], at.stiffness[j] * dy[j] + offset[j]
    for i in range(len(dv) - n):
        # Each row's change comes from the equation in which rounding errors are not magnified.
        p = index(n + i)
        image = dot(s.A, i, dv) - (give + s.inconsistency[p] + s.soft[p]) * dy[p]
        dv[p] = (dy[p] - offset[p]) / at.stiffness[p] if at.stiffness[p] > 1 else image
        error = max(error, abs(dv[p] - image))
    for k in range(len(b.t)):
        moved = b.side[k] * dv[b.entry[k]]
        b.dt[k], b.dz[k] = moved + b.primal[k], b.dz[k] - b.ratio[k] * moved
        primal = -b.dt[k] / b.t[k] if -b.dt[k] > primal * b.t[k] else primal
        dual = -b.dz[k] / b.z[k] if -b.dz[k] > dual * b.z[k] else dual
    return error, primal, dual


@helper
def step(s: Sample, f: Factors, b: Slacks, at: Iterate, gap: float, ridge: float, optimizes: bool) -> bool:
    """Take a predictor and a corrector step. If rounding has spoilt it, nothing changes and the result is false."""
    n, give, residual, centre, error, a, c = s.n, s.tuning.dual_regularization * ridge, 0.0, 0.0, 0.0, 0.0, 0.0
    for p in range(len(at.v)):
        at.stiffness[p] = FIRMNESS if s.lower[p] == s.upper[p] else TINY
        residual = max(residual, abs(at.v[p] - s.lower[p]) if s.lower[p] == s.upper[p] else 0.0)
    for k in range(len(b.t)):
        b.primal[k], b.ratio[k], b.dt[k] = _room(s, b, k, at.v) - b.t[k], b.z[k] / b.t[k], 0.0
        at.stiffness[b.entry[k]] += b.ratio[k]
        residual = max(residual, abs(b.primal[k]))
    for p in range(len(at.v)):
        own = at.stiffness[p]
        at.offset[p] = (
            own + s.curvature[p] + s.tuning.primal_regularization * ridge
            if p < n
            else -1 / own - give - s.inconsistency[p] - s.soft[p]
        )
    factorize(f, at.offset)
    for share in (1.0, s.tuning.to_boundary):
        error, primal, dual = _direction(s, f, b, at, give, centre)
        primal, dual = (max(primal, dual), max(primal, dual)) if optimizes else (primal, dual)
        a, c, trial = share / max(primal, share), share / max(dual, share), 0.0
        for k in range(len(b.t)):
            trial += (b.t[k] + a * b.dt[k]) * (b.z[k] + c * b.dz[k])
        centre = gap * min(max(trial / (gap * len(b.t) + TINY), 1e-3), 1.0) ** 3
    rounding = 1e-12 * peak(at.v, integer(0), len(at.v)) + 1e-7 * optimizes * peak(at.dv, integer(0), n)
    if not error <= 0.5 * residual + rounding:
        return False
    for p in range(len(at.v)):
        at.v[p] += a * at.dv[p]
        at.free[p] += c * at.dy[p] if s.lower[p] == s.upper[p] else 0.0
    for k in range(len(b.t)):
        b.t[k] += a * b.dt[k]
        b.z[k] += c * b.dz[k]
    return True
