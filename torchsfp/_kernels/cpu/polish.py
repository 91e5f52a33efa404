"""These are the exchanges and the tests of `solvers/polyhedral/polish.py`, for a program without kinks."""

import math
from typing import Any, NamedTuple

from torchsfp._kernels.cpu.compiler import helper, inlined, integer
from torchsfp._kernels.cpu.ldl import Factors, add_transposed, factorize, product, solve
from torchsfp._kernels.cpu.mehrotra import Iterate, Sample, Slacks, peak

RIGID = 1e30
"""This stiffness holds an entry in its place."""
REFINEMENTS = 5
"""A face's solution is refined this many times, each of which costs a solve and removes more of the ridge's bias."""


class Guess(NamedTuple):
    """A guess has arrays with an entry for each of (x, Ax). The last four are work space."""

    sides: Any
    """This is -1 where it is held at its lower bound or is an equation, 1 at its upper, and 0 if it is free."""
    v: Any
    y: Any
    drift: Any
    """This is the last correction of x."""
    terms: Any
    wanted: Any
    forces: Any
    own: Any


@inlined
def _place(s: Sample, g: Guess, p: int) -> float:
    return float(s.upper[p] if g.sides[p] > 0 else s.lower[p])


@inlined
def _permitted(s: Sample, g: Guess, p: int, multiplier: float) -> float:
    """Return the nearest multiplier that the entry may have at its place."""
    return multiplier if s.lower[p] == s.upper[p] or g.sides[p] * multiplier > 0 else 0.0


@helper
def guess_from(s: Sample, b: Slacks, at: Iterate, g: Guess) -> None:
    """Guess that a bound is held if the last step took a larger share from its slack than from its multiplier."""
    for p in range(len(g.v)):
        g.sides[p], g.v[p], g.y[p] = -1 * (s.lower[p] == s.upper[p]), at.v[p], at.y[p]
    for k in range(len(b.t)):
        p = b.entry[k]
        if b.dt[k] * b.ratio[k] < b.dz[k] and (g.sides[p] == 0 or at.y[p] > 0):
            g.sides[p] = -b.side[k]


@helper
def solve_face(s: Sample, f: Factors, g: Guess) -> None:
    """Find the x of least cost whose held entries are at their bounds, and the rows' multipliers."""
    n, change = s.n, g.wanted
    for p in range(len(g.v)):
        held = g.sides[p] != 0
        change[p] = (
            s.curvature[p] + s.tuning.face_primal_regularization + RIGID * held
            if p < n
            else -s.face_regularization[p] - s.soft[p] - RIGID * (not held)
        )
        g.v[p], g.y[p] = _place(s, g, p) if held else g.v[p], g.y[p] * held
    factorize(f, change)
    for _ in range(REFINEMENTS):
        product(s.A, g.v)
        for j in range(n):
            change[j] = s.cost[j] + s.curvature[j] * g.v[j]
        add_transposed(s.A, g.y, change)
        for p in range(len(g.v)):
            if p < n:
                change[p] = -change[p] if g.sides[p] == 0 and abs(change[p]) > 1e-14 * abs(s.cost[p]) else 0.0
            else:
                change[p] = _place(s, g, p) - g.v[p] + s.soft[p] * g.y[p] if g.sides[p] else 0.0
        solve(f, change)
        for p in range(len(g.v)):
            g.drift[p] = change[p] * (p < n and g.sides[p] == 0)
            g.v[p] += g.drift[p]
            g.y[p] += change[p] * (p >= n and g.sides[p] != 0)


@helper
def slide(s: Sample, g: Guess) -> int:
    """Where the cost falls along the face, x drifts. Follow that to the first bounds, hold them, and count them."""
    product(s.A, g.drift)
    least, length, steps, count = 1e-6 * peak(g.drift, integer(0), len(g.v)), math.inf, g.wanted, 0
    for p in range(len(g.v)):
        room = (s.upper[p] if g.drift[p] > 0 else s.lower[p]) - g.v[p]
        steps[p] = abs(room / g.drift[p]) if g.sides[p] == 0 and abs(g.drift[p]) > least else math.inf
        length = min(length, steps[p])
    for p in range(len(g.v) if length < math.inf else 0):
        g.v[p] += length * g.drift[p]
        if steps[p] <= (1 + 1e-6) * length:
            g.sides[p], count = 1 if g.drift[p] > 0 else -1, count + 1
    return count


@helper
def _measure(s: Sample, g: Guess, most: float) -> None:
    """Set (x, Ax), and the size of each entry's terms for an x that is cut off at `most`."""
    mean = 0.0
    for j in range(s.n):
        mean += min(abs(g.v[j]), most) / s.n
    for j in range(s.n):
        g.terms[j] = min(abs(g.v[j]), most) + s.tuning.floor * mean
    product(s.sizes, g.terms)
    product(s.A, g.v)


