"""Small polyhedra as a stage of any job, on the host and in float64.

The kernel only projects. `solve` projects its start, and a definite quadratic is a distance in other coordinates.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.objectives.terms import Squares, Term
from torchsfp.sets import Box, Point
from torchsfp.solvers.driver import Array, Attempt, Findings, Run
from torchsfp.solvers.interior.cost import polyhedron_size
from torchsfp.solvers.interior.form import Form
from torchsfp.solvers.program import Estimate, Program
from torchsfp.solvers.stopping import Measure

MOST_WORK, MOST_WORK_ELSEWHERE = 4e7, 4e6
"""Above these, batched tensor code is faster: on the CPU, and on a device that the data would have to leave."""
SHARE = 0.01
"""Of the tolerance."""
LEAST_PIVOT = 1e-5
"""Of a Cholesky factor of P with a unit diagonal. A smaller one is left to the interior-point method."""


def work(run: Run) -> float:
    """About the kernel's multiplications for one sample, or infinity if it does not suit the program."""
    program, size = run.program, run.once(polyhedron_size)
    terms = [isinstance(g, Squares) for _, g in program.terms]
    if size is None or not all(terms) or (program.optimizes and not (terms or program.curvature)):
        return math.inf
    m, n = size
    found = n * (m + 8) * (n + 2 * min(m, n))
    return found if found <= (MOST_WORK if run.x.is_cpu else MOST_WORK_ELSEWHERE) else math.inf


def _on_host(*tensors: Tensor) -> list[Array]:
    """Copies in float64, for one wait."""
    if not tensors[0].is_cpu:
        parts = torch.cat([t.flatten() for t in tensors]).cpu().split([t.numel() for t in tensors])
        tensors = tuple(part.view(t.shape) for part, t in zip(parts, tensors, strict=True))
    return [t.numpy(force=True).astype(np.float64, order="C") for t in tensors]


class _Coordinates:
    """Those in which the objective is ½‖z - u‖², with the matrix and the bounds there. For `project` they are x's."""

    def __init__(self, A: Array, bounds: Array) -> None:
        self.A, self.bounds, self.usable = A, bounds, np.ones(bounds.shape[1], bool)

    def point(self, force: Array) -> Array:
        return force

    def sides(self, sides: Array) -> Array:
        return sides

    def back(self, z: Array, multipliers: Array, sides: Array) -> tuple[Array, Array, Array]:
        return z, multipliers, sides


class _Whitened(_Coordinates):
    """z = Lᵀx for P = LLᵀ. Unless P is diagonal, the bounds on x become rows."""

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


