"""A compiled kernel judges its own x by this, in the user's units."""

import math
from typing import Any

import numpy as np

from torchsfp._kernels.cpu.compiler import helper
from torchsfp.solvers.run.entries import NOISE, ZERO_FLOOR


@helper
def judge(
    lower: Any, upper: Any, sides: Any, terms: Any, lengths: Any, edges: Any, tolerance: Any, x: Any, v: Any
) -> tuple[float, int]:
    """Return the residual and a verdict. v is (x, Ax), and becomes the nearest feasible entries, which x is set from.

    The verdict is 0 if a held entry is not at its bound. It is 2 if x is surely within `Tolerance`, which allows more
    than is allowed here, and else 1. `terms` are (|x|, |A||x|), and are overwritten; `lengths` are those of x = 1. Each
    set is a box on the entries between a pair of `edges`. `tolerance` is rtol, atol or -1 for the default, and the
    rounding of the user's dtype.
    """
    (rtol, atol, rounding), n, errors = tolerance, len(x), terms
    mean, verdict, residual = 0.0, 2, 0.0
    for j in range(n):
        mean += terms[j] / n
    for p in range(len(v)):
        value, typical = v[p], lengths[p] * mean
        nearest = min(max(value, lower[p]), upper[p])
        v[p] = nearest if sides[p] == 0 else upper[p] if sides[p] > 0 else lower[p]
        if not (abs(value - v[p]) <= (rtol + rounding) * (terms[p] + 1e-3 * typical) and lower[p] <= upper[p]):
            verdict = 0
        if p < n:
            x[p] = np.float32(v[p]) if rounding > 1e-10 else v[p]
        own = ZERO_FLOOR * typical if lower[p] == upper[p] else min(ZERO_FLOOR * typical, upper[p] - lower[p])
        own = own if abs(nearest) <= NOISE * typical else abs(nearest)  # At most `own_scale`.
        allowed, errors[p] = rtol * terms[p] + (atol if atol >= 0 else rtol * own), abs(value - nearest) * (p >= n)
        verdict = min(verdict, 1) if errors[p] > 0.5 * allowed else verdict
    for start, end in edges:
        distance, size, scale = 0.0, 0.0, 0.0
        for p in range(start, end):
            distance, size = distance + errors[p] ** 2, size + v[p] ** 2
            scale += min(max(0.0, lower[p]), upper[p]) ** 2
        residual = max(residual, math.sqrt(distance))
        allowed = rtol * math.sqrt(size) + (atol if atol >= 0 else rtol * math.sqrt(scale))
        verdict = verdict if math.sqrt(distance) <= 0.5 * allowed < math.inf else min(verdict, 1)
    return residual, verdict
