"""This is the lasso's homotopy (Osborne, Presnell and Turlach 2000), compiled.

It finds the least ℓ1 norm within a misfit.

The minimiser of λ‖x‖₁ + ½‖Ax - b‖² is piecewise linear in λ. It is followed from x = 0, one change of the support at a
time, until its misfit has fallen to the radius.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsfp._kernels.cpu.compiler import helper, inlined, integer, kernel, largest_above
from torchsfp._kernels.cpu.triangular import backward, forward, remove

STEPS_PER_ENTRY = 4
"""A path is given up after this many steps for each entry that its support may have."""
LEAST_PIVOT = 1e-6
"""A column must keep this share of its squared length to count as independent of the support's."""


class Path(NamedTuple):
    """A path holds the lasso's solution at the current λ, with its factor and its work space."""

    columns: Any
    gram: Any
    known: Any
    """This says which rows of the Gram matrix have been computed."""
    support: Any
    values: Any
    """These are the values of x on its support, which has k entries."""
    signs: Any
    """These are the signs of all n entries."""
    U: Any
    """This is the Cholesky factor of the support's Gram matrix."""
    w: Any
    d: Any
    """This is U⁻ᵀ times the signs, and then U⁻¹w, which says how fast the values grow as λ falls."""
    c: Any
    rates: Any
    """This is A*(b - Ax), and how fast it falls with λ."""
    speeds: Any
    factors: Any


