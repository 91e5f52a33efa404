"""This module restates a polyhedral program in float64 and in balanced units, and converts the results back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon, widened
from torchsfp.parts import to_tensor
from torchsfp.sets.boxes import MISSING
from torchsfp.solvers.first_order.weights import equilibrate, median, reciprocal
from torchsfp.solvers.polyhedral.cost import newton_cost, stays_on_device
from torchsfp.solvers.polyhedral.dense_kkt import Dense, System, Values
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.run.driver import Array, Run, send
from torchsfp.solvers.run.entries import NOISE
from torchsfp.solvers.run.program import Estimate, Program

SWEEPS, GEOMETRIC_SWEEPS = 4, 20
"""Scaling takes this many sweeps in the Euclidean norm, and this many by geometric means.

More balance better, and each costs a pass over the matrix.
"""
TINY_ROWS, TINY_COLUMNS = 16, 32
"""Up to this size, NumPy's cheaper calls outweigh PyTorch's faster arithmetic."""
FLOOR = 1e-3
"""The default atol is rtol times this share of an entry's typical terms."""
DOUBT = 10.0
"""This is the largest `doubt`, in rounding errors of the data."""
NEGLIGIBLE = 1e-12
"""An entry that is this share of its row has no say in the scaling."""
PER_SAMPLE = ("lower", "upper", "scale", "cost", "curvature", "kink", "soft", "doubt", "unit", "size")


