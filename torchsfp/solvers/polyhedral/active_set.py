"""This stage solves small polyhedra as a stage of any job, on the host and in float64.

The kernel only projects. `solve` projects its start, and a definite quadratic is a distance in other coordinates.
"""

import math
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.objectives.terms import Squares
from torchsfp.parts import known
from torchsfp.runtime import on_accelerator
from torchsfp.solvers.polyhedral.cost import polyhedron_size, stays_on_device
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.polyhedral.host import HostCopy, host_copies
from torchsfp.solvers.run.driver import Array, Attempt, Run
from torchsfp.solvers.run.program import Estimate, Program

MOST_WORK, MOST_WORK_ELSEWHERE = 4e7, 4e6
"""Above these, batched tensor code is faster: on the CPU, and on a device that the data would have to leave."""
SHARE = 0.01
"""The kernel aims at this share of the tolerance, since further digits cost it next to nothing."""
LEAST_PIVOT = 1e-5
"""The Cholesky factor of P with a unit diagonal needs pivots of this size.

A smaller one is left to the interior-point method.
"""


def work(run: Run) -> float:
    """Estimate the kernel's multiplications for one sample, or infinity if it does not suit the program."""
    program, size = run.program, run.once(polyhedron_size)
    terms = [isinstance(g, Squares) for _, g in program.terms]
    if size is None or not all(terms) or (program.optimizes and not (terms or program.curvature)):
        return math.inf
    m, n = size
    found = n * (m + 8) * (n + 2 * min(m, n))
    if found > (MOST_WORK_ELSEWHERE if on_accelerator(run.x) else MOST_WORK) or stays_on_device(run.x):
        return math.inf
    curvature = run.once(StandardForm.of).curvature if terms else None
    singular = curvature is not None and int(curvature.count_nonzero()) < n
    return math.inf if singular else found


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
        usable = (failed == 0) & (L.diagonal(0, 1, 2) > LEAST_PIVOT * np.sqrt(P.diagonal(0, 1, 2))).all(1)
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

    copy: HostCopy
    A: Array
    coordinates: _Coordinates

    @staticmethod
    def of(run: Run) -> "SmallProgram":
        form = run.once(StandardForm.of)
        A, bounds, *weights = host_copies(*known([form.dense(), form.bounds, form.curvature]))
        space = _Whitened(A, bounds, *weights) if weights else _Coordinates(A, bounds)
        return SmallProgram(HostCopy.of(run, bounds, *weights), A, space)

    def project(self, force: Array, sides: Array, chosen: Array, share: float | None) -> tuple[Array, ...]:
        """Find the x that is least with -force as q, its multipliers, its sides and the outcomes.

        With no `share` of the terms by which an entry may be violated, it is the least among the directions of each
        face.
        """
        kernels, space = _kernels(), self.coordinates
        (_, m, n), u, sides = space.A.shape, space.point(force), space.sides(sides)
        z, y, outcomes = np.zeros(u.shape), np.zeros(sides.shape), (chosen & space.usable).view(np.int8)
        bounds, cost = (space.bounds[:0], m * n * 10) if share is None else (space.bounds, (m * n + 600) * (m + n))
        kernels.project(len(u), cost, space.A, u, bounds, sides, z, y, outcomes, share or 0.0, self.copy.rounding)
        return *space.back(z, y, sides), outcomes


@dataclass
class HostFaces:
    """The faces that the kernel has found in a run."""

    small: SmallProgram
    sides: Array
    regular: Array

    def _along(self, gradient: Tensor) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            return self.small.project(host_copies(gradient)[0], self.sides.copy(), self.regular, None)

    def tangent(self, gradient: Tensor) -> Tensor:
        return self.small.copy.form.to_user(self._along(gradient)[0])

    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        small, (x, y, *_) = self.small, self._along(gradient)
        v = np.concatenate([x, (small.A @ x[..., None])[..., 0]], 1) * (self.sides == 0)
        return (found := small.copy.form.to_user(x)), small.copy.estimate(program, found, v, y)


@np.errstate(all="ignore")
def small_polyhedron(attempt: Attempt, warm: bool = False) -> None:
    """Run the stage on an attempt that has the whole batch. It counts as one iteration, and as none where it fails."""
    run, program, small = attempt.run, attempt.program, attempt.run.once(SmallProgram.of)
    if not (running := attempt.running & small.coordinates.usable).any():
        return
    run.names.append("a dual active-set method")
    kernels, copy, sides = _kernels(), small.copy, np.zeros(small.copy.bounds.shape[1:], np.int8)
    if warm:
        signs = np.sign(np.nan_to_num(host_copies(copy.form.gather(run.estimate.multipliers, dual=True))[0]))
        sides = (signs * np.isfinite(np.where(signs > 0, copy.bounds[1], copy.bounds[0]))).astype(np.int8)
    force = host_copies(run.x)[0] * (not program.optimizes) if program.q is None else -host_copies(program.q)[0]
    x, y, sides, outcomes = small.project(force, sides, running, SHARE * run.rtol)
    v, residuals, verdicts = np.empty(y.shape), np.empty(len(x)), np.empty(len(x), np.int8)
    data = small.A, copy.bounds, sides, x, copy.edges, copy.tolerance(run), v, residuals, verdicts
    kernels.verify(len(x), small.A[0].size, *data)
    verdicts[outcomes == kernels.FAILED] = 0
    steps = 1 * ((outcomes != kernels.FEASIBLE) | (program.optimizes and not program.curvature))
    solved = copy.conclude(attempt, x, v, y, residuals, verdicts, steps)
    if program.optimizes:
        run.faces = HostFaces(small, sides, solved & (outcomes != kernels.DEGENERATE))