@helper
def is_accurate(s: Sample, at: Iterate, g: Guess, size: float) -> bool:
    """Tell whether the iterate's x, once within its bounds, is at the goal of a run with no objective."""
    for p in range(len(g.v)):
        g.v[p], g.y[p], g.sides[p] = min(max(at.v[p], s.lower[p]), s.upper[p]), 0.0, 0
    _measure(s, g, s.tuning.reach * size)
    for p in range(len(g.v)):
        goal = s.tuning.feasible_goal * (s.atol[p] + s.rtol * g.terms[p])
        if not max(s.lower[p] - g.v[p], g.v[p] - s.upper[p]) <= goal:
            return False
    return True


@helper
def _objective_scales(s: Sample, g: Guess) -> tuple[float, float]:
    """Set `own`, the size of the objective's force on each entry of x. Returns that of its value, and a floor."""
    nothing, linear, value, floor, count, total = (
        max(s.tuning.floor * s.rtol, 10 * s.precision) ** 2,
        0.0,
        0.0,
        0.0,
        0,
        1e-300,
    )
    for p in range(len(g.v)):
        bend = g.terms[p] / s.soft[p] if s.soft[p] > 0 else s.curvature[p] * g.terms[p]
        linear, value = linear + s.cost[p] * g.v[p], value + s.curvature[p] * g.v[p] ** 2 + s.soft[p] * g.y[p] ** 2
        floor += (s.tuning.floor * s.tuning.share * s.rtol * abs(s.cost[p]) + nothing * bend) * g.terms[p]
        g.own[p] = bend + abs(s.cost[p]) if p < s.n else s.tuning.floor * bend
    add_transposed(s.sizes, g.own, g.own)
    for j in range(s.n):
        count, total = count + (g.own[j] > 0), total + (1 / g.own[j] if g.own[j] > 0 else 0.0)
    for j in range(s.n):  # An entry that costs nothing is measured against the harmonic mean of the others.
        g.own[j] = g.own[j] if g.own[j] > 0 else count / total
    return value + abs(linear), floor


@helper
def examine(s: Sample, g: Guess, size: float) -> int:
    """Return -1 if the guess is optimal. Otherwise set its sides to those to try next, and return how many changed."""
    n, share, rounding, largest = s.n, s.tuning.share * s.rtol, 1e-15 * size, peak(g.y, s.n, len(g.y))
    for j in range(n):
        g.v[j] = _place(s, g, j) if g.sides[j] else g.v[j] * (abs(g.v[j]) > 0.1 * rounding)
    for p in range(len(g.v)):
        g.wanted[p] = s.cost[p] + s.curvature[p] * g.v[p] if p < n else g.y[p]
        g.y[p] = _permitted(s, g, p, g.y[p])
        g.forces[p] = abs(g.y[p]) * (p >= n)
    add_transposed(s.A, g.y, g.wanted)
    add_transposed(s.sizes, g.forces, g.forces)
    _measure(s, g, math.inf)
    value, floor = _objective_scales(s, g)
    right, changes, gap, tilt, slack, linear = True, 0, 0.0, 0.0, 0.0, False
    for p in range(len(g.v)):
        wanted, v, side = -g.wanted[p] if p < n else g.wanted[p], g.v[p] - s.soft[p] * g.y[p], g.sides[p]
        g.y[p], noise = _permitted(s, g, p, wanted), 1e-14 * (abs(s.cost[p]) + g.forces[p])
        miss = v - (_place(s, g, p) if side else min(max(v, s.lower[p]), s.upper[p]))
        apart = not abs(miss) <= (5 * max(share, s.uncertainty) if side else share) * g.terms[p] + 5 * rounding
        pulled = not abs(wanted - g.y[p]) <= (share * (g.own[p] + g.forces[p]) + noise if p < n else 1e-14 * largest)
        gap += abs(g.y[p]) * max(abs(miss) - (1e-15 + s.uncertainty) * g.terms[p], 0.0)
        if p < n:
            tilt, slack, linear = tilt + (wanted - g.y[p]) * v, slack + noise * abs(v), linear or s.cost[p] != 0
        right = right and not (apart or (pulled and p < n))
        g.wanted[p] = side * (not pulled) if side else math.copysign(1.0 * apart, miss)
        changes += g.wanted[p] != side
    gap = gap + abs(tilt) if linear else min(gap + abs(tilt), value)  # With no linear part, the minimum is at least 0.
    if right and gap <= 5 * (share * value + floor) + slack:
        return -1
    for p in range(len(g.v)):
        g.sides[p] = g.wanted[p]
    return changes
