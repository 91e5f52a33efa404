"""This module holds one sample's program in balanced units, as `Polyhedron` has it for a batch."""

import math
from typing import Any, NamedTuple

from torchsfp._kernels.cpu.compiler import helper, index, inlined, integer, kernel
from torchsfp._kernels.cpu.ldl import Rows, add_transposed, product
from torchsfp.sets.boxes import MISSING
from torchsfp.solvers.polyhedral.polyhedron import DOUBT, NEGLIGIBLE
from torchsfp.solvers.run.entries import NOISE


class Sample(NamedTuple):
    """A sample's arrays have an entry for each of (x, Ax), which is the user's times `scale`."""

    A: Rows
    sizes: Rows
    """This is |A|."""
    n: int
    scale: Any
    lower: Any
    upper: Any
    cost: Any
    curvature: Any
    """Like the cost, it is 0 in the rows."""
    soft: Any
    """It is 0 for x."""
    doubt: Any
    rtol: float
    atol: float
    """This is -1 for the default."""
    precision: float
    """This is the precision of the user's data."""


@inlined
def reciprocal(value: float) -> float:
    return 1 / value if value else 1.0


@helper
def peak(v: Any, start: int, stop: int) -> float:
    """Return the largest magnitude."""
    top = 0.0
    for p in range(index(start), index(stop)):
        top = max(top, abs(v[p]))
    return top


@kernel
def balance(first: int, last: int, A: Rows, sweeps: int, geometric: int, scale: Any, spare: Any, work: Any) -> None:
    """Scale A in place as `polyhedron.balance` does. `spare` is as long as its values, and `work` (3, n + m) is 0."""
    m, M, sums, logs, counts = len(A.pointers) - 1, Rows(A.pointers, A.columns, spare), work[0], work[1], work[2]
    n = len(scale) - m
    for i in range(m if geometric else 0):
        length = 0.0
        for e in range(A.pointers[i], A.pointers[i + 1]):
            length += A.values[e] ** 2
        for e in range(A.pointers[i], A.pointers[i + 1]):
            spare[e] = A.values[e] ** 2 > NEGLIGIBLE**2 * length
            log = math.log(A.values[e] ** 2) if spare[e] else 0.0
            for p in (n + i, A.columns[e] + 0):
                logs[p], counts[p] = logs[p] + log, counts[p] + spare[e]
    for _ in range(geometric):
        product(M, sums)
        for p in range(len(scale)):
            sums[p] = (logs[p] + sums[p]) * reciprocal(counts[p]) if p >= n else -logs[p]
        add_transposed(M, sums, sums)
        for j in range(n):
            sums[j] *= reciprocal(counts[j])
    for j in range(n):
        scale[j] = math.exp(sums[j])
    for e in range(len(spare)):
        spare[e] = A.values[e] ** 2
    for sweep in range(sweeps + 1):
        product(M, scale)
        for p in range(len(scale)):
            scale[p], sums[p] = reciprocal(scale[p]) if p >= n else scale[p], 0.0
        add_transposed(M, scale, sums)
        mean = 0.0
        for j in range(n):
            mean += scale[j] * sums[j] / n
        for j in range(n if sweep < sweeps else 0):
            scale[j] *= math.sqrt(reciprocal(scale[j] * sums[j] * reciprocal(mean)))
    for p in range(len(scale)):
        scale[p] = math.sqrt(1 / scale[p] if p < n else scale[p])
    for i in range(m):
        for e in range(A.pointers[i], A.pointers[i + 1]):
            A.values[e] *= scale[n + i] / scale[A.columns[e]]


@helper
def _typical(a: Any, b: Any, floor: float) -> float:
    """Return the geometric mean of the finite magnitudes above the floor in both, or 0 if there are none."""
    total, count = 0.0, 0
    for p in range(len(a)):
        for value in (abs(a[p]), abs(b[p])):
            if floor < value < math.inf:
                total, count = total + math.log(value), count + 1
    return math.exp(total / count) if count else 0.0


@helper
def load(s: Sample, lower: Any, upper: Any, q: Any, curvature: Any) -> tuple[float, float]:
    """Take the user's data. Returns about the size of x, and the unit that makes the multipliers as large."""
    largest, size, pulled = 0.0, 0.0, False
    for p in range(len(lower)):
        s.lower[p] = -math.inf if lower[p] <= -MISSING else lower[p] * s.scale[p]
        s.upper[p] = math.inf if upper[p] >= MISSING else upper[p] * s.scale[p]
        s.cost[p], s.curvature[p] = q[p] / s.scale[p] if p < s.n else 0.0, curvature[p] / s.scale[p] ** 2
        size, pulled, s.soft[p] = max(size, s.lower[p], -s.upper[p]), pulled or s.cost[p] != 0, 0.0
        for bound in (abs(s.lower[p]), abs(s.upper[p])):
            largest = max(largest, bound) if bound < math.inf else largest
        s.doubt[p] = abs(s.lower[p]) if s.lower[p] == s.upper[p] else 0.0
    factor = DOUBT * s.precision * reciprocal(peak(s.doubt, integer(0), len(lower)))
    noise = NOISE * min(largest, 1.0)
    slope, bend, bound = (
        _typical(s.cost, s.soft, 0.0),
        _typical(s.curvature, s.soft, 0.0),
        _typical(s.lower, s.upper, noise),
    )
    rest = slope / bend if slope * bend > 0 else math.inf  # Where the objective alone is least.
    inside = math.sqrt(min(rest, bound) * bound) if bound > 0 else rest
    size = size if size > noise * pulled else inside if inside < math.inf else 1.0
    unit = reciprocal(slope / size + bend)
    for p in range(len(lower)):
        s.cost[p], s.curvature[p], s.doubt[p] = unit * s.cost[p], unit * s.curvature[p], factor * s.doubt[p]
        if p >= s.n and s.curvature[p] != 0:
            s.soft[p], s.curvature[p], s.lower[p], s.upper[p] = 1 / s.curvature[p], 0.0, 0.0, 0.0
    return size, unit
