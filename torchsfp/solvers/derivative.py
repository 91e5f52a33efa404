"""The optimum is differentiated through its optimality conditions, whichever stage found it.

Linearised, the conditions are those of the same program with each function replaced by its second-order model. They are
symmetric, so the backward pass solves one such *tangent* program, with minus the incoming gradient as q. On a face of a
polyhedron that is one linear system; elsewhere the splitting solves it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import (
    Scalar,
    add_all,
    as_tensor,
    epsilon,
    length,
    peak,
    per_sample,
    probe,
    safe_divide,
    select_samples,
)
from torchsfp.objectives.terms import Squares, Term
from torchsfp.precision import solving
from torchsfp.runtime import last_derivative, warn
from torchsfp.sets import ConvexSet
from torchsfp.slices import each_slice
from torchsfp.solvers.first_order.metric import choose_metric
from torchsfp.solvers.first_order.splitting import Splitting
from torchsfp.solvers.polyhedral.crossover import to_basis
from torchsfp.solvers.polyhedral.polish import Guess, subgradients, tangent
from torchsfp.solvers.polyhedral.polyhedron import balanced_polyhedron
from torchsfp.solvers.run.books import masked, read, send
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.solution import Status
from torchsfp.solvers.run.stage import Array, Stage

UNHELD = 0.01
"""If this share of the incoming gradient meets no opposing force, the optimum counts as not unique."""


def inward_direction(run: Run) -> Tensor | None:
    """Return a direction of x that leaves the constraints which are tight but have no multiplier, if any sample has
    some.

    There the derivative of a set's projection treats them as absent. That is wrong if they cannot all be left, as
    when two inequalities make an equation. A small push in this direction gives those a multiplier, and frees the rest.
    """
    program, pushes = run.program, []
    for k, S in enumerate(program.problem.sets):
        y, sizes = run.estimate.points[k], S._pooled(run.estimate.multipliers[k].abs())
        if S.equalities(y) is True or not may_be_any(idle := sizes == 0):
            continue
        reach = 8 * epsilon(y) * (y.abs() + y.abs().flatten(1).mean(1).reshape(-1, *[1] * (y.ndim - 1))) + 1e-18
        noise = probe(y.real, k) * y[0].numel() ** 0.5
        step = reach * (noise + (1 + k**0.5) * noise.sign())  # No two sets push equally hard, which could cancel.
        push = ((S.nearest(y + step) - (y + step)) + (S.nearest(y - step) - (y - step))) / reach
        push = torch.where(idle & ~as_tensor(S.equalities(y), y).bool(), push.nan_to_num(0.0), 0.0)
        if may_be_any(push != 0):
            rows = S._pooled(run.tolerance.terms_of(program.blocks, k).typical(run.x, 1 + 0 * run.residual))
            pushes.append(program.operator(k).adjoint(push * safe_divide(1.0, rows)))
    if not pushes:
        return None
    return (direction := add_all(pushes) if run.x.is_complex() else add_all(pushes).real) / peak(direction)


class _Model(Term):
    """This is a function's second-order model at a point y with its multiplier.

    Its proximal map is the derivative of the function's own, at y + multiplier/stiffness. For a separable set or an ℓ1
    norm of real entries that is a diagonal of ones and zeros, the same for every stiffness.
    """

    equal: Tensor

    def __init__(self, g: ConvexSet, y: Tensor, multiplier: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        self.source, self.fixed = (g, y, multiplier), g.separable and not (isinstance(g, Term) and y.is_complex())
        self.calls_user_code = not (self.fixed or g.selectable())
        self.stiffness: Scalar | None = None
        self.hold("equal", as_tensor(g.equalities(y), y).bool())
        if self.fixed:
            self._linearize(stiffness)
            self.hold("diagonal", self._pull(torch.ones_like(y)).real)

    def _linearize(self, stiffness: Scalar) -> None:
        g, y, multiplier = self.source
        self.stiffness, point = stiffness, (y + multiplier / stiffness).requires_grad_()
        with torch.enable_grad():
            self.graph = (g.prox(point, stiffness), point)

    def select(self, index: Tensor, ndim: int) -> Self:
        chosen = super().select(index, ndim)
        if not self.fixed:
            chosen.source, chosen.stiffness = select_samples(self.source, index, len(self.source[1]), ndim), None
        return chosen

    def equalities(self, x: Tensor) -> Tensor:
        return self.equal

    def _pull(self, v: Tensor) -> Tensor:
        if not self.graph[0].requires_grad:
            return torch.zeros_like(v)
        return torch.autograd.grad(*self.graph, v, retain_graph=True, materialize_grads=True)[0]

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        if self.fixed:
            return self.value("diagonal", v) * v
        if stiffness is not self.stiffness:
            self._linearize(stiffness)
        return self._pull(v)


class Derivative:
    """This is the derivative of a run's x, at this estimate.

    A sample that is infeasible, unbounded or not finite has derivative 0.
    """

    def __init__(
        self, job: str, run: Run, estimate: Estimate, on_face: Array, regular: Array, *, by_data: bool
    ) -> None:
        """The derivative `by_data`, such as bounds and matrices, needs more care at a degenerate corner."""
        self.job, self.run, self.regular = job, run, regular
        self.samples = np.isin(run.status, [Status.SOLVED, Status.MAX_ITERATIONS, Status.STALLED])
        self.on_face, self.by_splitting = self.samples & on_face & ~regular, self.samples & ~on_face
        self.program = replace(run.program, blocks=run.program.blocks.snapshot())
        self.x = masked(run.x, self.samples)
        self._linearize_at(Estimate.of([masked(t, self.samples) for t in estimate.tensors]))
        if self.on_face.any():
            self._find_faces(by_data)
        self.record = self._record() if self.by_splitting.any() else None

    def _linearize_at(self, estimate: Estimate) -> None:
        self.arguments, self.stiffness = estimate.arguments(self.program)
        points = self._proximal_points(self.program, slice(None))
        normals = [k * (s - y) for k, s, y in zip(self.stiffness, self.arguments, points, strict=True)]
        self.estimate = Estimate(points, normals, estimate.penalties)

    @np.errstate(all="ignore")
    def _find_faces(self, by_data: bool) -> None:
        """Find the active sets. The polyhedron has its own copy of the data, which no later change reaches."""
        self.polyhedron = P = balanced_polyhedron(self.run)
        guess = Guess.from_blocks(P, self.x, self.estimate.points, self.estimate.multipliers, pressed=True)
        if by_data and (nudges := to_basis(P, guess, self.on_face)) is not None:
            changed = P.form.to_user(abs(nudges).sum(1)) > 0
            basic = guess.estimate(P, self.program, self.x + P.form.to_user((nudges / P.scale)[:, : P.n]), nudges)
            self._linearize_at(basic.where(changed, self.estimate))
        low, high = subgradients(P, guess.places)
        self.active = low < high

    def _proximal_points(self, program: Program, rows: Any) -> list[Tensor]:
        blocks = zip(program.blocks.sets, self.arguments, self.stiffness, strict=False)
        return [g.prox(s[rows], k[rows]) for g, s, k in blocks]

    def attach(self, traced: Program, only_q: bool) -> Tensor:
        """Return x as a function of the tensors of `traced`, which is the run's program stated with a graph.

        They enter the conditions through q, Px + ΣKⱼ*λⱼ, proxⱼ(sⱼ) and Kⱼx alone. Given the derivatives by those,
        autograd does the rest.
        """
        q, terms = torch.zeros_like(self.x) if traced.q is None else traced.q, []
        rows: Any = slice(None)
        if not only_q:
            if traced.blocks.selectable() and self.samples.any() and not self.samples.all():
                # NaN in one sample's sets would reach the tensors that all share.
                rows = send(np.flatnonzero(self.samples), self.x)
                traced = traced.select(rows, len(self.x))
            x, count = self.x[rows], len(traced.blocks.sets)
            copies = torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t)
            with copies if self.record is None else nullcontext():
                forces = [traced.pull([masked(y, self.samples)[rows] for y in self.estimate.multipliers[:count]])]
                forces += [weight * (P(x) + P.adjoint(x)) / 2 for weight, P in traced.quadratics]
                terms = [add_all(forces), *self._proximal_points(traced, rows), *traced.blocks.points(x)]
        return _Implicit.apply(self, rows, q, *terms)

    def _record(self) -> Tensor:
        """Return a few numbers that change with the functions and the operators, also where PyTorch cannot see it."""
        values = self._proximal_points(self.program, slice(None)) + self.program.blocks.images(probe(self.x))
        return torch.stack([masked(size, self.samples) for v in values for size in (length(v), length(v - probe(v)))])

    def solve(self, gradient: Tensor) -> tuple[Tensor, Estimate]:
        """Return the tangent program's x, with its points and multipliers."""
        if self.record is not None and not torch.allclose(
            self._record(), self.record, rtol=10 * epsilon(self.x), atol=0, equal_nan=True
        ):
            raise RuntimeError(
                f"a tensor of the problem was modified by an inplace operation after {self.job} used it, so its "
                "gradient would be wrong: call backward first, or change a copy"
            )
        self._warn(self.samples & (self.run.status != Status.SOLVED), "which were not solved")
        gradient, lost = masked(gradient, self.samples), self.samples & False
        found = [0 * t for t in (self.x, *self.estimate.tensors)]
        for samples, solve in (
            (self.regular, self._small),
            (self.on_face, self._on_face),
            (self.by_splitting, self._split),
        ):
            if samples.any():
                x, estimate, not_unique = solve(gradient)
                lost |= samples & not_unique
                found = [
                    masked(a, samples & ~not_unique, b) for a, b in zip((x, *estimate.tensors), found, strict=True)
                ]
        self._warn(lost, "whose optimum is not unique, so that it is taken as 0", "add a small SquaredNorm")
        return found[0], Estimate.of(found[1:])

    def solving(self, gradient: Tensor) -> AbstractContextManager[None]:
        return solving(gradient, user_code=not self.program.blocks.selectable())

    def tangent(self, gradient: Tensor) -> Tensor:
        with self.solving(gradient):
            return self.solve(gradient)[0]

    def pulled(self, gradient: Tensor, rows: Any, count: int) -> list[Tensor]:
        """Return the gradients by q, and in these rows by the first `count` of the terms that `attach` lists."""
        with self.solving(gradient), torch.no_grad():
            x, model = self.solve(gradient)
            parts = list(zip(self.stiffness, model.points, model.multipliers, strict=True))[: count // 2]
            found = [-x, *(k * move + force for k, move, force in parts), *(-force for *_, force in parts)]
        return [-x, *(d[rows] for d in found[:count])]

    def _small(self, gradient: Tensor) -> tuple[Tensor, Estimate, Array]:
        assert self.run.faces is not None
        x, estimate = self.run.faces.linearized(self.program, gradient)
        return x, estimate, ~self.regular

    def _on_face(self, gradient: Tensor) -> tuple[Tensor, Estimate, Array]:
        P = self.polyhedron
        guess, lost = tangent(P, self.active, gradient, self.on_face)
        x = P.form.to_user(guess.x / P.scale[:, : P.n])
        return x, P.estimate(self.program, x, guess.places, guess.multipliers, None), lost

    def _split(self, gradient: Tensor) -> tuple[Tensor, Estimate, Array]:
        program, forward, q = self.program, self.run, -gradient / (scale := peak(gradient))
        parts = zip(program.blocks.sets, self.estimate.points, self.estimate.multipliers, self.stiffness, strict=True)
        models: list[ConvexSet] = [g if isinstance(g, Squares) else _Model(g, y, m, k) for g, y, m, k in parts]
        blocks = replace(program.blocks, C=models[: len(program.blocks.C)], Q=models[len(program.blocks.C) :])
        model = replace(program, problem=blocks, blocks=blocks, q=q, tangent=True)
        run = forward.auxiliary(model, -q * program.curvature, self.by_splitting)
        run.atol, run.given_start = 0.0, run.start
        if not all(isinstance(g, Squares) or g.separable for g in program.blocks.sets) or q.is_complex():
            run.given = ()  # The other models run autograd.
        run.derived[q.dtype][choose_metric] = choose_metric(forward)
        run.estimate.penalties = self.estimate.penalties
        run.follow([Stage(lambda attempt: Splitting(attempt).claims())])
        lost = unfinished = self.by_splitting & (run.status != Status.SOLVED)
        if unfinished.any():  # Where x can move freely, no force holds q back.
            unheld = length(q + model.pull(run.estimate.multipliers)) > UNHELD * length(q)
            lost = unfinished & read(unheld)[0] & (not program.curvature)
        self._warn(unfinished & ~lost & (forward.status == Status.SOLVED), "whose backward solve did not converge")
        x, *found = (per_sample(scale, t) * t for t in (run.x, *run.estimate.tensors))
        return x, Estimate.of(found), lost

    def _warn(self, samples: Array, cause: str, remedy: str = "raise max_iterations or rtol") -> None:
        if samples.any():
            count = f"{samples.sum()} of {len(samples)} samples"
            warn(f"the gradient of {self.job} is inexact in {count}, {cause}: {remedy}", RuntimeWarning)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, derivative: Derivative, rows: Any, *inputs: Tensor) -> Tensor:
        ctx.derivative, ctx.rows, ctx.inputs = derivative, rows, [t for t in inputs if t.requires_grad]
        blocks = derivative.program.blocks
        parts = () if derivative.record is None else (*blocks.operators, *blocks.sets)
        # Saved only so that PyTorch notices a change.
        ctx.save_for_backward(*(t for part in parts for t in part.tensors() if not t.is_inference()))
        return derivative.run.x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        _, derivative, others = ctx.saved_tensors, ctx.derivative, ctx.needs_input_grad[3:]
        if not any(others) and all(g.polyhedral for g in derivative.program.blocks.sets):
            return None, None, -Symmetric.apply(gradient, derivative.tangent, None), *[None] * len(others)
        found = each_slice(partial(derivative.pulled, rows=ctx.rows, count=len(others)), gradient)
        return None, None, *(last_derivative(d, derivative.job, gradient, *ctx.inputs) for d in found)


class Symmetric(torch.autograd.Function):
    """On a polyhedron the Jacobian by q is symmetric and locally constant, so it gives derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, jacobian: Callable[[Tensor], Tensor], value: Tensor | None = None) -> Tensor:
        """Return the product with v, unless a `value` is given that depends on v by this Jacobian."""
        ctx.jacobian = jacobian
        return Symmetric.product(v, jacobian) if value is None else value.clone()

    @staticmethod
    def product(v: Tensor, jacobian: Callable[[Tensor], Tensor]) -> Tensor:
        return each_slice(lambda one: [jacobian(one)], v)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            return Symmetric.apply(gradient, ctx.jacobian, None), None, None
        return Symmetric.product(gradient, ctx.jacobian), None, None
