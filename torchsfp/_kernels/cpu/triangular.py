"""Compiled kernels use these to solve with and update a Cholesky factor U, of which the first k rows
and columns count.
"""

import math
from typing import Any

from torchsfp._kernels.cpu.compiler import helper, index, inlined


@inlined
def rotate(a: Any, b: Any, start: int, stop: int, cosine: float, sine: float) -> None:
    for j in range(index(start), index(stop)):
        a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]


@helper
def forward(U: Any, k: int, w: Any) -> None:
    """Overwrite w with U⁻ᵀw."""
    for i in range(k):
        if w[i] != 0:
            w[i] = factor = w[i] / U[i, i]
            for j in range(index(i + 1), index(k)):
                w[j] -= factor * U[index(i), j]


@helper
def backward(U: Any, k: int, w: Any, r: Any) -> None:
    """Overwrite r with U⁻¹w."""
    while k > 0 and w[k - 1] == 0:
        k -= 1
        r[k] = 0.0
    for i in range(k - 1, -1, -1):
        total = 0.0
        for j in range(index(i + 1), index(k)):
            total += U[index(i), j] * r[j]
        r[i] = (w[i] - total) / U[i, i]


@helper
def update(U: Any, k: int, first: int, t: Any) -> None:
    """Add ttᵀ to UᵀU, for a t that is 0 before its entry `first`. That overwrites t."""
    for i in range(first, k):
        if t[i] != 0:
            length = math.sqrt(U[i, i] * U[i, i] + t[i] * t[i])
            rotate(U[i], t, i, k, U[i, i] / length, t[i] / length)


@helper
def remove(U: Any, k: int, place: int, work: Any) -> None:
    """Remove a row and a column from UᵀU, which leaves k."""
    for j in range(place, k):
        work[j] = U[place, j + 1]
    for i in range(k):
        row, source = index(i), index(i + (i >= place))
        for j in range(index(max(i, place)), index(k)):
            U[row, j] = U[source, j + index(1)]
    update(U, k, place, work)
