"""This stage solves small polyhedra as a stage of any job, on the host and in float64.

The kernel only projects. `solve` projects its start, and a definite quadratic is a distance in other coordinates.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.objectives.terms import Squares
from torchsfp.parts import known
from torchsfp.rounding import SINGLE
from torchsfp.runtime import on_accelerator
from torchsfp.solvers.polyhedral.cost import newton_cost, polyhedron_size, stays_on_device
from torchsfp.solvers.polyhedral.form import StandardForm, standard_form
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import host_copies
from torchsfp.solvers.run.driver import Run, per_problem
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array, Claim, Stage
from torchsfp.solvers.run.tolerance import Entries


@per_problem
def work(run: Run) -> float:
    """Estimate the kernel's multiplications for one sample, or infinity if it does not suit the program."""
    program, size = run.program, polyhedron_size(run)
    terms = [isinstance(g, Squares) for _, g in program.terms]
    if size is None or not all(terms) or (program.optimizes and not (terms or program.curvature)):
        return math.inf
    m, n = size
    found = n * (m + 8) * (n + 2 * min(m, n))
    if found > (SETTINGS.most_work_elsewhere if on_accelerator(run.x) else SETTINGS.most_work) or stays_on_device(
        run.x
    ):
        return math.inf
    curvature = standard_form(run).curvature if terms else None
    singular = curvature is not None and int(curvature.count_nonzero()) < n
    return math.inf if singular else found


def is_small(run: Run) -> bool:
    """Tell whether the kernel should come first. In `solve` it competes with methods that need few steps."""
    found = work(run)
    if run.program.optimizes or found == math.inf:
        return found < math.inf
    cost = newton_cost(run)
    newton_first = cost is not None and cost.sparse and cost.iterations == 0 and not run.warm
    return found <= (SETTINGS.work_before_newton if newton_first else SETTINGS.work_before_splitting)


@cache
def _kernels() -> Any:
    """Import the kernels. That takes half a second, which only their users should pay."""
    return import_module("torchsfp._kernels.cpu.active_set")


class _Coordinates:
    """In these coordinates the objective is ½‖z - u‖².

    They hold the matrix and the bounds there. For `project` they are x's.
    """

    def __init__(self, A: Array, bounds: Array) -> None:
        self.A, self.bounds, self.usable = A, bounds, np.ones(bounds.shape[1], bool)

    def point(self, force: Array) -> Array:
        return force

    def sides(self, sides: Array) -> Array:
        return sides

    def back(self, z: Array, multipliers: Array, sides: Array) -> tuple[Array, Array, Array]:
        return z, multipliers, sides


class _Whitened(_Coordinates):
    """These coordinates are z = Lᵀx for P = LLᵀ. Unless P is diagonal, the bounds on x become rows."""

    def __init__(self, A: Array, bounds: Array, curvature: Array) -> None:
        n, curvature = A.shape[2], curvature[:1] if (curvature == curvature[:1]).all() else curvature
        squared, bounded = curvature[:, n:].any(0), (bounds != np.array([[[-math.inf]], [[math.inf]]])).any((0, 1))
        R, eye = A[:, squared], np.eye(n)
        P = curvature[:, :n, None] * eye + R.swapaxes(1, 2) @ (curvature[:, n:][:, squared, None] * R)
        L, failed = (t.numpy() for t in torch.linalg.cholesky_ex(torch.from_numpy(P)))
        usable = (failed == 0) & (L.diagonal(0, 1, 2) > SETTINGS.least_pivot * np.sqrt(P.diagonal(0, 1, 2))).all(1)
        L = torch.from_numpy(np.where(usable[:, None, None], L, eye))
        self.inverse = torch.linalg.solve_triangular(L, torch.from_numpy(eye), upper=False).numpy()
        rows, self.count = A[:, bounded[n:]] @ self.inverse.swapaxes(1, 2), len(bounded)
        if np.count_nonzero(self.inverse) == len(L) * n:
            self.entries, self.first = np.r_[:n, n + np.flatnonzero(bounded[n:])], 0
            self.scale = np.concatenate([L.numpy().diagonal(0, 1, 2), np.ones((len(L), rows.shape[1]))], 1)
            bounds = bounds[..., self.entries] * self.scale
        else:
            self.entries, self.first, self.scale = np.flatnonzero(bounded), n, np.ones(1)
            on_x = self.inverse.swapaxes(1, 2)[:, bounded[:n]]
            rows = np.concatenate([np.broadcast_to(on_x, (len(rows), *on_x.shape[1:])), rows], 1)
            free = np.broadcast_to([[[-math.inf]], [[math.inf]]], (2, bounds.shape[1], n))
            bounds = np.concatenate([free, bounds[..., self.entries]], 2)
        super().__init__(np.ascontiguousarray(rows), np.ascontiguousarray(bounds))
        self.usable &= usable

    def point(self, force: Array) -> Array:
        return (self.inverse @ force[..., None])[..., 0]

    def sides(self, sides: Array) -> Array:
        found = np.zeros(self.bounds.shape[1:], np.int8)
        found[:, self.first :] = sides[:, self.entries]
        return found

    def back(self, z: Array, multipliers: Array, sides: Array) -> tuple[Array, Array, Array]:
        y, held = np.zeros((len(z), self.count)), np.zeros((len(z), self.count), np.int8)
        y[:, self.entries], held[:, self.entries] = multipliers[:, self.first :] * self.scale, sides[:, self.first :]
        return (z[:, None] @ self.inverse)[:, 0], y, held


