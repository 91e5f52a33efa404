"""The solution nearest to a point."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import empty_result
from torchsfp.parts import Data, known, to_tensor
from torchsfp.precision import solving
from torchsfp.problem import BoundProblem, Problem
from torchsfp.runtime import eager, transformed
from torchsfp.sets import ConvexSet
from torchsfp.sets.boxes import Everywhere
from torchsfp.solvers.call import check_convex, check_problem, with_right_adjoints
from torchsfp.solvers.driver import Run
from torchsfp.solvers.nearest.plan import Search
from torchsfp.solvers.solution import Solution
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

    Args:
        u: The points to project.
        problem: The constraints.
        x0: A warm start: best the `Solution` of a similar projection, which has its multipliers too, or a point.
        rtol: As in `solve`. A sample is solved when it is feasible and also the nearest point, within the tolerance.
        atol: As in `solve`.
        max_iterations: For each sample, in the forward and again in the backward pass.

    Returns:
        A `Solution`, whose x has u's shape.

    Raises:
        ValueError: If a set is not convex or not exact, the problem has a fixed-point map, or u does not fit it.
        RuntimeError: Under `torch.func`.

    Example:
        >>> line = sfp.Problem(torch.ones(1, 2), Q=sets.Point(1.0))
        >>> sfp.project(torch.tensor([3.0, 1.0]), line).x
        tensor([ 1.5000, -0.5000])
    """
    check_problem(problem)
    check_convex(problem, "project", "the nearest point", "solve(problem, x0=u) for any solution")
    if transformed():
        raise RuntimeError("project cannot run under torch.func: pass it the whole batch, and use torch.autograd")
    u = problem.placed(u, "u")
    sample = next(iter(known([A.input_shape() for A in problem.operators])), None)
    if sample is not None and u.ndim > len(sample) + 1 and tuple(u.shape[-len(sample) :]) == sample:
        options = {"rtol": rtol, "atol": atol, "max_iterations": max_iterations}
        return _over_leading(u, problem, x0, u.shape[: -len(sample)], options)
    with solving(u):
        with torch.no_grad():
            bound, point = _bind(problem, u.detach().clone())
        if len(point) == 0:
            return Solution._of_nothing(empty_result(point, [u, *problem.tensors()]))
        with torch.no_grad():
            if (right := with_right_adjoints(problem, bound, point, "the nearest point")) is not problem:
                problem, (bound, point) = right, _bind(right, u.detach().clone())
            run = Run(bound, point, Tolerance.of(bound, point, rtol, atol), max_iterations)
        search = Search(problem, run, point, _bind(problem, u) if torch.is_grad_enabled() else None, x0)
        with torch.no_grad():
            run.follow(search.plan())
        return replace(run.solution(), x=bound.unbatch(search.result()), _warm=search.warm_start())


def _over_leading(u: Tensor, problem: Problem, x0: Any, leading: torch.Size, options: dict[str, Any]) -> Solution:
    """Project u (B, T, …, n) as one batch. Tensors that have one row for each of the B serve all of its T."""
    rows = u.flatten(0, len(leading) - 1)
    with torch.no_grad():
        batch = len(problem.bind(rows.new_zeros(1, *rows.shape[1:]))[1])
    if batch == leading[0] and batch > 1 and batch != len(rows):
        problem = problem.select(torch.arange(len(rows), device=u.device) // max(len(rows) // batch, 1), rows.ndim)
    if isinstance(x0, Solution):
        x0 = x0.reshaped(len(leading), (len(rows),))
    elif x0 is not None and (x0 := to_tensor(x0, "x0")).shape == u.shape:
        x0 = x0.reshape(rows.shape)
    return project(rows, problem, x0=x0, **options).reshaped(1, tuple(leading))


def _bind(problem: Problem, u: Tensor) -> tuple[BoundProblem, Tensor]:
    """The objective joins the first set C, so there must be one."""
    bound, point = problem.bind(u)
    first: list[ConvexSet] = [Everywhere()]
    return replace(bound, C=bound.C or first), point
