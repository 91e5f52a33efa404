"""`project` finds the solution nearest to a point."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsfp.parts import Data, known, to_tensor
from torchsfp.precision import solving
from torchsfp.problem import BoundProblem, Problem
from torchsfp.problem.memo import Memo
from torchsfp.problem.statement import require_problem
from torchsfp.runtime import eager, tracked, transformed
from torchsfp.sets.boxes import Everywhere
from torchsfp.solvers.jobs.call import check_convex, check_problem, start_warm, with_right_adjoints
from torchsfp.solvers.jobs.graph import along_faces, with_graph
from torchsfp.solvers.jobs.prepared import Prepared
from torchsfp.solvers.plans import follow_plan
from torchsfp.solvers.run.entries import without_noise
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.solution import Solution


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
        A `Solution`, whose x has u's shape, with the `multipliers` of the objective ½‖x - u‖².

    Raises:
        ValueError: If a set is not convex or not exact, the problem has a fixed-point map, or u does not fit it.
        RuntimeError: Under `torch.func`.

    Example:
        >>> line = sfp.Problem(torch.ones(1, 2), Q=sets.Point(1.0))
        >>> sfp.project(torch.tensor([3.0, 1.0]), line).x
        tensor([ 1.5000, -0.5000])
    """
    if transformed():
        raise RuntimeError("project cannot run under torch.func: pass it the whole batch, and use torch.autograd")
    require_problem(problem)
    u = problem.placed(u, "u")
    sample = next(iter(known([A.input_shape() for A in problem.operators])), None)
    if sample is not None and u.ndim > len(sample) + 1 and tuple(u.shape[-len(sample) :]) == sample:
        options = {"rtol": rtol, "atol": atol, "max_iterations": max_iterations}
        return _over_leading(u, problem, x0, u.shape[: -len(sample)], options)
    selectable = problem.selectable()
    with solving(u, user_code=not selectable):
        with torch.no_grad():
            memo = Memo.of(project, problem, [u])
            ready: Prepared = memo.value or _prepare(problem, u.detach())
            state, point = partial(_program, ready.corrected or problem), _like(u.detach(), ready.x)
            run = ready.run(point, state, torch.neg, rtol, atol, max_iterations)
            run.given = [problem]
            if x0 is not None:
                start_warm(run, _warm_point(x0, point), x0 if isinstance(x0, Solution) else None)
            follow_plan(run)
            ready.keep(memo, run)
        only_u = selectable and not tracked(*memo.tensors)  # A user's code may hide tensors.
        if not torch.is_grad_enabled() or (only_u and not u.requires_grad):
            return run.solution()
        point = _like(u, run.x)
        if not only_u or (x := along_faces(run, point)) is None:
            traced = replace(run.program, q=-point) if only_u else state(point)
            x = with_graph("project", run, traced, [u, *memo.tensors], only_q=only_u)
        return run.solution(x)


def _like(u: Tensor, x: Tensor) -> Tensor:
    point = u if u.dtype == x.dtype else u.to(x.dtype)
    return point if point.shape == x.shape else point.expand(x.shape)


def _program(problem: Problem, u: Tensor, bound: BoundProblem | None = None) -> Program:
    """Return the program of minimising ½‖x‖² - uᵀx. The curvature joins the first C, so one is added if need be."""
    bound = without_noise(bound or problem.bind_like(u), u)
    bound = bound if bound.C else replace(bound, C=[Everywhere()])
    return Program(bound, bound, -u, 1.0, owners=problem.operators.tensors())


def _prepare(problem: Problem, u: Tensor) -> Prepared:
    check_problem(problem)
    check_convex(problem, "project", "the nearest point", "solve(problem, x0=u) for any solution")
    bound, x = problem.bind(u)
    if (right := with_right_adjoints(problem, bound, x, "the nearest point")) is not problem:
        bound, x = right.bind(u)
    return Prepared(x, {x.dtype: _program(right, x, bound)}, None if right is problem else right)


def _warm_point(x0: Solution | Data, u: Tensor) -> Tensor:
    point = x0.x if isinstance(x0, Solution) else to_tensor(x0, "x0")
    if point.shape not in (u.shape, u.shape[1:]):
        raise ValueError(f"x0 has shape {tuple(point.shape)}, but must have u's shape {tuple(u.shape)}")
    return point.detach().to(u).expand_as(u)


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
