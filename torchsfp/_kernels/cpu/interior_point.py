"""This is the compiled loop over samples.

It gives up on one that seems to have no optimum, for later stages to prove that.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from torchsfp._kernels.cpu.compiler import helper, index, integer, kernel
from torchsfp._kernels.cpu.ldl import Factors, Pattern, Rows, product
from torchsfp._kernels.cpu.mehrotra import Iterate, Slacks, list_slacks, start, step, update
from torchsfp._kernels.cpu.polish import Guess, examine, guess_from, is_feasible, slide, solve_face
from torchsfp._kernels.cpu.units import Sample, load, peak
from torchsfp._kernels.cpu.verdict import judge
from torchsfp.solvers.polyhedral.interior_point import EXCHANGES, FEASIBLE, OPTIMAL
from torchsfp.solvers.polyhedral.mehrotra import LEAST_RIDGE, MOST_STEPS, RIDGE_DECAY, RIDGE_GROWTH
from torchsfp.solvers.polyhedral.polish import FEW, SMALL_EXCHANGES

(FIRST_GOAL, NEXT_GOAL, LAST_GOAL), FEASIBLE_SHARE = OPTIMAL, FEASIBLE[0]
GROWN, MOST_RIDGE = 1e12, 1e8
"""It gives up once x or the multipliers are so many times the start's, or the ridges so many times their first size."""


@helper
def _note(s: Sample, v: Any, trail: Any, steps: int) -> None:
    for j in range(s.n if steps < len(trail) else 0):
        trail[steps, j] = min(max(v[j], s.lower[j]), s.upper[j]) / s.scale[j]


@partial(helper, inline="always")  # Otherwise all that it calls is optimised once more, which takes seconds.
def _iterate(s: Sample, f: Factors, b: Slacks, at: Iterate, g: Guess, size: float, limit: int, trail: Any) -> int:
    """Return the steps after which the guess is right, or 0 if it never is. `size` is 0 if there is no objective."""
    zero, steps, ridge, goal = integer(0), integer(1), 1.0, FIRST_GOAL
    first = start(s, f, b, at, size)
    for _ in range(MOST_STEPS):
        gap, worst = update(s, b, at)
        _note(s, at.v, trail, steps - 1)
        unit = min(first, peak(at.v, zero, s.n) + 1e-3 * first)
        if size == 0:
            if is_feasible(s, at, g, FEASIBLE_SHARE):
                return steps
        elif gap <= goal * first * unit and worst <= max(math.sqrt(goal), 10 * s.precision) * unit:
            guess_from(s, b, at, g)
            for exchange in range(1, min(SMALL_EXCHANGES, limit - steps) + 1):
                solve_face(s, f, g)
                _note(s, at.v, trail, steps)
                steps, changes = steps + 1, examine(s, g, size)
                if changes < 0:
                    return steps
                changes = changes or slide(s, g)
                if changes == 0 or (changes > FEW and exchange >= EXCHANGES):
                    break
            guess_from(s, b, at, g)
            if examine(s, g, size) < 0:
                return steps
            goal *= NEXT_GOAL
        grown = not max(peak(at.y, zero, len(at.y)), peak(at.v, zero, s.n)) < GROWN * first
        if grown or steps >= limit or goal < LAST_GOAL or ridge > MOST_RIDGE:
            break
        steps, sound = steps + 1, step(s, f, b, at, gap, ridge, size > 0)
        ridge = RIDGE_GROWTH * ridge if not sound else max(RIDGE_DECAY * ridge, LEAST_RIDGE) if size else ridge
    return 0


@kernel
def run(
    first: int,
    last: int,
    A: Rows,
    sizes: Rows,
    pattern: Pattern,
    scale: Any,
    bounds: Any,
    q: Any,
    curvature: Any,
    edges: Any,
    tolerance: Any,
    optimizes: bool,
    steps: Any,
    trail: Any,
    x: Any,
    v: Any,
    y: Any,
    residuals: Any,
    verdicts: Any,
) -> None:
    """Solve a range of samples, for A in balanced units and all else in the user's.

    `steps` are each sample's limit, and become its count.

    It sets x, the entries v and their multipliers y. `trail` (B, any, n) gets the x after each step. See `judge`.
    """
    (rtol, atol, precision), n, count = tolerance, x.shape[1], len(scale)
    w, u, places = np.empty((25, count)), np.empty((7, 2 * count)), np.empty((2, 2 * count), np.uint32)
    s = Sample(A, sizes, n, scale, w[0], w[1], w[2], w[3], w[4], w[5], rtol, atol, precision)
    f = Factors(pattern, np.empty(len(pattern.rows)), w[6], w[7], places[0])
    at = Iterate(w[8], w[9], w[10], w[11], w[12], w[13], w[14], w[15])
    g = Guess(np.empty(count, np.int8), w[16], w[17], w[18], w[19], w[20], w[21], w[22], w[23])
    lengths = w[24]
    for p in range(count):
        lengths[p] = scale[p]
    product(sizes, lengths)
    for i in range(first, last):
        if steps[i] == 0:
            continue
        size, unit = load(s, bounds[0, i], bounds[1, i], q[i], curvature[i])
        k = index(list_slacks(s, places[1], u[0]))
        b = Slacks(places[1][:k], u[0][:k], u[1][:k], u[2][:k], u[3][:k], u[4][:k], u[5][:k], u[6][:k])
        steps[i] = _iterate(s, f, b, at, g, size * optimizes, steps[i], trail[i])
        for j in range(n):
            g.v[j] = min(max(g.v[j], s.lower[j]), s.upper[j])
            g.terms[j] = abs(g.v[j])
        product(A, g.v)
        product(sizes, g.terms)
        for p in range(count):
            g.sides[p] *= s.soft[p] == 0
            v[i, p], y[i, p] = g.v[p] / scale[p], g.y[p] * scale[p] / unit * (g.sides[p] != 0)
            g.terms[p], g.own[p] = g.terms[p] / scale[p], lengths[p] / scale[p]
        residuals[i], verdict = judge(bounds[0, i], bounds[1, i], g.sides, g.terms, g.own, edges, tolerance, x[i], v[i])
        verdicts[i] = max(verdict, 1) if steps[i] else 0
