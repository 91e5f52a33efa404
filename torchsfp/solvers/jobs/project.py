"""`project` finds the solution nearest to a point."""

from dataclasses import dataclass, field, replace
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
from torchsfp.solvers.jobs.call import check_convex, check_problem, with_right_adjoints
from torchsfp.solvers.jobs.optimum import along_faces, optimize, reusable, start_warm, with_graph
from torchsfp.solvers.run.driver import Run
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
    with solving(u, user_code=not problem.selectable()):
        with torch.no_grad():
            memo = Memo.of(project, problem, [u])
            ready = memo.value or _Prepared.of(problem, u.detach())
            point = ready.point(u.detach())
            run = Run(ready.program(point), point, rtol, atol, max_iterations)
            run.given = [problem]
            run.derived.update(ready.derived)
            if x0 is not None:
                start_warm(run, _warm_point(x0, point), x0 if isinstance(x0, Solution) else None)
            optimize(run, warm=x0 is not None)
            if not memo.value and (derived := reusable(run)):
                memo.keep(replace(ready, derived=derived))
        x, only_u = run.x, ready.selectable and not tracked(*memo.tensors)  # A user's code may hide tensors.
        if torch.is_grad_enabled() and (u.requires_grad or not only_u):
            found = along_faces(run, ready.point(u)) if only_u else None
            if found is None:
                traced = ready if only_u else _Prepared.bound(ready.corrected or problem, u)
                found = with_graph("project", run, traced.program(ready.point(u)), [u, *memo.tensors], only_q=only_u)
            x = found
        return run.solution(x)


@dataclass
class _Prepared:
    """This is a problem that is checked and bound for points of one shape, with what its runs derive from it alone."""

    problem: BoundProblem
    shape: torch.Size
    owners: list[Tensor]
    selectable: bool
    corrected: Problem | None = None
    """This is the problem, if autograd's adjoints have replaced the user's."""
    derived: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def bound(problem: Problem, u: Tensor) -> "_Prepared":
        """Bind the problem. The objective's curvature joins the first set C, so one is added if there is none."""
        bound, point = problem.bind(u)
        bound = without_noise(bound, point)
        bound = bound if bound.C else replace(bound, C=[Everywhere()])
        return _Prepared(bound, point.shape, problem.operators.tensors(), bound.selectable())

    @staticmethod
    def of(problem: Problem, u: Tensor) -> "_Prepared":
        check_problem(problem)
        check_convex(problem, "project", "the nearest point", "solve(problem, x0=u) for any solution")
        ready = _Prepared.bound(problem, u)
        right = with_right_adjoints(problem, ready.problem, ready.point(u), "the nearest point")
        return ready if right is problem else replace(_Prepared.bound(right, u), corrected=right)

    def point(self, u: Tensor) -> Tensor:
        point = u if u.dtype == self.problem.dtype else u.to(self.problem.dtype)
        return point if point.shape == self.shape else point.expand(self.shape)

    def program(self, u: Tensor) -> Program:
        """Return the program of minimising ½‖x‖² - uᵀx."""
        return Program(self.problem, self.problem, -u, 1.0, owners=self.owners)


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
