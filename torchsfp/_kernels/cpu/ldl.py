"""This module multiplies by A, and finds the LDLᵀ factors of the quasi-definite matrix with A off its diagonal, row by
row (Davis 2005).
"""

from typing import Any, NamedTuple

import numpy as np

from torchsfp._kernels.cpu.compiler import helper, index, inlined, kernel


class Rows(NamedTuple):
    """This is a sparse matrix. The indices are unsigned, which spares a test of each."""

    pointers: Any
    columns: Any
    values: Any


class Pattern(NamedTuple):
    """A pattern says where the non-zeros lie, in the order of elimination and without diagonals."""

    order: Any
    """This names the entry of (x, Ax) at each place."""
    triangle: Rows
    """This is the matrix's lower triangle."""
    row_pointers: Any
    columns: Any
    """These are the columns of L, with each row's in an order in which they can be computed."""
    column_pointers: Any
    rows: Any


class Factors(NamedTuple):
    """These are the numbers of an LDLᵀ factorisation, on its pattern."""

    pattern: Pattern
    values: Any
    """These are L's values, by columns."""
    reciprocals: Any
    """These are the reciprocals of D."""
    work: Any
    ends: Any


@kernel
def _permute(first: int, last: int, A: Rows, order: Any, triangle: Rows, parents: Any, counts: Any, work: Any) -> None:
    """Fill the triangle, the elimination tree, and the `counts` of L's rows and columns. All start at 0."""
    n, place, ends = len(order) - len(A.pointers) + 1, work[0], work[1]
    for k in range(len(order)):
        place[order[k]] = k
    for placing in range(2):
        for i in range(len(A.pointers) - 1):
            for e in range(A.pointers[i], A.pointers[i + 1]):
                a, b = place[n + i], place[A.columns[e]]
                if placing:
                    triangle.columns[ends[max(a, b)]], triangle.values[ends[max(a, b)]] = min(a, b), A.values[e]
                ends[max(a, b)] += 1
        for k in range(len(order) * (1 - placing)):
            triangle.pointers[k + 1], ends[k] = triangle.pointers[k] + ends[k], triangle.pointers[k]
    seen = place
    for k in range(len(order)):
        parents[k] = seen[k] = k
        for e in range(triangle.pointers[k], triangle.pointers[k + 1]):
            j = triangle.columns[e]
            while seen[j] != k:
                parents[j], seen[j] = k if parents[j] == j else parents[j], k
                counts[0, k], counts[1, j], j = counts[0, k] + 1, counts[1, j] + 1, parents[j]


@kernel
def _fill(first: int, last: int, p: Pattern, parents: Any, work: Any) -> None:
    """Set L's columns and rows. Each path up the tree goes before those found earlier, which it leads into."""
    seen, ends = work[0], work[1]
    for k in range(len(parents)):
        seen[k], ends[k], start, top = k, p.column_pointers[k], p.row_pointers[k] + 0, p.row_pointers[k + 1] + 0
        for e in range(p.triangle.pointers[k], p.triangle.pointers[k + 1]):
            j, length = p.triangle.columns[e], 0
            while seen[j] != k:
                p.columns[start + length], p.rows[ends[j]], seen[j] = j, k, k
                ends[j], length, j = ends[j] + 1, length + 1, parents[j]
            for i in range(length - 1, -1, -1):
                top -= 1
                p.columns[top] = p.columns[start + i]


def analyse(A: Rows, order: Any) -> Pattern:
    """Return the pattern of the factors, for this order of elimination."""
    work, counts = np.zeros((4, len(order) + 1), np.uint32), np.zeros((2, len(order) + 1), np.int64)
    triangle, parents = Rows(work[0], np.empty_like(A.columns), np.empty_like(A.values)), work[1, 1:]
    _permute(1, 0, A, order, triangle, parents, counts[:, 1:], work[2:])
    starts = counts.cumsum(1)
    indices = np.empty((2, starts[0, -1]), np.uint32)
    pattern = Pattern(order, triangle, starts[0], indices[0], starts[1], indices[1])
    _fill(1, 0, pattern, parents, work[2:])
    return pattern


