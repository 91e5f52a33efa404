"""This is the compiled loop over samples.

It gives up on one that seems to have no optimum, for later stages to prove that.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from torchsfp._kernels.cpu.compiler import helper, index, integer, kernel
from torchsfp._kernels.cpu.ldl import Factors, Pattern, Rows
from torchsfp._kernels.cpu.mehrotra import Iterate, Sample, Slacks, Tuning, list_slacks, peak, start, step, update
from torchsfp._kernels.cpu.polish import Guess, examine, guess_from, is_accurate, slide, solve_face

GROWN, MOST_RIDGE = 1e12, 1e8
"""It gives up once x or the multipliers are so many times the start's, or the ridges so many times their first size."""


@helper
def _note(s: Sample, v: Any, trail: Any, steps: int) -> None:
    for j in range(s.n if steps < len(trail) else 0):
        trail[steps, j] = v[j]


@partial(helper, inline="always")  # Otherwise all that it calls is optimised once more, which takes seconds.
def _iterate(s: Sample, f: Factors, b: Slacks, at: Iterate, g: Guess, size: float, limit: int, trail: Any) -> int:
    """Return the steps after which the guess is right, or 0 if it never is. `size` is 0 if there is no objective."""
    tuning = s.tuning
    zero, steps, ridge, goal = integer(0), integer(1), 1.0, tuning.first_gap
    first = start(s, f, b, at, size)
    for _ in range(int(tuning.most_steps)):
        gap, worst = update(s, b, at)
        _note(s, at.v, trail, steps - 1)
        reach, force = peak(at.v, zero, s.n), peak(at.y, zero, len(at.y))
        if not max(reach, force) < GROWN * first or (reach > s.farthest * first and (size > 0 or force > 10 * first)):
            break
        unit = min(first, reach + 1e-3 * first)
        if size == 0:
            if is_accurate(s, at, g, first):
                return steps
        elif gap <= goal * first * unit and worst <= max(math.sqrt(goal), 10 * s.precision) * unit:
            guess_from(s, b, at, g)
            for exchange in range(1, min(int(tuning.small_exchanges), limit - steps) + 1):
                solve_face(s, f, g)
                _note(s, at.v, trail, steps)
                steps, changes = steps + 1, examine(s, g, size)
                if changes < 0:
                    return steps
                changes = changes or slide(s, g)
                if changes == 0 or (changes > tuning.few and exchange >= tuning.exchanges):
                    break
            guess_from(s, b, at, g)
            if examine(s, g, size) < 0:
                return steps
            goal *= tuning.tightening
        if steps >= limit or goal < tuning.last_gap or ridge > MOST_RIDGE:
            break
        steps, sound = steps + 1, step(s, f, b, at, gap, ridge, size > 0)
        if not sound:
            ridge *= tuning.regularization_growth
        elif size:
            ridge = max(tuning.regularization_decay * ridge, tuning.least_regularization)
    return 0


@kernel
def run(
    first: int,
    last: int,
    A: Rows,
    sizes: Rows,
    pattern: Pattern,
    data: Any,
    scales: Any,
    accuracy: Any,
    tuning: Tuning,
    steps: Any,
    trail: Any,
    v: Any,
    y: Any,
    sides: Any,
) -> None:
    """Solve a range of samples, and set their entries v, multipliers y and `sides`. All is in balanced units.

    The `data` (B, 8, n + m) and the `accuracy` are the fields of a `Sample`, and `scales` has the size of each x.
    `steps` are each sample's limit, and become its count. `trail` (B, any, n) gets the x after each step.
    """
    (rtol, precision, uncertainty, farthest), n, count = accuracy, trail.shape[2], v.shape[1]
    w, u, places = np.empty((15, count)), np.empty((7, 2 * count)), np.empty((2, 2 * count), np.uint32)
    f = Factors(pattern, np.empty(len(pattern.rows)), w[0], w[1], places[0])
    at = Iterate(w[2], w[3], w[4], w[5], w[6], w[7], w[8], w[9])
    for i in range(first, last):
        if steps[i] == 0:
            continue
        d = data[i]
        s = Sample(
            A, sizes, n, d[0], d[1], d[2], d[3], d[4], d[5], d[6], d[7], rtol, precision, uncertainty, farthest, tuning
        )
        g = Guess(sides[i], v[i], y[i], w[10], w[11], w[12], w[13], w[14])
        k = index(list_slacks(s, places[1], u[0]))
        b = Slacks(places[1][:k], u[0][:k], u[1][:k], u[2][:k], u[3][:k], u[4][:k], u[5][:k], u[6][:k])
        steps[i] = _iterate(s, f, b, at, g, scales[i], steps[i], trail[i])
