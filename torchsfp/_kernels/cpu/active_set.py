"""This is the dual active-set method (Goldfarb and Idnani 1983) for the x nearest to u with lower ≤ (x, Ax) ≤ upper,
compiled.

x is always the nearest point of a *face*, on which some entries of (x, Ax) are held at a bound. Each step takes the
most violated entry, and raises its multiplier until it holds, or another's falls to 0 and that one is let go. A held
entry of x is simply left out, so the only factor is that of the held rows' inner products over the other entries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsfp._kernels.cpu.compiler import helper, index, inlined, integer, kernel, largest_above
from torchsfp._kernels.cpu.triangular import backward, forward, remove, rotate, update

FAILED, FEASIBLE, SOLVED, OVERDETERMINED, DEGENERATE = range(5)
"""`FEASIBLE` means that u is its own projection. The last two mean solved: with an equation that follows from held
inequalities, and with a bound that is tight and yet idle."""
EQUATIONS_FIRST = 1e6
"""The errors of equations count this many times over. An equation is never let go, so taking it early saves steps."""
ROUNDS, REFINEMENTS, STEPS_PER_ENTRY = 4, 6, 6
"""These bound the restarts of a sample, the refinements of a fit, and the steps for each entry.

Past them, a later stage takes over.
"""


class Accuracy(NamedTuple):
    """Shares of an entry's terms, but for the last."""

    goal: float
    """An entry may be violated by this much."""
    inconsistency: float
    """Rounding can put a row at odds with those that it depends on. The largest may then be off by this much."""
    tight: float
    """An entry this near its bound counts as tight."""
    least_pivot: float
    """A normal must keep this share of its squared length beside the held ones, to count as independent."""


class Face(NamedTuple):
    """A face is the set of entries that are held at a bound, with its factor and its work space."""

    A: Any
    spans: Any
    """This says where each row's non-zeros begin and end, as (m, 2)."""
    lengths: Any
    """These are the lengths of the n + m normals."""
    side: Any
    """Each entry has -1 here if it is held at its lower bound, 1 at its upper, and 0 if it is free."""
    rows: Any
    """These are the k held rows, in the order of U."""
    U: Any
    """UᵀU is their Gram matrix over the free entries of x."""
    w: Any
    r: Any
    d: Any
    scores: Any
    """This is work space, of lengths k, k, n and n + m."""


@inlined
def _dot(f: Face, i: int, x: Any) -> float:
    total, row = 0.0, f.A[i]
    for j in range(f.spans[i, 0], f.spans[i, 1]):
        total += row[j] * x[j]
    return total


@inlined
def _subtract(f: Face, i: int, factor: float, x: Any) -> None:
    row = f.A[i]
    for j in range(f.spans[i, 0], f.spans[i, 1]):
        x[j] -= factor * row[j]


@helper
def _terms(f: Face, p: int, x: Any) -> float:
    """Return the size of what entry p sums."""
    if p < len(x):
        return abs(x[p])
    total, row = 0.0, index(p - len(x))
    for j in range(f.spans[row, 0], f.spans[row, 1]):
        total += abs(f.A[row, j] * x[j])
    return total


@helper
def _split(f: Face, k: int, p: int, least: float, enough: float) -> float:
    """Split the normal of entry p into Σ rᵢ·(held row i) + d, and return ‖d‖² over the free entries.

    It is 0 if that is at most the share `least` of the normal's own. Above the share `enough`, r and d are not set.
    """
    n, w, d, size = len(f.d), f.w, f.d, 1.0
    if p < n:
        d.fill(0.0)
        d[p] = 1.0
        for i in range(k):
            w[i] = f.A[f.rows[i], p]
    else:
        size, row = 0.0, index(p - n)
        for j in range(n):
            d[j] = f.A[row, j] * (f.side[j] == 0)
            size += d[j] * d[j]
        for i in range(k):
            w[i] = _dot(f, f.rows[i], d)
        for j in range(n):
            d[j] = f.A[row, j]
    forward(f.U, k, w)
    pivot = size
    for i in range(k):
        pivot -= w[i] * w[i]
    if pivot <= enough * size:
        backward(f.U, k, w, f.r)
        for i in range(k):
            if f.r[i] != 0:
                _subtract(f, f.rows[i], f.r[i], d)
        pivot = 0.0
        for j in range(n):
            pivot += d[j] * d[j] * (f.side[j] == 0)
    return pivot if pivot > least * size and k < len(f.U) + (p < n) else 0.0