@inlined
def _dot(a: Any, b: Any) -> Any:
    total = a.dtype.type(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@helper
def _enter(p: Path, k: int, j: int) -> bool:
    """Add entry j to the support, unless that is full or its column depends on the others."""
    row, sign = p.gram[j], math.copysign(1.0, p.c[j])
    for other in range(0 if p.known[j] else len(row)):
        row[other] = _dot(p.columns[j], p.columns[other])
    p.known[j] = True
    for i in range(k):
        p.d[i] = row[p.support[i]]
    forward(p.U, k, p.d)
    pivot, rest = row[j] - _dot(p.d[:k], p.d[:k]), sign - _dot(p.d[:k], p.w[:k])
    if k == len(p.U) or not pivot > LEAST_PIVOT * row[j]:
        return False
    for i in range(k):
        p.U[i, k] = p.d[i]
    p.U[k, k], p.w[k], p.support[k], p.values[k], p.signs[j] = math.sqrt(pivot), rest / math.sqrt(pivot), j, 0.0, sign
    return True


@helper
def _leave(p: Path, k: int, place: int) -> None:
    """Take an entry out of the support, which leaves k."""
    p.signs[p.support[place]] = 0
    remove(p.U, k, place, p.w)
    for i in range(k):
        p.support[i], p.values[i] = p.support[i + (i >= place)], p.values[i + (i >= place)]
        p.w[i] = p.signs[p.support[i]]
    forward(p.U, k, p.w)


@helper
def _next_entry(p: Path, k: int, level: float, step: float, barred: int) -> tuple[float, int]:
    """Return the entry whose correlation reaches λ first, if one does within this step, and the step to there."""
    rates, factors, kind = p.rates, p.factors, p.rates.dtype.type
    rates.fill(0)
    for i in range(k + 3):
        factors[i] = p.d[i] if i < k else 0.0
    for i in range(0, k, 4):  # Four rows at a time, so that the sum is read and written less often.
        q, r = p.gram[p.support[i]], p.gram[p.support[min(i + 1, k - 1)]]
        s, t = p.gram[p.support[min(i + 2, k - 1)]], p.gram[p.support[min(i + 3, k - 1)]]
        fq, fr, fs, ft = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(len(rates)):
            rates[j] += fq * q[j] + fr * r[j] + fs * s[j] + ft * t[j]
    one, top, least = kind(1), kind(level), kind(1e-9 * level)
    for j in range(len(rates)):
        up, down = (one - rates[j]) / max(top - p.c[j], least), (one + rates[j]) / max(top + p.c[j], least)
        p.speeds[j] = max(up, down) * (one - abs(p.signs[j]))
    if barred >= 0:
        p.speeds[barred] = 0
    entering = largest_above(p.speeds, 1 / step)
    return (step if entering < 0 else 1 / p.speeds[entering]), entering


@helper
def _last_step(p: Path, k: int, level: float, excess: float) -> float:
    """Return the step that takes the `excess`. From λ to λ', the squared misfit falls by ‖w‖²(λ² - λ'²)."""
    return level - math.sqrt(max(level * level - excess / _dot(p.w[:k], p.w[:k]), 0.0))


@helper
def _polish(p: Path, k: int, level: float, b: Any, radius: float, misfit: Any, work: Any) -> float:
    """Undo the rounding of the Gram matrix, from the true misfit. Returns λ."""
    for attempt in range(2):
        for j in range(len(b)):
            misfit[j] = b[j]
        for i in range(k):
            column, value = p.columns[p.support[i]], p.values[i]
            for j in range(len(b)):
                misfit[j] -= value * column[j]
        if attempt == 0:
            for i in range(k):
                work[i] = _dot(misfit, p.columns[p.support[i]]) - level * p.signs[p.support[i]]
            forward(p.U, k, work)
            backward(p.U, k, work, work)
            for i in range(k):
                p.values[i] += work[i]
    backward(p.U, k, p.w, p.d)
    step = _last_step(p, k, level, _dot(misfit, misfit) - radius * radius)
    for i in range(k):
        p.values[i] += step * p.d[i]
    return level - step


@kernel
def follow(
    first: int, last: int, columns: Any, gram: Any, known: Any, most: int, data: Any, x: Any, levels: Any
) -> None:
    """Set x (B, n), which starts as zeros, and its λ in `levels`. The `data` is b, A*b and the radii.

    A support has up to `most` entries. Threads must be given all of the `gram` as `known`.
    """
    (n, m), (targets, pulled, radii) = columns.shape, data
    short, long = np.empty((4, most)), np.empty((4, n), gram.dtype)
    support, U, factors = np.empty(most, np.int64), np.empty((most, most)), np.empty(most + 3, gram.dtype)
    p = Path(
        columns, gram, known, support, short[0], long[0], U, short[1], short[2], long[1], long[2], long[3], factors
    )
    misfit = np.empty(m)
    for b in range(first, last):
        k, level, entering, left = integer(0), 0.0, integer(-1), integer(-1)
        for j in range(n):
            p.c[j], p.signs[j] = pulled[b, j], 0
            if abs(p.c[j]) > level:
                level, entering = abs(p.c[j]), j
        excess = np.float64(_dot(targets[b], targets[b]) - radii[b] ** 2)
        for _ in range(STEPS_PER_ENTRY * most if excess > 0 else 0):
            if entering >= 0 and _enter(p, k, entering):
                k += 1
            elif left < 0:
                break
            backward(U, k, p.w, p.d)
            step, entering = _next_entry(p, k, level, _last_step(p, k, level, excess), left)
            place, left = integer(-1), -1
            for i in range(k):
                if (p.values[i] + step * p.d[i]) * p.values[i] < 0:
                    step, entering, place = -p.values[i] / p.d[i], -1, i
            rounded = gram.dtype.type(step)
            for j in range(n):
                p.c[j] -= rounded * p.rates[j]
            for i in range(k):
                p.values[i] += step * p.d[i]
            excess, level = excess - _dot(p.w[:k], p.w[:k]) * step * (2 * level - step), level - step
            if place >= 0:
                left, k = support[place], k - 1
                _leave(p, k, place)
        levels[b] = _polish(p, k, level, targets[b], radii[b], misfit, short[3]) if k else level
        for i in range(k):
            x[b, support[i]] = p.values[i]
