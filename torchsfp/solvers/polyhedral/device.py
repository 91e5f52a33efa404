"""The stage that projects a batch onto small polyhedra without leaving its device, in float64.

It runs a Triton kernel if the matrix fits one, and the same method in tensors otherwise. Either
gives only multipliers, from which x is built and checked here. `solve` projects its start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsfp._kernels import polyhedron
from torchsfp._kernels.launch import has_kernels, kernel_or, shared_memory
from torchsfp._kernels.polyhedron import Conditions, Polyhedra, fits_kernel, times
from torchsfp.linalg import cholesky_solve, epsilon, norm, probe, safe_divide
from torchsfp.runtime import entries_at_once
from torchsfp.solvers.polyhedral.cost import polyhedron_size, stays_on_device
from torchsfp.solvers.polyhedral.form import StandardForm, standard_form
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.driver import Run, per_problem
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array, Claim, Stage


@per_problem
def suits_device(run: Run) -> bool:
    """Tell whether the stage suits a run. Without a kernel, a small batch is solved sooner on the host."""
    program, x = run.program, run.x
    if not ((has_kernels(x) and len(x)) or stays_on_device(x)) or (program.optimizes and not program.curvature):
        return False
    if (size := polyhedron_size(run)) is None or size[0] * size[1] > SETTINGS.most_device_entries:
        return False
    A = standard_form(run).dense()
    return _has_kernel(A) or (stays_on_device(x) and A.numel() <= 4 * entries_at_once(x, 2**25))


def _has_kernel(A: Tensor) -> bool:
    return has_kernels(A) and fits_kernel(A.shape[1], A.shape[2], shared_memory(A), shared=len(A) == 1)


@dataclass(frozen=True)
class DeviceProgram:
    """A program in float64 with rows of length 1. It leaves out q, so it serves every run that differs only in that."""

    form: StandardForm
    polyhedra: Polyhedra
    scale: Tensor
    """Each entry of (x, Ax) is the user's times this, (1 or B, n + m)."""
    rtol: float

    @staticmethod
    def of(run: Run) -> "DeviceProgram":
        form = standard_form(run)
        A = form.dense().double()
        rows = safe_divide(1.0, torch.linalg.vector_norm(A, dim=2), 1.0)
        A, scale = A * rows[..., None], torch.cat([torch.ones_like(A[:, 0]), rows], 1)
        lower, upper = form.bounds.double() * scale
        weights = torch.where(
            (lower == upper)[:, form.n :].all(0), SETTINGS.equation_weight, SETTINGS.row_weight
        ).double()
        polyhedra = Polyhedra(A, _correction(A, weights), weights, lower, upper)
        return DeviceProgram(
            form, polyhedra, scale, max(SETTINGS.kkt_rtol, SETTINGS.kkt_roundings * epsilon(run.given_start))
        )

    def compute(self, in_tensors: Callable[..., Tensor], *arguments: object) -> Tensor:
        """Call a function of `_kernels.polyhedron`, or its kernel."""
        if _has_kernel(self.polyhedra.A):
            return kernel_or(in_tensors, f"polyhedron.{in_tensors.__name__}", *arguments)  # type: ignore[arg-type]
        return in_tensors(*arguments)

    def estimate(self, program: Program, x: Tensor, values: Tensor, multipliers: Tensor) -> Estimate:
        """Return the entries' values and multipliers by block, in the user's units."""
        to_user = self.form.to_user
        return self.form.estimate(program, x, to_user(values / self.scale), to_user(multipliers * self.scale))


_device_program = per_problem(DeviceProgram.of)


def _correction(A: Tensor, weights: Tensor) -> Tensor:
    """Return (W⁻¹ + AAᵀ)⁻¹A, which is WA(I + AᵀWA)⁻¹, from the smaller of the two matrices."""
    if A.shape[1] <= A.shape[2]:
        return cholesky_solve(torch.linalg.cholesky_ex(A @ A.mT + weights.reciprocal().diag()).L, A).contiguous()
    weighted = A.mT * weights
    gram = weighted @ A + torch.eye(A.shape[2], dtype=A.dtype, device=A.device)
    return cholesky_solve(torch.linalg.cholesky_ex(gram).L, weighted).mT.contiguous()


@dataclass
class DeviceFaces:
    """The faces that this stage has found."""

    program: DeviceProgram
    active: Tensor
    regular: Array
    basic: Array

    def along(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Project a gradient onto each face's directions. Returns (x, Ax) and the multipliers, both (B, n + m)."""
        A, n, gradient = self.program.polyhedra.A, gradient.shape[1], gradient.double()

        def with_rows(multipliers: Tensor) -> tuple[Tensor, Tensor]:
            pushed = gradient - times(multipliers, A)
            x = pushed * ~self.active[:, :n]
            return torch.cat([x, times(x, A.mT)], 1), torch.cat([pushed - x, multipliers], 1)

        values, multipliers = with_rows(self.program.compute(polyhedron.along_face, gradient, A, self.active))
        size = norm(gradient)
        missed = (~(norm(values * self.active) <= self.program.rtol * size) & size.isfinite())[:, 0]
        if not missed.any():
            return values, multipliers
        # Conjugate residuals stall on a face that is very badly conditioned.
        rows, active = multipliers[:, n:], self.active[missed]
        face = A.expand(len(rows), -1, -1)[missed].nan_to_num() * active[:, n:, None] * ~active[:, None, :n]
        rows[missed] = times(gradient[missed], torch.linalg.pinv(face, atol=self.program.rtol))
        return with_rows(rows)

    def tangent(self, gradient: Tensor) -> Tensor:
        return self.program.form.to_user(self.along(gradient)[0][:, : gradient.shape[1]])

    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        values, multipliers = self.along(gradient)
        x = self.program.form.to_user(values[:, : gradient.shape[1]])
        return x, self.program.estimate(program, x, values * ~self.active, multipliers)


def _claims(attempt: Attempt) -> Iterator[Claim]:
    """Run the stage. It counts as one iteration, and as none where it fails."""
    run, program, ready = attempt.run, attempt.program, _device_program(attempt.run)
    attempt.announce("Douglas–Rachford with an active-set polish")
    P, u = ready.polyhedra, (run.x if program.q is None else -program.q).double()
    multipliers = ready.compute(polyhedron.project, u, P, send(attempt.running, u), ready.rtol)
    found = Conditions.of(u, P, multipliers, ready.rtol)
    x, forces = ready.form.to_user(found.values[:, : u.shape[1]]), found.pushed - found.nearest
    with run.checking():
        measure = attempt.tolerance.measure(x)
    optimal, equal = found.hold(SETTINGS.check_slack), P.lower == P.upper
    tight = torch.minimum(found.pushed - P.lower, P.upper - found.pushed) <= found.allowed
    active = (forces.abs() > found.allowed) | equal
    idle = tight & ~active
    solved, moved, has_idle = read(optimal & measure.feasible, (x != u).any(1), idle.any(1)) & attempt.running
    estimate = partial(ready.estimate, program, x, found.nearest, forces * active)
    yield Claim(x, 1 * moved, solved, estimate=estimate, on_face=True, checked=(measure, solved & False))
    if program.optimizes:
        run.faces = faces = DeviceFaces(ready, active & optimal[:, None], solved, solved & False)
        if (solved & has_idle).any():  # A bound that is tight and idle matters only if the face can leave it.
            moving = faces.along(probe(u))[0].abs() > max(SETTINGS.motionless, 10 * ready.rtol)
            faces.regular = solved & ~read((idle & moving).any(1))[0]


device_projection = Stage(_claims, drops=False, skips_start=True, in_float64=True)