@helper
def _hold(f: Face, k: int, p: int, pivot: float) -> int:
    """Bring U up to date for one more held entry, which has just been split. Returns the new k."""
    length = math.sqrt(pivot)
    if p >= len(f.d):
        for i in range(k):
            f.U[i, k] = f.w[i]
        f.U[k, k], f.rows[k] = length, p - len(f.d)
        return k + 1
    f.r.fill(0.0)
    for i in range(k - 1, -1, -1):
        if f.w[i] != 0:
            longer = math.sqrt(length * length + f.w[i] * f.w[i])
            rotate(f.U[i], f.r, i, k, length / longer, -f.w[i] / longer)
            length = longer
    return k


@helper
def _let_go(f: Face, k: int, p: int) -> int:
    """Bring U up to date for one held entry less. Returns the new k."""
    if p < len(f.d):
        for i in range(k):
            f.r[i] = f.A[f.rows[i], p]
        update(f.U, k, integer(0), f.r)
        return k
    place = integer(0)
    while f.rows[place] != p - len(f.d):
        place += 1
    for i in range(place, k - 1):
        f.rows[i] = f.rows[i + 1]
    remove(f.U, k - 1, place, f.r)
    return k - 1


@helper
def _factorize(f: Face, least: float) -> int:
    """Make U afresh, and free the rows that depend on earlier ones."""
    k = integer(0)
    for p in range(len(f.d), len(f.side)):
        if f.side[p] != 0:
            pivot = _split(f, k, p, least, 1e-4)
            if pivot > 0:
                k = _hold(f, k, p, pivot)
            else:
                f.side[p] = 0
    return k


@helper
def _fit(f: Face, k: int, u: Any, lower: Any, upper: Any, x: Any, y: Any) -> bool:
    """Find the face's nearest point x and its multipliers y, by iterative refinement; and whether that
    has converged.
    """
    n, d, size = len(x), f.d, 0.0
    y.fill(0.0)
    for j in range(n):
        x[j] = u[j] if f.side[j] == 0 else upper[j] if f.side[j] > 0 else lower[j]
    for _ in range(REFINEMENTS):
        for j in range(n):
            d[j] = u[j] - x[j]
        for i in range(k):
            _subtract(f, f.rows[i], y[n + f.rows[i]], d)
        for j in range(n):
            y[j] = x[j] + d[j] * (f.side[j] == 0)
        for i in range(k):
            p = n + f.rows[i]
            f.w[i] = _dot(f, f.rows[i], y) - (upper[p] if f.side[p] > 0 else lower[p])
        forward(f.U, k, f.w)
        backward(f.U, k, f.w, f.r)
        for i in range(k):
            y[n + f.rows[i]] += f.r[i]
            _subtract(f, f.rows[i], f.r[i], d)
        change = 0.0
        for j in range(n):
            y[j], move = (0.0, d[j]) if f.side[j] == 0 else (d[j], 0.0)
            x[j] += move
            change, size = change + abs(move), size + 1e-11 * abs(x[j]) + 1e-15 * abs(u[j])
        if change <= size:
            return size < math.inf
    return False


@helper
def _release_pulling(f: Face, lower: Any, upper: Any, y: Any) -> bool:
    """Free the entries whose multipliers have the wrong sign, and return whether there were any."""
    largest, found = 0.0, False
    for p in range(len(y)):
        largest = max(largest, abs(y[p]) * f.lengths[p])
    for p in range(len(y)):
        if f.side[p] * y[p] < 0 and lower[p] < upper[p]:
            if abs(y[p]) * f.lengths[p] > 1e-15 * largest:
                f.side[p], found = 0, True
            y[p] = 0.0
    return found


@helper
def _most_violated(f: Face, u: Any, lower: Any, upper: Any, x: Any, v: Any, share: float) -> tuple[int, float]:
    """Return the worst of the entries that are off by more than `share` of their terms, or -1, and its error.

    v becomes (x, Ax).
    """
    n, scores = len(x), f.scores
    for j in range(n):
        v[j] = x[j]
    for i in range(len(f.A)):
        q = index(n + i)
        v[q] = _dot(f, i, x) if f.side[q] == 0 else upper[q] if f.side[q] > 0 else lower[q]
    for p in range(len(v)):
        scores[p] = (
            max(v[p] - upper[p], lower[p] - v[p]) / f.lengths[p] * (EQUATIONS_FIRST if lower[p] == upper[p] else 1.0)
        )
    while True:
        worst = largest_above(scores, 0.0)
        if worst < 0:
            return worst, 0.0
        error = max(v[worst] - upper[worst], lower[worst] - v[worst])
        if error > share * _terms(f, worst, x) + 1e-15 * _terms(f, worst, u):
            return worst, error
        scores[worst] = 0.0