def library(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def on_host(values: Values) -> Array:
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def as_kind_of(values: Array, like: Values) -> Values:
    return send(values, like) if isinstance(like, Tensor) else values


def clip(values: Values, lower: Values, upper: Values) -> Values:
    return library(values).minimum(library(values).maximum(values, lower), upper)


def peak(values: Values) -> Values:
    """Return each row's largest magnitude, (B, 1)."""
    return library(values).amax(abs(values), 1)[:, None]


@dataclass
class Polyhedron:
    """This program minimises costᵀx + ½Σ curvatureᵢxᵢ² + Σ kinkᵢ|vᵢ| with lower ≤ v ≤ upper, where v = (x, Ax).

    Each entry is the user's times `scale`, and the objective is the user's times `unit`. Parts that are 0 are `None`.
    """

    form: StandardForm
    system: System
    n: int
    rtol: float
    atol: float | None
    precision: float
    """This is the precision of the user's data."""
    scale: Values
    definite: bool
    """This says whether the curvature is 1 throughout, as in `project`."""
    lower: Values = None
    upper: Values = None
    cost: Values = None
    curvature: Values = 0.0
    kink: Values = None
    soft: Values = None
    """With this, a row may miss its bounds by r at the cost r²/(2·soft). That is how squares of Ax enter."""
    doubt: Values = None
    """This is a ridge for each row.

    Rounding makes dependent equations a little inconsistent, and this shares that error among them in proportion to
    their bounds. Without it their multipliers would drift far in each step.
    """
    unit: Values = 1.0
    size: Values = 0.0
    """This is about the size of x, (B, 1), and of the multipliers."""
    faces: list[Any] = field(default_factory=list)
    """These are factorisations that may serve the backward pass, each with the samples that it is for."""

    @staticmethod
    def of(run: Run) -> "Polyhedron":
        """Build a run's polyhedron. Columns keep their units where the objective is a distance."""
        program, form = run.program, run.once(StandardForm.of)
        stays = stays_on_device(run.x) and (cost := run.once(newton_cost)) is not None and not cost.sparse
        matrix = form.dense() if stays else form.matrix(program.blocks)
        sweeps = 0 if program.curvature else SWEEPS
        balance = partial(_dense, stays=stays) if isinstance(matrix, Tensor) else _sparse
        system, scale = balance(matrix, sweeps, program.optimizes and sweeps > 0)
        precision, scale = epsilon(run.x), library(scale).broadcast_to(scale, form.bounds.shape[1:])
        self = Polyhedron(form, system, form.n, run.rtol, run.atol, precision, scale, not sweeps)
        xp, (lower, upper) = library(scale), self.as_own_array(form.bounds)
        self.lower = xp.where(lower <= -MISSING, -math.inf, lower) * scale
        self.upper = xp.where(upper >= MISSING, math.inf, upper) * scale
        targets = abs(xp.where(self.lower == self.upper, self.lower, 0.0))
        self.doubt = (DOUBT * precision * targets * reciprocal(peak(targets)))[:, self.n :]
        if program.optimizes:
            self.cost = (
                0 * scale[:, : self.n] if program.q is None else self.as_own_array(program.q) / scale[:, : self.n]
            )
            self.curvature, self.size = program.curvature, peak(self.cost)
        if sweeps and program.optimizes:
            self._take_terms()
        return self

    def _take_terms(self) -> None:
        """Take the objective's terms, in the unit that makes the multipliers about as large as x."""
        xp, form, n, zeros = library(self.scale), self.form, self.n, 0 * self.scale
        kink, curvature = (
            zeros if weights is None else self.as_own_array(weights) / self.scale**power
            for power, weights in ((1, form.kink), (2, form.curvature))
        )
        bounds = xp.concatenate([self.lower, self.upper], 1)
        noise = NOISE * peak(xp.where(xp.isfinite(bounds), bounds, 0.0)).clip(None, 1)
        slope, bend, bound = (
            self.as_own_array(median(to_tensor(abs(values), "values")))
            for values in (xp.concatenate([self.cost, kink], 1), curvature, xp.where(abs(bounds) > noise, bounds, 0.0))
        )
        rest = xp.where(bend * slope > 0, slope * reciprocal(bend), math.inf)  # Where the objective alone is least.
        bound = xp.where(bound > 0, bound, rest)
        inside = (xp.minimum(rest, bound) * bound) ** 0.5
        size = peak(clip(zeros, self.lower, self.upper))
        self.size = xp.where(size > noise * (peak(self.cost) > 0), size, xp.where(inside < math.inf, inside, 1.0))
        self.unit = reciprocal(slope / self.size + bend)
        self.cost, self.curvature = self.unit * self.cost, self.unit * curvature[:, :n]
        self.kink = None if form.kink is None else self.unit * kink
        if (squared := curvature[:, n:] != 0).any():
            self.soft = squared * reciprocal(self.unit * curvature[:, n:])
            self.lower[:, n:][squared] = self.upper[:, n:][squared] = 0.0

    def as_own_array(self, tensor: Tensor) -> Values:
        """Return a copy in this polyhedron's kind of array."""
        if isinstance(self.scale, Tensor):
            return tensor.detach().to(self.scale.device).to(torch.float64, copy=True)
        return tensor.numpy(force=True).astype(np.float64)

    def user_x(self, x: Values) -> Tensor:
        return self.form.to_user(self.inside(x) / self.scale[:, : self.n])

    def estimate(self, program: Program, x: Tensor, v: Values, multipliers: Values, at_kinks: Values) -> Estimate:
        """Return the entries' values and multipliers by block, in the user's units. See `StandardForm.scatter`."""
        n, factors = self.n, self.scale / self.unit
        if self.soft is not None:
            v[:, n:] += self.soft * multipliers[:, n:]
        if at_kinks is not None:
            multipliers[:, :n] -= at_kinks
            at_kinks = self.form.to_user(at_kinks * factors[:, :n])
        return self.form.estimate(
            program, x, self.form.to_user(v / self.scale), self.form.to_user(multipliers * factors), at_kinks
        )

    def select(self, rows: Array) -> "Polyhedron":
        index, arrays = as_kind_of(rows, self.lower), {name: getattr(self, name) for name in PER_SAMPLE}
        arrays = {name: v[index] for name, v in arrays.items() if hasattr(v, "shape")}
        return replace(self, system=self.system.select(index), **arrays)

    def chunks(self, rows: Array) -> list[Array]:
        return np.array_split(rows, math.ceil(len(rows) / self.system.chunk)) if len(rows) else []

    def points(self, x: Values, sizes: bool = False) -> Values:
        """Return (x, Ax), or with `sizes` (x, |A|x)."""
        return library(x).concatenate([x, self.system.product(x, sizes)], 1)

    def inside(self, x: Values) -> Values:
        return clip(x, self.lower[:, : self.n], self.upper[:, : self.n])

    def allowed(self, x: Values) -> Values:
        """Estimate the error that the tolerance allows to each entry of (x, Ax)."""
        sizes, units = abs(x), self.scale[:, : self.n]
        if self.atol is not None:
            return self.rtol * self.points(sizes, sizes=True) + self.atol * self.scale
        return self.rtol * self.points(sizes + FLOOR * (sizes / units).mean(1)[:, None] * units, sizes=True)


def _dense(matrix: Tensor, sweeps: int, geometric: bool, stays: bool) -> tuple[System, Values]:
    A: Values = widened(matrix)
    kind = Dense
    if A.shape[1] <= TINY_ROWS and A.shape[2] <= TINY_COLUMNS and not stays:
        from torchsfp.solvers.polyhedral.sparse_kkt import TinyDense

        A, kind = A.numpy(force=True), TinyDense
    layout = Layout(
        lambda M, columns: kind(M).product(columns),
        lambda M, rows: kind(M).transposed(rows),
        lambda rows, columns: rows[..., None] * columns[:, None],
    )
    A, scale = layout.balance(A, library(A).ones_like(A[:, 0]), sweeps, geometric)
    return kind(A), scale


def _sparse(A: Any, sweeps: int, geometric: bool) -> tuple[System, Values]:
    from torchsfp.solvers.polyhedral.sparse_kkt import host_system

    m, n = A.shape
    row_of = np.repeat(np.arange(m), np.diff(A.indptr))
    layout = Layout(
        lambda M, columns: np.bincount(row_of, M * columns[0, A.indices], m)[None],
        lambda M, rows: np.bincount(A.indices, M * rows[0, row_of], n)[None],
        lambda rows, columns: rows[0, row_of] * columns[0, A.indices],
    )
    A.data, scale = layout.balance(A.data, np.ones((1, n)), sweeps, geometric)
    return host_system(A, definite=sweeps == 0), scale


@dataclass
class Layout:
    """This says how a matrix's entries are stored: their products with a batch, and a row's and a column's factor for
    each.
    """

    product: Callable[[Values, Values], Values]
    transposed: Callable[[Values, Values], Values]
    spread: Callable[[Values, Values], Values]

    def balance(self, entries: Values, ones: Values, sweeps: int, geometric: bool) -> tuple[Values, Values]:
        """Return the balanced entries, and the scale of (x, Ax).

        Ruiz's sweeps keep some of the units that they start from. A `geometric` start has none of the user's.
        """
        xp, squares, columns = library(ones), entries**2, ones

        def unit_rows(columns: Values) -> Values:
            return reciprocal(self.product(squares, columns))

        if geometric:  # Least squares on the logarithms (Curtis and Reid 1972).
            counted = 0 * squares + (squares * self.spread(unit_rows(ones), ones) > NEGLIGIBLE**2)
            logs, every, columns = xp.log(squares + (squares == 0)) * counted, 1 + 0 * unit_rows(ones), 0 * ones
            across, in_row = self.product(logs, ones), reciprocal(self.product(counted, ones))
            down, in_column = self.transposed(logs, every), reciprocal(self.transposed(counted, every))
            for _ in range(GEOMETRIC_SWEEPS):
                rows = (across + self.product(counted, columns)) * in_row
                columns = (self.transposed(counted, rows) - down) * in_column
            columns = xp.exp(columns)
        columns = equilibrate(unit_rows, partial(self.transposed, squares), columns, sweeps)
        rows, columns = unit_rows(columns) ** 0.5, columns**0.5
        return entries * self.spread(rows, columns), xp.concatenate([1 / columns, rows], 1)
