"""The solution nearest to a point."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.methods.graph import Graph
from torchsfp.operators import Function
from torchsfp.operators.dot_test import Mismatch, adjoint_mismatch
from torchsfp.parts import Data, Parts, known, to_tensor
from torchsfp.problem import BoundProblem, Problem
from torchsfp.runtime import eager, no_autocast, transformed
from torchsfp.sets import Box, ConvexSet
from torchsfp.solvers.driver import Run
from torchsfp.solvers.factor_cache import cached_graph
from torchsfp.solvers.implicit import Optimum
from torchsfp.solvers.nearest import NearestPoint
from torchsfp.solvers.scaling import splitting_weights
from torchsfp.solvers.solution import Solution, Status
from torchsfp.solvers.solve import check_problem
from torchsfp.solvers.stopping import Tolerance


@eager
def project(
    u: Data,
    problem: Problem,
    *,
    x0: Solution | Data = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iterations: int = 10_000,
) -> Solution:
    """Find, for each sample of u (B, ...), the solution nearest to it in the Euclidean norm.

    Where the operator fixes the shape of x, all of u's leading dimensions are a batch, as in `nn.Linear`.
    Its `x` is differentiable by u, the sets' tensors and A, in memory that does not depend on the iterations. Asking
    for a second derivative raises, unless the sets are polyhedral and only u requires a gradient.
    A sample that is infeasible or not finite has gradient 0. Every set needs an exact projection and must be convex.
    A matrix's factorisation is reused from call to call while its values are unchanged.

    Args:
        x0: A warm start: best the `Solution` of a similar projection, which has its multipliers too, or a point.
        rtol: As in `solve`. A sample is solved when it is feasible and also the nearest point, within the tolerance.
        atol: As in `solve`.
        max_iterations: For each sample, in the forward and again in the backward pass.
    """
    check_problem(problem)
    _check_projectable(problem)
    if transformed():
        raise RuntimeError("project cannot run under torch.func: pass it the whole batch, and use torch.autograd")
    u = to_tensor(u, "u")
    sample = next(iter(known([A.input_shape() for A in problem.operators])), None)
    if sample is not None and u.ndim > len(sample) + 1 and tuple(u.shape[-len(sample) :]) == sample:
        options = {"rtol": rtol, "atol": atol, "max_iterations": max_iterations}
        return _over_leading(u, problem, x0, u.shape[: -len(sample)], options)
    with torch.no_grad():
        bound, point = _bind(problem, u.detach().clone())
        if (mismatch := adjoint_mismatch(bound.operators, point)) is not None:
            problem = _with_derived_adjoints(problem, point, mismatch)
            bound, point = _bind(problem, point if bound.batched else point[0])
        with no_autocast(point):
            run = Run(bound, point, Tolerance.of(bound, point, rtol, atol), max_iterations)
            graph = cached_graph(problem, bound, point, splitting_weights(bound, point, scale_columns=False))
            run.state = _first_state(bound, graph, point, x0, run.pending)
            NearestPoint.attempt(run, graph)
    solution = run.solution()
    if not torch.is_grad_enabled():
        return solution
    usable = (run.status != Status.INFEASIBLE) & (run.status != Status.NOT_FINITE)
    optimum = Optimum(
        bound.snapshot(),
        graph,
        point,
        run.x,
        run.state["w"],
        run.state["penalty"],
        usable,
        run.tolerance.rtol,
        max_iterations,
    )
    with no_autocast(point):
        return replace(solution, x=bound.unbatch(optimum.differentiable(*_bind(problem, u))))


def _over_leading(u: Tensor, problem: Problem, x0: Any, leading: torch.Size, options: dict[str, Any]) -> Solution:
    """Project u (B, T, …, n) as one batch. Tensors that have one row for each of the B serve all of its T."""
    rows = u.flatten(0, len(leading) - 1)
    with torch.no_grad():
        batch = len(problem.bind(rows[:1])[1])
    if batch == leading[0] and 1 < batch < len(rows):
        problem = problem.select(torch.arange(len(rows), device=u.device) // (len(rows) // batch), rows.ndim)
    if isinstance(x0, Solution):
        x0 = x0.reshaped(len(leading), (len(rows),))
    elif x0 is not None and (x0 := to_tensor(x0, "x0")).shape == u.shape:
        x0 = x0.reshape(rows.shape)
    return project(rows, problem, x0=x0, **options).reshaped(1, tuple(leading))


def _with_derived_adjoints(problem: Problem, x: Tensor, mismatch: Mismatch) -> Problem:
    """The nearest point depends on the adjoint, so one that is a little off is replaced by autograd's."""
    derived = problem.twin()
    derived.operators = Parts([Function(A, real_input=not x.is_complex()) for A in problem.operators])
    try:
        right = mismatch.slight and adjoint_mismatch([A.bind(x) for A in derived.operators], x) is None
    except (ValueError, RuntimeError, TypeError):  # Autograd cannot follow the function.
        right = False
    mismatch.report(right, "autograd's adjoint was used instead" if right else "x would not be the nearest point")
    return derived


class _Everywhere(Box):
    accepts_complex = True

    def nearest(self, x: Tensor) -> Tensor:
        return x

    def bounded_part(self, direction: Tensor) -> Tensor:
        return torch.zeros_like(direction)

    def support(self, direction: Tensor) -> Tensor:
        return direction.real.new_zeros(len(direction))


def _bind(problem: Problem, u: Tensor) -> tuple[BoundProblem, Tensor]:
    """The objective joins the first set C, so there must be one."""
    bound, point = problem.bind(u)
    first: list[ConvexSet] = [_Everywhere()]
    return replace(bound, C=bound.C or first), point


def _check_projectable(problem: Problem) -> None:
    for constraint in (*problem.C, *problem.Q):
        if not (constraint.exact and constraint.convex):
            fault = "is not convex" if constraint.exact else "has no exact projection"
            raise ValueError(
                f"project cannot find the nearest point, since a {type(constraint).__name__} {fault}: use an "
                "exact convex set such as Ball or L1Ball, or solve(problem, x0=u) for any solution"
            )
    if problem.fixed_point is not None:
        raise ValueError("project takes no fixed-point map: use solve with a method that has a Halpern anchor at u")


def _first_state(
    problem: BoundProblem, graph: Graph, u: Tensor, x0: Solution | Data, pending: Tensor
) -> dict[str, Tensor]:
    """The packed point and the penalty. A sample starts cold if u is a solution, or if its warm start had failed."""
    w, penalty = graph.pack(problem.points(u)), u.real.new_ones(len(u))
    if x0 is None:
        return {"w": w, "penalty": penalty}
    if isinstance(x0, Solution) and x0._state and x0._state["w"].shape == w.shape:
        warm_w, warm_penalty = x0._state["w"].to(w), x0._state["penalty"].to(penalty)
        warm = pending & (x0.solved | (x0.status == Status.MAX_ITERATIONS)).to(u.device)
    else:
        start = x0.x if isinstance(x0, Solution) else to_tensor(x0, "x0")
        if start.shape not in (u.shape, u.shape[1:]):
            raise ValueError(f"x0 has shape {tuple(start.shape)}, but must have u's shape {tuple(u.shape)}")
        warm_w, warm_penalty, warm = graph.pack(problem.points(start.to(u).expand_as(u))), penalty, pending
    warm = warm & warm_w.isfinite().all(1)
    return {"w": torch.where(warm[:, None], warm_w, w), "penalty": torch.where(warm, warm_penalty, penalty)}