@helper
def _largest_part(f: Face, k: int, p: int, lower: Any, upper: Any, x: Any) -> tuple[int, float]:
    """Return which of a split entry, and the held equations that it depends on, can best bear their error.

    Returns its place in U, or -1 for the entry itself, and its part of the terms.
    """
    largest, terms = integer(-1), _terms(f, p, x)
    for i in range(k if lower[p] == upper[p] else 0):
        q = len(x) + f.rows[i]
        if lower[q] == upper[q] and abs(f.r[i]) * _terms(f, q, x) > 2 * terms:
            largest, terms = i, abs(f.r[i]) * _terms(f, q, x)
    return largest, terms


@helper
def _ascend(f: Face, k: int, u: Any, lower: Any, upper: Any, x: Any, y: Any, v: Any, accuracy: Accuracy) -> int:
    """Step until no entry is violated by more than the goal, and leave (x, Ax) in v.

    Returns the new k, -1 if no step was needed, and -2 if there seems to be no solution.
    """
    n, d, r, steps = len(x), f.d, f.r, 0
    share, most, least = accuracy.goal, accuracy.inconsistency, accuracy.least_pivot
    while True:
        p, miss = _most_violated(f, u, lower, upper, x, v, share)
        if p < 0:
            return k if steps else -1
        sign, noise = 1 if v[p] > upper[p] else -1, 1e-12 * f.lengths[p]
        while f.side[p] == 0:
            steps += 1
            pivot = _split(f, k, p, least, 2.0)
            step, leaving = miss / pivot if pivot > 0 else math.inf, integer(-1)
            for j in range(n):
                if abs(y[j]) < step * (d[j] * (sign * f.side[j])) and abs(d[j]) > noise and lower[j] < upper[j]:
                    step, leaving = abs(y[j] / d[j]), j
            for i in range(k):
                q = n + f.rows[i]
                if (
                    lower[q] < upper[q]
                    and abs(y[q]) < step * (r[i] * (sign * f.side[q]))
                    and abs(r[i]) * f.lengths[q] > noise
                ):
                    step, leaving = abs(y[q] / r[i]), q
            if not step < math.inf and y[p] == 0:
                largest, terms = _largest_part(f, k, p, lower, upper, x)
                if miss <= most * terms and largest < 0:
                    share, steps = 2 * miss / terms, steps - 1
                    break
                if miss <= most * terms:
                    leaving = n + f.rows[largest]
                    step = y[leaving] / (sign * r[largest])
            if not step < math.inf or steps > STEPS_PER_ENTRY * len(v):
                return -2
            force, move = sign * step, sign * step * (pivot > 0)
            for j in range(n):
                x[j] -= move * d[j] * (f.side[j] == 0)
                y[j] -= force * d[j] * (f.side[j] != 0)
            for i in range(k):
                y[n + f.rows[i]] -= force * r[i]
            y[p], miss = y[p] + force, miss - step * pivot
            if leaving >= 0:
                k, f.side[leaving], y[leaving] = _let_go(f, k, leaving), 0, 0.0
            else:
                k, f.side[p] = _hold(f, k, p, pivot), sign
                if p < n:
                    x[p] = upper[p] if sign > 0 else lower[p]


@helper
def _needs_inequality(f: Face, k: int, p: int, lower: Any, upper: Any) -> bool:
    """Tell whether the normal of entry p is more than a combination of the held equations."""
    _split(f, k, p, 0.0, 2.0)
    n, largest = len(f.d), 0.0
    for j in range(n):
        largest = max(largest, abs(f.d[j]) * (lower[j] < upper[j]))
    for i in range(k):
        q = n + f.rows[i]
        largest = max(largest, abs(f.r[i]) * f.lengths[q] * (lower[q] < upper[q]))
    return bool(largest > 1e-6 * f.lengths[p])


