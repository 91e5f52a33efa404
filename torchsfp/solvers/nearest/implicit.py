"""The derivative of the nearest solution, from its optimality conditions.

Linearised, the conditions are those of the same problem with each projection replaced by its Jacobian, which is
symmetric. So the backward pass is one more run, on the same factorisation, with the incoming gradient as u.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar, epsilon, peak, per_sample, probe
from torchsfp.precision import solving
from torchsfp.problem import BoundProblem
from torchsfp.proximal import Proximal
from torchsfp.runtime import final, warn
from torchsfp.sets import ConvexSet
from torchsfp.solvers.driver import Array, Row, Run, always, send
from torchsfp.solvers.nearest.splitting import Nearest
from torchsfp.solvers.solution import Status
from torchsfp.solvers.stopping import Measure, Tolerance, length


def warn_of_inexact(unfinished: Array, cause: str) -> None:
    if unfinished.any():
        samples = f"{unfinished.sum()} of {len(unfinished)} samples"
        warn(f"the gradient of project is inexact in {samples}, {cause}: raise max_iterations or rtol", RuntimeWarning)


class _Curvature(Proximal):
    """A set's second-order model at a point with its multiplier.

    Its proximal map is the derivative of the set's projection at nearest + multiplier/stiffness. For a separable set
    that is a diagonal, the same for every stiffness.
    """

    def __init__(self, constraint: ConvexSet, nearest: Tensor, multiplier: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        self.source, self.separable = (constraint, nearest, multiplier), constraint.separable
        self._linearize(stiffness)
        if self.separable:
            self.hold("diagonal", self._pull(torch.ones_like(nearest)).real)

    def _linearize(self, stiffness: Scalar) -> None:
        constraint, nearest, multiplier = self.source
        point = (nearest + multiplier / stiffness).requires_grad_()
        with torch.enable_grad():
            self.graph = (constraint.nearest(point), point)

    def _pull(self, v: Tensor) -> Tensor:
        if not self.graph[0].requires_grad:
            return torch.zeros_like(v)
        return torch.autograd.grad(*self.graph, v, retain_graph=True, materialize_grads=True)[0]

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        if self.separable:
            return self.value("diagonal", v) * v
        if stiffness is not self.stiffness:
            self.stiffness = stiffness
            self._linearize(stiffness)
        return self._pull(v)

    stiffness: Scalar = 0.0


class _Unconstrained(Tolerance):
    """A Jacobian is no set to be in, so the conditions for a minimum decide alone."""

    def measure(self, problem: BoundProblem, x: Tensor) -> Measure:
        size = length(x)
        return Measure(size, 0 * size)

    def excess(self, problem: BoundProblem, k: int, x: Tensor, nearest: Tensor, error: Tensor, asked: Tensor) -> Tensor:
        return x.real.new_zeros(len(x))


@dataclass
class Optimum:
    """Where a splitting for the nearest point ended. Only the `samples` have a derivative."""

    problem: BoundProblem
    ended: Nearest
    x: Tensor
    samples: Array
    rtol: float
    max_iterations: int

    def masked(self, v: Tensor) -> Tensor:
        return v if self.samples.all() else torch.where(per_sample(send(self.samples, v), v), v, 0.0)

    def differentiable(self, problem: BoundProblem, u: Tensor) -> Tensor:
        """x as a function of u and of the tensors of `problem`, which is the run's problem bound with a graph.

        These tensors enter the conditions through Pⱼ(sⱼ), Aⱼx and ΣAⱼ*λⱼ alone. Given the derivatives by those,
        autograd does the rest.
        """
        with torch.no_grad():
            points, stiffness = self.ended.arguments()
            multipliers = [k * (s - S.nearest(s)) for k, s, S in zip(stiffness, points, self.problem.sets, strict=True)]
        rows: Any = slice(None)
        if problem.selectable() and self.samples.any() and not self.samples.all():
            # NaN in one sample's sets would reach the tensors that all share.
            rows = send(np.flatnonzero(self.samples), self.x)
            problem = problem.select(rows)
        projections = [S.nearest(self.masked(s)[rows]) for S, s in zip(problem.sets, points, strict=True)]
        pulled = problem.pull([self.masked(y)[rows] for y in multipliers[len(problem.C) :]])
        terms = (*projections, *problem.images(self.masked(self.x)[rows]), pulled)
        self.record = self._record()
        return _Implicit.apply(self, rows, u, *terms)

    def _record(self) -> Tensor:
        """A few numbers that change with the sets and the operators, also where PyTorch cannot see that they did."""
        with torch.no_grad():
            points, _ = self.ended.arguments()
            values = [S.nearest(s) for S, s in zip(self.problem.sets, points, strict=True)]
            values += self.problem.images(probe(self.x))
            return torch.stack([self.masked(size) for v in values for size in (length(v), length(v - probe(v)))])

    def check_unchanged(self) -> None:
        if not torch.allclose(self._record(), self.record, rtol=10 * epsilon(self.x), atol=0, equal_nan=True):
            raise RuntimeError(
                "a tensor of the problem was modified by an inplace operation after project used it, so its gradient "
                "would be wrong: call backward first, or change a copy"
            )

    def derivatives(self, gradient: Tensor) -> list[Tensor]:
        """By u, and by each of the terms in `differentiable`."""
        problem, graph, count = self.problem, self.ended.graph, len(self.problem.C)
        scale = peak(self.masked(gradient))
        gradient = self.masked(gradient) / scale
        points, forward_stiffness = self.ended.arguments()
        models = []
        for S, s, k in zip(problem.sets, map(self.masked, points), forward_stiffness, strict=True):
            nearest = S.nearest(s)
            models.append(_Curvature(S, nearest, k * (s - nearest), k))
        zeros = gradient.real.new_zeros(len(models), len(gradient))
        tolerance = _Unconstrained(self.rtol, zeros, zeros, zeros[0], [], 0.0)
        run = Run(problem, gradient, tolerance, self.max_iterations, optimal=length(gradient) == 0)
        tangent = replace(
            self.ended, u=gradient, w=graph.pack(problem.points(gradient)), penalty=self.ended.penalty.clone()
        )
        run.follow([Row(always, lambda at: tangent.run(at, maps=models), all(model.separable for model in models))])
        warn_of_inexact(run.status == Status.MAX_ITERATIONS, "whose backward solve did not converge")
        tangents, stiffness = tangent.arguments()
        moves = [model.prox(t, k) for model, t, k in zip(models, tangents, stiffness, strict=True)]
        forces = [k * (t - move) for k, t, move in zip(stiffness, tangents, moves, strict=True)]
        by_projections = [k * move + force for k, move, force in zip(forward_stiffness, moves, forces, strict=True)]
        derivatives = (moves[0], *by_projections, *(-force for force in forces[count:]), -moves[0])
        return [self.masked(per_sample(scale, d) * d) for d in derivatives]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, optimum: Optimum, rows: Any, *inputs: Tensor) -> Tensor:
        ctx.optimum, ctx.rows = optimum, rows
        x, parts = optimum.x.clone(), (*optimum.problem.operators, *optimum.problem.sets)
        # Saved only so that PyTorch notices a change.
        ctx.save_for_backward(*(t for part in parts for t in part.tensors() if not t.is_inference()))
        ctx.inputs = [t for t in inputs if t.requires_grad]
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        _, optimum = ctx.saved_tensors, ctx.optimum
        with solving(gradient):
            optimum.check_unchanged()
            if not any(ctx.needs_input_grad[3:]) and all(S.polyhedral for S in optimum.problem.sets):
                return None, None, _Linear.apply(gradient, optimum), *[None] * len(ctx.needs_input_grad[3:])
            with torch.no_grad():
                by_u, *others = optimum.derivatives(gradient)
        derivatives = (by_u, *(derivative[ctx.rows] for derivative in others))
        return None, None, *(final(d, "project", gradient, *ctx.inputs) for d in derivatives)


class _Linear(torch.autograd.Function):
    """On a polyhedron the Jacobian by u is symmetric and locally constant, so it gives derivatives of every order."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, optimum: Optimum) -> Tensor:
        ctx.optimum = optimum
        with solving(gradient):
            return optimum.derivatives(gradient)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Linear.apply(gradient, ctx.optimum), None