@dataclass
class Small:
    """A copy of a run's program for the kernel, and the faces that it has found."""

    form: Form
    A: Array
    bounds: Array
    q: Array
    curvature: Array | None
    coordinates: _Coordinates
    rounding: float
    sides: Array
    regular: Array
    """The samples whose face gives their derivative."""

    @staticmethod
    def of(run: Run) -> "Small":
        form, q, x = run.once(Form.of), run.program.q, run.x
        given = form.dense(), form.bounds, x if q is None else q.expand_as(x)
        A, bounds, q_values, *curvature = _on_host(*given, *(() if form.curvature is None else (form.curvature,)))
        coordinates = _Whitened(A, bounds, *curvature) if curvature else _Coordinates(A, bounds)
        sides, regular = np.zeros(bounds.shape[1:], np.int8), np.zeros(len(x), bool)
        q_values = q_values if q is not None else 0 * q_values
        return Small(form, A, bounds, q_values, next(iter(curvature), None), coordinates, epsilon(x), sides, regular)

    def project(self, force: Array, sides: Array, chosen: Array, share: float | None) -> tuple[Array, ...]:
        """The x that is least with -force as q, its multipliers, its sides and the outcomes. With no `share` of the
        terms by which an entry may be violated, it is the least among the directions of each face.
        """
        from torchsfp.compiled import in_threads
        from torchsfp.solvers.support.dual_active_set import project

        space = self.coordinates
        (_, m, n), u, sides = space.A.shape, space.point(force), space.sides(sides)
        z, y, outcomes = np.zeros(u.shape), np.zeros(sides.shape), (chosen & space.usable).view(np.int8)
        bounds, cost = (space.bounds[:0], m * n * 10) if share is None else (space.bounds, (m * n + 600) * (m + n))
        in_threads(project, len(u), cost, space.A, u, bounds, sides, z, y, outcomes, share or 0.0, self.rounding)
        return *space.back(z, y, sides), outcomes

    def estimate(self, program: Program, x: Tensor, v: Array, multipliers: Array) -> Estimate:
        if self.curvature is not None:
            multipliers[:, self.form.n :] += (self.curvature * v)[:, self.form.n :]
        return self.form.estimate(program, x, self.form.release(v), self.form.release(multipliers))

    def tangent(self, gradient: Tensor) -> Tensor:
        """The product of the Jacobian by -q with a gradient, in the `regular` samples."""
        return self.form.release(self.project(_on_host(gradient)[0], self.sides.copy(), self.regular, None)[0])

    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        """The same, with its points and multipliers."""
        x, y, *_ = self.project(_on_host(gradient)[0], self.sides.copy(), self.regular, None)
        v = np.concatenate([x, (self.A @ x[..., None])[..., 0]], 1) * (self.sides == 0)
        return (found := self.form.release(x)), self.estimate(program, found, v, y)


@np.errstate(all="ignore")
def small_polyhedron(attempt: Attempt, warm: bool = False) -> None:
    """For an attempt that has the whole batch. It counts as one iteration, and as none where it fails."""
    from torchsfp.compiled import in_threads
    from torchsfp.solvers.support.dual_active_set import DEGENERATE, FAILED, FEASIBLE, verify

    run, program, small = attempt.run, attempt.program, attempt.run.once(Small.of)
    if not (running := attempt.running & small.coordinates.usable).any():
        return
    run.names.append("a dual active-set method")
    form, force = small.form, -small.q if program.optimizes else _on_host(run.x)[0]
    if warm:
        signs = np.sign(np.nan_to_num(_on_host(form.gather(run.estimate.multipliers, dual=True))[0]))
        small.sides = (signs * np.isfinite(np.where(signs > 0, small.bounds[1], small.bounds[0]))).astype(np.int8)
    x, y, small.sides, outcomes = small.project(force, small.sides, running, SHARE * run.rtol)
    sets = [span for span in form.spans if not isinstance(span.g, Term)]
    edges = np.array([(span.entries.start, span.entries.stop) for span in sets])
    tolerance = run.rtol, -1.0 if run.atol is None else run.atol, small.rounding
    v, residuals, verdicts = np.empty(y.shape), np.empty(len(x)), np.empty(len(x), np.int8)
    in_threads(verify, len(x), small.A[0].size, small.A, small.bounds, small.sides, x, edges, tolerance, v, residuals, verdicts)
    claimed, point = (outcomes != FAILED) & (verdicts > 0), form.release(x)
    boxes = all(span.g.acts_as(Box) or span.g.acts_as(Point) for span in sets)
    solved, residual = claimed & (verdicts > 1) & boxes, form.release(residuals)
    if (doubtful := claimed & ~solved).any():
        found = attempt.examine(point)
        solved, residual = solved | (doubtful & found.solved), found.measure.residual
    steps = 1 * ((outcomes != FEASIBLE) | (program.optimizes and not program.curvature))
    attempt.note(steps, residual, solved)
    if program.optimizes:
        attempt.record(solved, small.estimate(program, point, v, y))
        run.on_face |= solved
        small.regular = solved & (outcomes != DEGENERATE)
    attempt.finish(solved, steps, Findings(point, Measure(residual, residual), solved, solved & False))