@helper
def _project(f: Face, u: Any, lower: Any, upper: Any, x: Any, y: Any, v: Any, accuracy: Accuracy) -> int:
    """Project u, starting from the face that `f.side` names, or from the bounds of x that u breaks if it names none."""
    n, k, least, cold = len(x), integer(0), accuracy.least_pivot, True
    for p in range(len(v)):
        cold &= f.side[p] == 0
    for j in range(n):
        if cold or lower[j] == upper[j]:
            f.side[j] = -1 if u[j] < lower[j] or lower[j] == upper[j] else 1 if u[j] > upper[j] else 0
    fresh = True
    for attempt in range(ROUNDS):
        while True:
            k = _factorize(f, least) if fresh else k
            converged, fresh = _fit(f, k, u, lower, upper, x, y), True
            if not _release_pulling(f, lower, upper, y):
                break
        found = _ascend(f, k, u, lower, upper, x, y, v, accuracy)
        if found == -2:
            return FAILED
        if found >= 0:
            k, fresh = found, attempt > 0
        elif converged:
            break
    else:
        return FAILED
    outcome = FEASIBLE
    for p in range(len(v)):
        outcome = SOLVED if y[p] != 0 and outcome == FEASIBLE else outcome
        if lower[p] < upper[p] and outcome != DEGENERATE and y[p] == 0:
            tight = min(upper[p] - v[p], v[p] - lower[p]) <= accuracy.tight * (_terms(f, p, x) + 1e-3 * _terms(f, p, u))
            if f.side[p] != 0 or (tight and _split(f, k, p, least, 1e-4) > 0):
                outcome = DEGENERATE
    for p in range(n, len(v)):
        if lower[p] == upper[p] and f.side[p] == 0:
            outcome = OVERDETERMINED if outcome == SOLVED and _needs_inequality(f, k, p, lower, upper) else outcome
            f.side[p] = 1
    return outcome


@helper
def _measure_rows(f: Face) -> None:
    m, n = f.A.shape
    for i in range(m):
        first, end = 0, n
        while end > 0 and f.A[i, end - 1] == 0:
            end -= 1
        while first < end and f.A[i, first] == 0:
            first += 1
        f.spans[i, 0], f.spans[i, 1] = first, end
        f.lengths[n + i] = math.sqrt(_dot(f, i, f.A[i]))


@kernel
def project(
    first: int,
    last: int,
    A: Any,
    u: Any,
    bounds: Any,
    sides: Any,
    x: Any,
    y: Any,
    outcomes: Any,
    accuracy: Accuracy,
) -> None:
    """Set x (B, n), the multipliers y and the `sides` (B, n + m) in the samples whose outcome is not `FAILED` already.

    A has shape (1 or B, m, n), and the `bounds` (2, B, n + m). If there are none, x is the projection onto the
    directions of the face that `sides` names, which is the derivative.
    """
    _, m, n = A.shape
    side, measured = min(m, n), False
    spans, lengths, rows, U = (
        np.empty((m, 2), np.uint64),
        np.empty(n + m),
        np.empty(side, np.int64),
        np.empty((side, side)),
    )
    w, r, d, v = np.empty(side), np.empty(side), np.empty(n), np.empty(n + m)
    scores = np.empty(n + m)
    lengths.fill(1.0)
    for b in range(first, last):
        if outcomes[b] == FAILED:
            continue
        f = Face(A[b % len(A)], spans, lengths, sides[b], rows, U, w, r, d, scores)
        if len(A) > 1 or not measured:
            _measure_rows(f)
            measured = True
        if len(bounds):
            outcomes[b] = _project(f, u[b], bounds[0, b], bounds[1, b], x[b], y[b], v, accuracy)
        else:
            v.fill(0.0)
            _fit(f, _factorize(f, accuracy.least_pivot), u[b], v, v, x[b], y[b])


@kernel
def place(first: int, last: int, A: Any, bounds: Any, sides: Any, x: Any, found: Any, outcomes: Any, rule: Any) -> None:
    """Put x on its held bounds and within the others, as it will be returned, and measure (x, Ax).

    `found` (4, B, n + m) gets the entries, their errors, their terms and their places. The `rule` says whether to round
    to float32, and by what share of its terms an entry may miss its place before the sample has failed.
    """
    (_, m, n), (single, share) = A.shape, rule
    for b in range(first, last):
        matrix, point, lower, upper, floor = A[b % len(A)], x[b], bounds[0, b], bounds[1, b], 0.0
        for j in range(n):
            floor += 1e-3 * abs(point[j]) / n
        for p in range(n + m):
            value, terms, length = (point[p], abs(point[p]), 1.0) if p < n else (0.0, 0.0, 0.0)
            if p >= n:
                row = matrix[p - n]
                for j in range(n):
                    value, terms = value + row[j] * point[j], terms + abs(row[j] * point[j])
                    length += abs(row[j])
            nearest, side = min(max(value, lower[p]), upper[p]), sides[b, p]
            found[3, b, p] = held = nearest if side == 0 else upper[p] if side > 0 else lower[p]
            if not (abs(value - held) <= share * (terms + floor * length) and lower[p] <= upper[p]):
                outcomes[b] = FAILED
            if p < n:
                point[p], value, nearest = np.float32(held) if single else held, held, held
            found[0, b, p], found[1, b, p], found[2, b, p] = value, abs(value - nearest), terms