@helper
def factorize(f: Factors, diagonal: Any) -> None:
    """Factorise with this diagonal. An entry whose pivot rounding has left at 0 is left out of the solves."""
    p, L, work, ends = f.pattern, f.values, f.work, f.ends
    for k in range(len(work)):
        work[k], ends[k] = 0.0, p.column_pointers[k]
    for k in range(len(work)):
        pivot = diagonal[p.order[k]]
        for e in range(p.triangle.pointers[k], p.triangle.pointers[k + 1]):
            work[p.triangle.columns[e]] = p.triangle.values[e]
        for e in range(p.row_pointers[k], p.row_pointers[k + 1]):
            j = p.columns[e]
            value, end, work[j] = work[j], ends[j], 0.0
            for i in range(index(p.column_pointers[j]), index(end)):
                work[p.rows[i]] -= L[i] * value
            L[end], ends[j] = value * f.reciprocals[j], end + 1
            pivot -= value * L[end]
        f.reciprocals[k] = 1 / pivot if pivot else 0.0


@helper
def solve(f: Factors, v: Any) -> None:
    """Overwrite v with the solution for that right-hand side."""
    p, L, work = f.pattern, f.values, f.work
    for k in range(len(work)):
        work[k] = v[p.order[k]]
    for k in range(len(work)):
        value = work[k]
        for i in range(index(p.column_pointers[k]), index(p.column_pointers[k + 1])):
            work[p.rows[i]] -= L[i] * value
    for k in range(len(work) - 1, -1, -1):
        value = work[index(k)] * f.reciprocals[index(k)]
        for i in range(index(p.column_pointers[index(k)]), index(p.column_pointers[index(k + 1)])):
            value -= L[i] * work[p.rows[i]]
        work[index(k)] = v[p.order[index(k)]] = value


@inlined
def dot(A: Rows, i: int, x: Any) -> float:
    total = 0.0
    for e in range(index(A.pointers[i]), index(A.pointers[i + 1])):
        total += A.values[e] * x[A.columns[e]]
    return total


@helper
def product(A: Rows, v: Any) -> None:
    """Set the entries of v after those of x to Ax."""
    n = len(v) - len(A.pointers) + 1
    for i in range(len(A.pointers) - 1):
        v[index(n + i)] = dot(A, i, v)


@helper
def add_transposed(A: Rows, y: Any, out: Any) -> None:
    """Add A* times the last entries of y to `out`."""
    n = len(y) - len(A.pointers) + 1
    for i in range(len(A.pointers) - 1):
        value = y[index(n + i)]
        for e in range(index(A.pointers[i]), index(A.pointers[i + 1])):
            out[A.columns[e]] += A.values[e] * value


@kernel
def multiply(first: int, last: int, A: Rows, v: Any, out: Any, transposed: bool) -> None:
    """Set each row of `out`, which is 0, to A or A* times that of v."""
    for b in range(first, last):
        if transposed:
            add_transposed(A, v[b], out[b])
        for i in range(0 if transposed else out.shape[1]):
            out[b, i] = dot(A, i, v[b])


@kernel
def factorize_each(first: int, last: int, p: Pattern, values: Any, diagonals: Any) -> None:
    """Set each sample's L, and overwrite its diagonal with the reciprocals of D."""
    work, ends = np.empty(len(p.order)), np.empty(len(p.order), np.uint32)
    for b in range(first, last):
        factorize(Factors(p, values[b], diagonals[b], work, ends), diagonals[b].copy())


@kernel
def solve_each(first: int, last: int, p: Pattern, values: Any, reciprocals: Any, v: Any) -> None:
    work, ends = np.empty(len(p.order)), np.empty(0, np.uint32)
    for b in range(first, last):
        solve(Factors(p, values[b], reciprocals[b], work, ends), v[b])
