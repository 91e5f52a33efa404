"""The nearest point of a polyhedron, exactly, and its derivative from the same factorisation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.runtime import final
from torchsfp.solvers.driver import Array, Attempt
from torchsfp.solvers.polyhedra.active_set import Face, exchange
from torchsfp.solvers.polyhedra.dense import Values
from torchsfp.solvers.polyhedra.form import Polyhedron
from torchsfp.solvers.polyhedra.interior import End, InteriorPoint, gap_within
from torchsfp.solvers.polyhedra.program import Program, beside, library, on_host
from torchsfp.solvers.polyhedra.stage import certify, current_x, examine, recorder
from torchsfp.solvers.stopping import Tolerance

GAPS = (1e-7, 1e-11, 1e-15, 1e-21)
"""At each, the interior-point method's guess of the face is tried."""
EXCHANGES, WARM_EXCHANGES = 3, 5
KEPT_FACES = 16
"""More than so many chunks of samples are factorised again in the backward pass, to bound the memory."""


class Newton:
    """The faces, points and multipliers found so far for a whole batch."""

    def __init__(self, form: Polyhedron, tolerance: Tolerance, u: Tensor) -> None:
        self.form, self.program = form, Program.of(form, tolerance, u)
        zeros = library(self.program.lower).zeros_like
        self.x, self.sides, self.multipliers = self.program.u + 0, zeros(self.program.lower), zeros(self.program.lower)
        self.faces: list[tuple[Array, Array, Face]] = []
        """The samples that each factorisation is for, and which of those it is final for."""

    def guess_from_multipliers(self, multipliers: Tensor) -> None:
        program = self.program
        xp, found = library(self.x), program.adopt(multipliers.nan_to_num(0.0, 0.0, 0.0)) / program.scale
        self.multipliers = found * xp.isfinite(xp.where(found > 0, program.upper, program.lower))
        self.sides = xp.sign(self.multipliers)

    def guess_from_points(self, rows: Array, points: list[Tensor]) -> None:
        """The bounds that each set's point lies on."""
        form, program, index = self.form, self.program, beside(rows, self.x)
        values = [points[form.box or 0]]
        values += [points[b.k] if b.rows is None else (b.rows @ points[b.k][..., None])[..., 0] for b in form.blocks]
        v = program.adopt(torch.cat(values, 1)) * program.scale
        near = 100 * epsilon(points[0]) * (abs(v) + abs(v).mean(1)[:, None])
        sides = library(v).where(v >= program.upper - near, 1.0, -1.0 * (v <= program.lower + near))
        self.sides[index] = (sides + library(v).zeros_like(v))[index]

    def user_multipliers(self, like: Tensor) -> Tensor:
        return Program.release(self.multipliers * self.program.scale, like)

    def _exchange(self, rows: Array, limits: Array) -> tuple[Array, Array]:
        """Active-set steps in these samples. Returns how many each took, and whether it is done."""
        steps, done, n = np.zeros(len(rows), np.int64), np.zeros(len(rows), bool), self.program.n
        for chunk in self.program.chunks(np.flatnonzero(limits > 0)):
            while len(chunk):
                index = beside(rows[chunk], self.x)
                face = Face.of(self.program.select(rows[chunk]), self.sides[index])
                with np.errstate(all="ignore"):
                    x, multipliers, sides, right = exchange(face, self.sides[index], self.multipliers[index][:, n:])
                self.x[index], self.multipliers[index] = x, library(x).nan_to_num(multipliers)
                self.sides[index], done[chunk] = sides, on_host(right)
                steps[chunk] += 1
                if done[chunk].any() and len(self.faces) < KEPT_FACES:
                    self.faces.append((rows[chunk], done[chunk], face))
                chunk = chunk[~done[chunk] & (steps[chunk] < limits[chunk])]
        return steps, done

    def _settle(self, attempt: Attempt, trying: Array, spent: Array, most: int) -> Array:
        """Finish those of the samples whose guess leads to the answer, and return the steps that each took."""
        rows, steps, done = np.flatnonzero(trying), 0 * spent, np.zeros_like(trying)
        limits = np.minimum(attempt.run.max_iterations - attempt.spent - spent, most)
        steps[rows], done[rows] = self._exchange(attempt.places[rows], limits[rows])
        x = self.program.release(self.program.inside(self.x)[beside(attempt.places, self.x)], attempt.x)
        found = examine(attempt, x)
        for k in range(1, steps.max() + 1):
            attempt.note(spent + k, found.measure.residual, steps >= k)
        found.solved = found.solved & done
        for own, final_for, _ in self.faces:
            final_for &= ~np.isin(own, attempt.places[done & ~found.solved])
        attempt.finish(found.solved, spent + steps, found)
        return steps

    def from_guess(self, attempt: Attempt) -> None:
        attempt.run.names.append("an active-set method")
        steps = self._settle(attempt, attempt.running, 0 * attempt.spent, WARM_EXCHANGES)
        attempt.run.iterations[attempt.places[attempt.running]] += steps[attempt.running]

    def from_inside(self, attempt: Attempt) -> None:
        attempt.run.names.append("an interior-point method")
        method, others, going = InteriorPoint(self.program.select(attempt.places)), 0 * attempt.spent, attempt.running
        for gap in GAPS:
            limits = attempt.run.max_iterations - attempt.spent - others
            method.advance(np.flatnonzero(going), gap_within(gap), limits, recorder(attempt, method, others))
            self._guess_from_iterate(attempt.places, method, going)
            trying = going & ((method.end == End.REACHED) | (method.end == End.FAILED))
            others = others + self._settle(attempt, trying, method.steps + others, EXCHANGES)
            if not (going := attempt.running & (method.end == End.REACHED)).any():
                break
        if attempt.running.any():
            found = examine(attempt, current_x(method, attempt.x))
            found.solved, found.resting = (
                np.zeros_like(going),
                attempt.running & (method.end == End.INFEASIBLE) & ~found.solved,
            )
            if found.resting.any():
                certify(attempt, Polyhedron.of(attempt.problem, attempt.x), method, found.x, found.resting)
            attempt.finish(attempt.running, method.steps + others, found)

    def _guess_from_iterate(self, places: Array, method: InteriorPoint, chosen: Array) -> None:
        """A bound is active where its multiplier exceeds its slack, each in its own units."""
        at = method.iterate.take(beside(np.flatnonzero(chosen), self.x))
        xp, index = library(at.x), beside(places[chosen], self.x)
        unit = xp.minimum(at.size, xp.amax(abs(at.x), 1) + 1e-3 * at.size) / at.size
        tight = (at.dual * unit[:, None, None] > at.slack).any(1)
        self.multipliers[index], self.x[index] = at.multipliers, at.x
        self.sides[index] = xp.sign(at.multipliers) * tight

    def derivatives(self, gradient: Tensor, samples: Array) -> tuple[Values, Values]:
        """The gradient projected onto each sample's face, and that projection's multipliers; 0 in other samples."""
        program, xp = self.program, library(self.x)
        given, move, force, left = (
            program.adopt(gradient),
            xp.zeros_like(self.x),
            xp.zeros_like(self.sides),
            samples.copy(),
        )

        def solve(rows: Array, wanted: Array, face: Face) -> None:
            index, kept = beside(rows, move), beside(np.flatnonzero(wanted), move)
            zeros = xp.zeros_like(face.program.lower)
            with np.errstate(all="ignore"):
                dx, dy = face.project(given[index], zeros, zeros[:, program.n :])
            move[index[kept]], force[index[kept]] = dx[kept], dy[kept]
            left[rows[wanted]] = False

        for rows, final_for, face in self.faces:
            if (wanted := final_for & left[rows]).any():
                solve(rows, wanted, face)
        for rows in program.chunks(np.flatnonzero(left)):
            solve(rows, left[rows], Face.of(program.select(rows), self.sides[beside(rows, move)]))
        return move, force

    def differentiable(self, x: Tensor, u: Tensor, samples: Array, warn: Any) -> Tensor:
        form = self.form
        return _OnFace.apply(self, samples, warn, x, u, form.matrix, form.lower, form.upper)