@dataclass(frozen=True)
class SmallProgram:
    """This is a copy of a program for the kernel. It leaves out q, so it serves every run that differs only in that."""

    form: StandardForm
    A: Array
    bounds: Array
    curvature: Array | None
    coordinates: _Coordinates

    @staticmethod
    @np.errstate(all="ignore")
    def of(run: Run) -> "SmallProgram":
        form = standard_form(run)
        A, bounds, *weights = host_copies(*known([form.dense(), form.bounds, form.curvature]))
        space = _Whitened(A, bounds, *weights) if weights else _Coordinates(A, bounds)
        return SmallProgram(form, A, bounds, weights[0] if weights else None, space)

    @np.errstate(all="ignore")
    def project(self, force: Array, sides: Array, chosen: Array, accuracy: Any, *, bounded: bool) -> tuple[Array, ...]:
        """Find the x that is least with -force as q, its multipliers, its sides and the outcomes.

        Unless `bounded`, it is the least among the directions of each face.
        """
        space = self.coordinates
        (_, m, n), u, sides = space.A.shape, space.point(force), space.sides(sides)
        z, y, outcomes = np.zeros(u.shape), np.zeros(sides.shape), (chosen & space.usable).view(np.int8)
        bounds, cost = (space.bounds, (m * n + 600) * (m + n)) if bounded else (space.bounds[:0], m * n * 10)
        _kernels().project(len(u), cost, space.A, u, bounds, sides, z, y, outcomes, accuracy)
        return *space.back(z, y, sides), outcomes

    def estimate(self, program: Program, x: Tensor, v: Array, multipliers: Array) -> Estimate:
        """Build an estimate from the sets' multipliers."""
        if self.curvature is not None:
            with np.errstate(all="ignore"):
                multipliers[:, self.form.n :] += (self.curvature * v)[:, self.form.n :]
        return self.form.estimate(program, x, self.form.to_user(v), self.form.to_user(multipliers))


_small_program = per_problem(SmallProgram.of)


@dataclass
class HostFaces:
    """The faces that the kernel has found in a run."""

    small: SmallProgram
    accuracy: Any
    sides: Array
    regular: Array
    basic: Array

    def _along(self, gradient: Tensor) -> tuple[Array, ...]:
        force = host_copies(gradient)[0]
        return self.small.project(force, self.sides.copy(), self.regular, self.accuracy, bounded=False)

    def tangent(self, gradient: Tensor) -> Tensor:
        return self.small.form.to_user(self._along(gradient)[0])

    @np.errstate(all="ignore")
    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        small, (x, y, *_) = self.small, self._along(gradient)
        v = np.concatenate([x, (small.A @ x[..., None])[..., 0]], 1) * (self.sides == 0)
        return (found := small.form.to_user(x)), small.estimate(program, found, v, y)


def _accuracy(run: Run) -> Any:
    goal, uncertainty = SETTINGS.active_set_share * run.rtol, run.uncertainty
    inconsistency = max(0.4 * run.rtol, 4 * uncertainty.margin(0.0))
    tight = 8 * epsilon(run.given_start)
    return _kernels().Accuracy(goal, inconsistency, tight, max(1e-14, (10 * uncertainty.matrices) ** 2))


def _warm_sides(run: Run, small: SmallProgram) -> Array:
    signs = np.sign(np.nan_to_num(host_copies(small.form.gather(run.estimate.multipliers, dual=True))[0]))
    return (signs * np.isfinite(np.where(signs > 0, small.bounds[1], small.bounds[0]))).astype(np.int8)


def _claims(attempt: Attempt) -> Iterator[Claim]:
    """Run the kernel. It counts as one iteration, and as none where it fails."""
    run, program, small = attempt.run, attempt.program, _small_program(attempt.run)
    if not (running := attempt.running & small.coordinates.usable).any():
        return
    attempt.announce("a dual active-set method")
    kernels, accuracy = _kernels(), _accuracy(run)
    sides = _warm_sides(run, small) if run.warm and program.optimizes else np.zeros(small.bounds.shape[1:], np.int8)
    force = host_copies(run.x)[0] * (not program.optimizes) if program.q is None else -host_copies(program.q)[0]
    x, y, sides, outcomes = small.project(force, sides, running, accuracy, bounded=True)
    precision, edges = epsilon(run.given_start), small.form.edges
    found, rule = np.empty((4, *y.shape)), (precision >= SINGLE, run.rtol + accuracy.inconsistency + precision)
    kernels.place(len(x), small.A[0].size, small.A, small.bounds, sides, x, found, outcomes, rule)
    steps = 1 * ((outcomes != kernels.FEASIBLE) | (program.optimizes and not program.curvature))
    estimate = partial(small.estimate, program, point := small.form.to_user(x), found[3], y)
    entries = None if edges is None else Entries(found[:3], edges)
    yield Claim(point, steps, outcomes != kernels.FAILED, estimate=estimate, direct=True, on_face=True, entries=entries)
    if program.optimizes:
        regular = running & ~attempt.running & (outcomes != kernels.DEGENERATE)
        run.faces = HostFaces(small, accuracy, sides, regular, regular & (outcomes != kernels.OVERDETERMINED))


active_set = Stage(_claims, lambda run: work(run) < math.inf, drops=False, skips_start=True, in_float64=True)
