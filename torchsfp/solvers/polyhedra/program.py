"""A polyhedron in float64 and in balanced units, where its linear algebra runs."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon, widened
from torchsfp.solvers.driver import Array, send
from torchsfp.solvers.polyhedra.dense import Dense, System, Values
from torchsfp.solvers.polyhedra.form import Polyhedron, mostly_zeros
from torchsfp.solvers.stopping import Tolerance

SWEEPS = 4
TINY_ROWS, TINY_COLUMNS = 16, 32
FLOOR = 1e-3
"""The default atol over rtol, as a share of an entry's typical terms."""


def library(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def on_host(values: Values) -> Array:
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def beside(values: Array, like: Values) -> Values:
    return send(values, like) if isinstance(like, Tensor) else values


@dataclass
class Program:
    """lower ≤ (x, Ax) ≤ upper, where each entry is the user's times `scale` and each multiplier the user's over it."""

    system: System
    lower: Values
    upper: Values
    scale: Values
    n: int
    rtol: float
    atol: float | None
    precision: float
    """That of the user's data."""
    u: Values = None
    """With it, the objective is ½‖x - u‖²."""
    cost: Values = None
    """With it, the objective is ⟨cost, x⟩."""
    soft: Values = None
    """With it, rows may miss their bounds by r at the cost ½Σ rᵢ²/softᵢ."""

    @staticmethod
    def of(form: Polyhedron, tolerance: Tolerance, u: Tensor | None = None) -> "Program":
        """Columns keep their units if there is a `u`, whose distance depends on them."""
        matrix, n = form.matrix.detach(), form.n
        system: System
        if form.pattern is not None or (len(matrix) == 1 and mostly_zeros(matrix[0])):
            system, scale = _on_host(matrix, form, u is not None)
        else:
            system, scale = _on_device(widened(matrix), u is not None)
        program = Program(system, None, None, scale, n, tolerance.rtol, tolerance.given_atol, epsilon(matrix))
        program.lower, program.upper = (program.adopt(bound) * scale for bound in (form.lower, form.upper))
        program.scale = library(scale).broadcast_to(scale, program.lower.shape)
        program.u = None if u is None else program.adopt(u)
        return program

    def adopt(self, tensor: Tensor) -> Values:
        """A copy in this program's kind of array."""
        if isinstance(self.scale, Tensor):
            return tensor.detach().to(self.scale.device).to(torch.float64, copy=True)
        return tensor.numpy(force=True).astype(np.float64)

    @staticmethod
    def release(values: Values, like: Tensor) -> Tensor:
        return (values if isinstance(values, Tensor) else torch.from_numpy(values)).to(like.dtype).to(like.device)

    def select(self, rows: Array) -> "Program":
        index = beside(rows, self.lower)
        arrays = {name: getattr(self, name) for name in ("lower", "upper", "scale", "u", "cost", "soft")}
        return replace(
            self, system=self.system.select(index), **{k: v[index] for k, v in arrays.items() if v is not None}
        )

    def chunks(self, rows: Array) -> list[Array]:
        return np.array_split(rows, math.ceil(len(rows) / self.system.chunk)) if len(rows) else []

    def points(self, x: Values) -> Values:
        return library(x).concatenate([x, self.system.product(x)], 1)

    def inside(self, x: Values) -> Values:
        xp = library(x)
        return xp.minimum(xp.maximum(x, self.lower[:, : self.n]), self.upper[:, : self.n])

    def allowed(self, x: Values) -> Values:
        """About the error that the tolerance allows to each entry of (x, Ax)."""
        sizes, units = abs(x), self.scale[:, : self.n]
        if self.atol is None:
            sizes = sizes + FLOOR * (sizes / units).mean(1)[:, None] * units
        allowed = self.rtol * library(x).concatenate([sizes, self.system.terms(sizes)], 1)
        return allowed if self.atol is None else allowed + self.atol * self.scale


def _inverse(values: Values) -> Values:
    return 1 / (values + (values == 0))


def _on_device(A: Tensor, keep_columns: bool) -> tuple[System, Values]:
    """Rows of unit length, and by Ruiz's sweeps columns of about equal length."""
    squares, columns = A.square(), torch.ones_like(A[:, 0])
    for sweep in range(1 if keep_columns else SWEEPS + 1):
        rows = _inverse((squares @ columns[..., None])[..., 0])
        if sweep < SWEEPS and not keep_columns:
            columns = columns * _inverse(columns * (rows[:, None] @ squares)[:, 0]).sqrt()
    rows, columns = rows.sqrt(), columns.sqrt()
    scaled, scale = rows[..., None] * A * columns[:, None], torch.cat([1 / columns, rows], 1)
    if A.is_cpu and A.shape[1] <= TINY_ROWS and A.shape[2] <= TINY_COLUMNS:
        from torchsfp.solvers.polyhedra.host import Tiny

        return Tiny(scaled.numpy()), scale.numpy()
    return Dense(scaled), scale


def _on_host(matrix: Tensor, form: Polyhedron, keep_columns: bool) -> tuple[System, Values]:
    from scipy import sparse

    from torchsfp.solvers.polyhedra.host import host_system

    values, m, n = matrix.numpy(force=True).astype(np.float64), form.lower.shape[1] - form.n, form.n
    A = sparse.csr_array(values[0] if form.pattern is None else (values, *form.pattern[::-1]), shape=(m, n), copy=True)
    A.eliminate_zeros()
    A.sum_duplicates()
    row_of, squares, columns = np.repeat(np.arange(m), np.diff(A.indptr)), A.data**2, np.ones(n)
    for sweep in range(1 if keep_columns else SWEEPS + 1):
        rows = _inverse(np.bincount(row_of, squares * columns[A.indices], m))
        if sweep < SWEEPS and not keep_columns:
            columns = columns * np.sqrt(_inverse(columns * np.bincount(A.indices, squares * rows[row_of], n)))
    rows, columns = np.sqrt(rows), np.sqrt(columns)
    A.data *= rows[row_of] * columns[A.indices]
    return host_system(A, definite=keep_columns), np.concatenate([1 / columns, rows])[None]