class _OnFace(torch.autograd.Function):
    """The program has its own copy of the data, so a later change of the user's tensors does not reach the gradient."""

    @staticmethod
    def forward(ctx: Any, newton: Newton, samples: Array, warn: Any, x: Tensor, *inputs: Tensor) -> Tensor:
        ctx.newton, ctx.samples, ctx.warn, ctx.inputs = newton, samples, warn, [t for t in inputs if t.requires_grad]
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        newton, samples = ctx.newton, ctx.samples
        ctx.warn()
        if not any(ctx.needs_input_grad[5:]):
            # By u the Jacobian is symmetric and locally constant, so this gives derivatives of every order.
            return *[None] * 4, _Linear.apply(gradient, newton, samples), None, None, None
        with torch.no_grad():
            program, (move, force) = newton.program, newton.derivatives(gradient, samples)
            xp, n, force = library(move), program.n, force * program.scale
            at_upper = xp.where(program.lower == program.upper, newton.multipliers > 0, newton.sides > 0)
            found = [move, None, force * ~at_upper, force * at_upper]
            if ctx.needs_input_grad[5]:
                chosen = beside(samples, move)[:, None]
                x, y = (xp.where(chosen, v, 0.0) for v in (newton.x, (newton.multipliers * program.scale)[:, n:]))
                found[1] = -_outer_products(newton.form, xp.stack([y, force[:, n:]], 1), xp.stack([move, x], 1), chosen)
        released = (
            d if d is None else final(Program.release(d, gradient), "project", gradient, *ctx.inputs) for d in found
        )
        return *[None] * 4, *released


def _outer_products(form: Polyhedron, left: Values, right: Values, chosen: Values) -> Values:
    """Σ leftₖ rightₖᵀ, in the layout of the polyhedron's matrix."""
    left = library(left).where(chosen[:, None], left, 0.0)
    if form.pattern is None and len(form.matrix) > 1:
        return left.swapaxes(1, 2) @ right
    left, right = (v.reshape(-1, v.shape[-1]) for v in (left, right))
    if form.pattern is None:
        return (left.T @ right)[None]
    rows = np.repeat(np.arange(left.shape[1]), np.diff(form.pattern[0]))
    return sum(a[rows] * b[form.pattern[1]] for a, b in zip(left, right, strict=True))


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, newton: Newton, samples: Array) -> Tensor:
        ctx.newton, ctx.samples = newton, samples
        return Program.release(newton.derivatives(gradient, samples)[0], gradient)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, ctx.newton, ctx.samples), None, None
