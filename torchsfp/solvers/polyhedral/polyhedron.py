"""This module restates a polyhedral program in float64 and in balanced units, and converts the results back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon, widened
from torchsfp.sets.boxes import MISSING
from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.polyhedral.dense_kkt import Dense, System
from torchsfp.solvers.polyhedral.form import StandardForm, standard_form
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.books import send
from torchsfp.solvers.run.driver import Run, per_problem, per_run
from torchsfp.solvers.run.entries import NOISE
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array
from torchsfp.solvers.run.uncertainty import Uncertainty
from torchsfp.solvers.scaling import SWEEPS, Layout, Values, library, reciprocal, typical

NEGLIGIBLE = 1e-12
"""A multiplier that is this share of the largest has no part in a certificate."""
LEAST_RTOL = 1e-14
"""A method aims at no tighter tolerance, which float64 would not reach."""
PER_SAMPLE = ("lower", "upper", "scale", "cost", "curvature", "kink", "soft", "shares", "unit", "size")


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
    precision: float
    """This is the precision of the user's dtype."""
    uncertainty: Uncertainty
    scale: Values
    definite: bool
    """This says whether the curvature is 1 throughout, as in `project`."""
    atol: float = 0.0
    """The atol that the user gave, which a run with no objective need not beat."""
    lower: Values = None
    upper: Values = None
    cost: Values = None
    curvature: Values = 0.0
    kink: Values = None
    soft: Values = None
    """With this, a row may miss its bounds by r at the cost r²/(2·soft). That is how squares of Ax enter."""
    shares: Values = None
    """Each equation's bound over the size of the multipliers, and 0 in other rows. See `inconsistency`."""
    unit: Values = 1.0
    size: Values = 0.0
    """This is about the size of x, (B, 1), and of the multipliers."""
    faces: list[Any] = field(default_factory=list)
    """These are factorisations that may serve the backward pass, each with the samples that it is for."""

    @staticmethod
    @np.errstate(all="ignore")
    def of(run: Run) -> "Polyhedron":
        """Build a run's polyhedron. Columns keep their units where the objective is a distance."""
        program, form, (system, scale) = run.program, standard_form(run), _balanced_matrix(run)
        xp, n, accuracy = library(scale), form.n, (max(run.rtol, LEAST_RTOL), epsilon(run.given_start), run.uncertainty)
        scale = xp.broadcast_to(scale, form.bounds.shape[1:])
        self = Polyhedron(form, system, n, *accuracy, scale, program.curvature > 0, run.atol or 0.0)
        lower, upper = self.as_own_array(form.bounds)
        self.lower = xp.where(lower <= -MISSING, -math.inf, lower) * scale
        self.upper = xp.where(upper >= MISSING, math.inf, upper) * scale
        if program.optimizes:
            self.cost = 0 * scale[:, :n] if program.q is None else self.as_own_array(program.q) / scale[:, :n]
            self.curvature, self.size = program.curvature, peak(self.cost)
        targets = abs(xp.where(self.lower == self.upper, self.lower, 0.0))
        forces = xp.maximum(peak(targets), self.size) if self.definite else peak(targets)
        self.shares = targets[:, n:] * reciprocal(forces)
        if program.optimizes and not self.definite:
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
        slope = typical(self.cost if form.kink is None else xp.concatenate([self.cost, kink], 1))
        bend, bound = typical(curvature), typical(bounds, noise)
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

    @property
    def inconsistency(self) -> Values:
        """A further dual regularisation for each row.

        Rounding makes dependent equations a little inconsistent, and this shares that error among them in proportion to
        their bounds. Without it their multipliers would drift far in each step.
        """
        return SETTINGS.inconsistency * self.uncertainty.data * self.shares

    @property
    def face_regularization(self) -> Values:
        """The dual regularisation on a face. A small equation gets less, so that it bears no large one's error."""
        shares = (self.shares + (self.shares == 0)).clip(SETTINGS.least_share, None)
        return SETTINGS.face_dual_regularization * shares + self.inconsistency

    @property
    def farthest(self) -> float:
        """An x of so many times the start's size is suspect. See `Settings.far`."""
        return SETTINGS.far if self.uncertainty.rounded else math.inf

    def elastic(self) -> "Polyhedron":
        """Return the program of the least squared errors in the rows, with x within its bounds."""
        lower, upper, n = self.lower + 0, self.upper + 0, self.n
        if self.soft is not None:
            lower[:, n:][self.soft > 0], upper[:, n:][self.soft > 0] = -math.inf, math.inf
        plain = replace(self, cost=None, curvature=0.0, kink=None, definite=False)
        return replace(plain, lower=lower, upper=upper, soft=1 + 0 * self.shares)

    def with_bounds(self, y: Values) -> Values:
        """Return the rows' multipliers as a certificate, cleaned and of size 1, after -A*y for the bounds of x."""
        y = y * reciprocal(peak(y))
        y = y * (abs(y) > max(NEGLIGIBLE, self.uncertainty.matrices))
        return library(y).concatenate([-self.system.transposed(y), y], 1)

    def as_own_array(self, tensor: Tensor) -> Values:
        """Return a copy in this polyhedron's kind of array."""
        if isinstance(self.scale, Tensor):
            return tensor.detach().to(self.scale.device).to(torch.float64, copy=True)
        return tensor.numpy(force=True).astype(np.float64)

    @np.errstate(all="ignore")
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

    def terms(self, x: Values) -> Values:
        """Return the size of the terms that each entry of (x, Ax) sums."""
        sizes = abs(x)
        return self.points(sizes + SETTINGS.floor * sizes.mean(1)[:, None], sizes=True)


balanced_polyhedron = per_run(Polyhedron.of)


@per_problem
def _balanced_matrix(run: Run) -> tuple[System, Values]:
    """Return the KKT system of the matrix in balanced units, and the scale of (x, Ax)."""
    form, cost, program = standard_form(run), newton_cost(run), run.program
    sweeps, geometric = 0 if program.curvature else SWEEPS, program.optimizes and not program.curvature
    system: System
    if cost is not None and cost.sparse:
        from torchsfp.solvers.polyhedral.sparse_kkt import Sparse

        pointers, indices, values = form.rows()
        shape = len(pointers) - 1, form.n
        layout = Layout.sparse(np.arange(shape[0]).repeat(np.diff(pointers)), indices.astype(np.intp), shape)
        rows, columns = layout.balance(values, np.ones((1, form.n)), sweeps, geometric=geometric)
        system = Sparse(pointers, indices, values * layout.spread(rows, columns), form.n, definite=not sweeps)
    else:
        A = widened(form.dense())
        rows, columns = _DENSE.balance(A, torch.ones_like(A[:, 0]), sweeps, geometric=geometric)
        system = Dense(A * _DENSE.spread(rows, columns))
    return system, library(rows).concatenate([1 / columns, rows], 1)


_DENSE = Layout(
    lambda A, columns: Dense(A).product(columns),
    lambda A, rows: Dense(A).transposed(rows),
    lambda rows, columns: rows[..., None] * columns[:, None],
)
