"""The derivative of the nearest solution, from its optimality conditions.

Linearised, the conditions are those of the same problem with each projection replaced by its Jacobian, which is
symmetric. So the backward pass is one more run, on the same factorisation, with the incoming gradient as u.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, peak, per_sample, probe
from torchsfp.methods.graph import Graph
from torchsfp.methods.iteration import State
from torchsfp.problem import BoundProblem
from torchsfp.runtime import final, no_autocast
from torchsfp.sets import ConvexSet
from torchsfp.solvers.driver import Run
from torchsfp.solvers.nearest import NearestPoint, prox_arguments
from torchsfp.solvers.solution import Status
from torchsfp.solvers.stopping import Measure, Tolerance, length


class _Jacobian(ConvexSet):
    """Stands in for a set, and applies the derivative of its projection at the point nearest + multiplier/stiffness.

    For a separable set that is a diagonal, the same for every stiffness.
    """

    def __init__(self, constraint: ConvexSet, nearest: Tensor, multiplier: Tensor, stiffness: Tensor) -> None:
        super().__init__()
        self.source = (constraint, nearest, multiplier)
        self.separable, self.calls_user_code = constraint.separable, not constraint.separable
        self.linearize(stiffness)
        if self.separable:
            self.hold("diagonal", self._pull(torch.ones_like(nearest)).real)
        equal = constraint.equalities(nearest)
        self.hold("equal", equal.to(nearest.device) if isinstance(equal, Tensor) else float(equal))

    def linearize(self, stiffness: Tensor) -> None:
        constraint, nearest, multiplier = self.source
        point = (nearest + multiplier / stiffness).requires_grad_()
        with torch.enable_grad():
            self.graph = (constraint.nearest(point), point)

    def _pull(self, v: Tensor) -> Tensor:
        if not self.graph[0].requires_grad:
            return torch.zeros_like(v)
        return torch.autograd.grad(*self.graph, v, retain_graph=True, materialize_grads=True)[0]

    def nearest(self, x: Tensor) -> Tensor:
        return self.value("diagonal", x) * x if self.separable else self._pull(x)

    def equalities(self, x: Tensor) -> Any:
        return self.equal


def _follow(problem: BoundProblem, stiffness: list[Tensor]) -> None:
    for jacobian, k in zip(problem.sets, stiffness, strict=True):
        if isinstance(jacobian, _Jacobian) and not jacobian.separable:
            jacobian.linearize(k)


class _Tangent(NearestPoint):
    """The backward run, whose Jacobians follow its penalty."""

    def rebalanced(self, problem: BoundProblem, state: State) -> State:
        state = super().rebalanced(problem, state)
        graph, memory = state.memory["graph"], state.memory
        _follow(problem, prox_arguments(graph, graph.unpack(state.x), memory["u"], memory["penalty"])[1])
        return state


class _Unconstrained(Tolerance):
    """A Jacobian is no set to be in, so the conditions for a minimum decide alone."""

    def measure(self, problem: BoundProblem, x: Tensor) -> Measure:
        size = length(x)
        return Measure(size, 0 * size)

    def excess(self, problem: BoundProblem, k: int, x: Tensor, nearest: Tensor, error: Tensor) -> Tensor:
        return x.real.new_zeros(len(x))


@dataclass
class Optimum:
    """Where a run for the nearest point ended. Only the `usable` samples have a derivative."""

    problem: BoundProblem
    graph: Graph
    u: Tensor
    x: Tensor
    w: Tensor
    penalty: Tensor
    usable: Tensor
    rtol: float
    max_iterations: int

    def arguments(self, w: Tensor, u: Tensor, penalty: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        return prox_arguments(self.graph, self.graph.unpack(w), u, penalty)

    def masked(self, v: Tensor) -> Tensor:
        return torch.where(per_sample(self.usable, v), v, 0.0)

    def differentiable(self, problem: BoundProblem, u: Tensor) -> Tensor:
        """x as a function of u and of the tensors of `problem`, which is the run's problem bound with a graph.

        These tensors enter the conditions through Pⱼ(sⱼ), Aⱼx and ΣAⱼ*λⱼ alone. Given the derivatives by those,
        autograd does the rest.
        """
        with torch.no_grad():
            points, stiffness = self.arguments(self.w, self.u, self.penalty)
            multipliers = [k * (s - S.nearest(s)) for k, s, S in zip(stiffness, points, self.problem.sets, strict=True)]
        rows: Any = slice(None)
        if problem.selectable() and self.usable.any() and not self.usable.all():
            rows = self.usable.nonzero().flatten()  # NaN in one sample's sets would reach the tensors that all share.
            problem = problem.select(rows)
        projections = [S.nearest(self.masked(s)[rows]) for S, s in zip(problem.sets, points, strict=True)]
        pulled = problem.pull([self.masked(y)[rows] for y in multipliers[len(problem.C) :]])
        terms = (*projections, *problem.images(self.masked(self.x)[rows]), pulled)
        self.record = self._record()
        return _Implicit.apply(self, rows, u, *terms)

    def _record(self) -> Tensor:
        """A few numbers that change with the sets and the operators, also where PyTorch cannot see that they did."""
        with torch.no_grad():
            points, _ = self.arguments(self.w, self.u, self.penalty)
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
        problem, graph, count = self.problem, self.graph, len(self.problem.C)
        scale = peak(self.masked(gradient))
        gradient = self.masked(gradient) / scale
        points, forward_stiffness = self.arguments(self.w, self.u, self.penalty)
        jacobians: list[ConvexSet] = []
        for S, s, k in zip(problem.sets, map(self.masked, points), forward_stiffness, strict=True):
            nearest = S.nearest(s)
            jacobians.append(_Jacobian(S, nearest, k * (s - nearest), k))
        linear = replace(problem, C=jacobians[:count], Q=jacobians[count:])
        zeros = gradient.real.new_zeros(len(jacobians), len(gradient))
        run = Run(linear, gradient, _Unconstrained(self.rtol, zeros, zeros, zeros[0], [], 0.0), self.max_iterations)
        run.pending = self.usable & run.residual.isfinite() & (run.residual > 0)
        run.status.masked_fill_(run.pending, Status.MAX_ITERATIONS)
        run.state = {"w": graph.pack(linear.points(gradient)), "penalty": self.penalty.clone()}
        _Tangent.attempt(run, graph)
        if unfinished := int((run.status == Status.MAX_ITERATIONS).sum()):
            warnings.warn(
                f"the gradient of project is inexact in {unfinished} of {len(gradient)} samples, whose backward solve "
                f"did not converge in {self.max_iterations} iterations: raise max_iterations or rtol",
                RuntimeWarning,
                stacklevel=2,
            )
        tangents, stiffness = self.arguments(run.state["w"], gradient, run.state["penalty"])
        _follow(linear, stiffness)
        moves = [J.nearest(t) for J, t in zip(jacobians, tangents, strict=True)]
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
        with no_autocast(gradient):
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
        return optimum.derivatives(gradient)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Linear.apply(gradient, ctx.optimum), None
