"""`minimize` finds the best of the feasible points."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsfp.linalg import per_sample
from torchsfp.objectives import Linear, Objective
from torchsfp.objectives.base import Sum
from torchsfp.operators.dot_test import adjoint_mismatch
from torchsfp.parts import Data, common_batch, known
from torchsfp.precision import solving
from torchsfp.problem import BoundProblem, Problem
from torchsfp.problem.memo import Memo
from torchsfp.problem.statement import require_problem
from torchsfp.runtime import eager, tracked, transformed
from torchsfp.solvers.jobs.call import (
    check_convex,
    check_problem,
    progress_bar,
    start_warm,
    warn_of_lost_graph,
    with_right_adjoints,
)
from torchsfp.solvers.jobs.graph import along_faces, with_graph
from torchsfp.solvers.jobs.prepared import Prepared
from torchsfp.solvers.plans import follow_plan
from torchsfp.solvers.run.entries import without_noise
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.solution import Solution, Status


@eager
def minimize(
    objective: Objective,
    problem: Problem,
    *,
    x0: Solution | Data = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iterations: int = 10_000,
    history: bool = False,
    progress: bool = False,
    differentiable: bool = False,
) -> Solution:
    """Find, for each sample, the solution of the problem with the least objective, which becomes `.objective`.

    A sample is solved when it is feasible as in `solve`, and its duality gap and dual residual are within `rtol` of
    their terms. Every set needs an exact projection and must be convex.

    Args:
        objective: One of `torchsfp.objectives`, or a sum of positive multiples of them.
        problem: The constraints.
        x0: The start: a point, or the `Solution` of a similar program, which has its multipliers too.
        rtol: As in `solve`, like `atol`, `max_iterations`, `history` and `progress`.
        differentiable: Make `x` and `objective` differentiable by every tensor of the objective, the operators and the
            sets, implicitly, as in `project`. A sample that is infeasible, unbounded or not finite has gradient 0.

    Returns:
        A `Solution`, whose x has shape (B, ...) and whose objective has shape (B,), with the `multipliers`.

    Raises:
        ValueError: If a set is not convex or not exact, or the problem has a fixed-point map.
        TypeError: If the objective is not an `Objective`.
        RuntimeError: Under `torch.func`, if `differentiable`.

    Example:
        >>> line = sfp.Problem(torch.tensor([[1.0, 4.0]]), Q=sets.Point(2.0))
        >>> round(float(sfp.minimize(objectives.L1(), line).objective), 3)
        0.5
    """
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be one of torchsfp.objectives, such as L1(), but is {type(objective).__name__}"
        )
    require_problem(problem)
    if differentiable and transformed():
        raise RuntimeError("minimize cannot run under torch.func: pass it the whole batch, and use torch.autograd")
    earlier, start = (x0, x0.x.detach()) if isinstance(x0, Solution) else (None, x0)
    start = None if start is None else problem.placed(start, "x0")
    summands = list(objective.terms) if isinstance(objective, Sum) and not objective.customized else [objective]
    held = [g for g in summands if type(g) is not Linear]
    costs = [t for g in summands if type(g) is Linear for t in g.tensors()]
    kinds = start is None, *((g.untyped, g.portable) if type(g) is Linear else None for g in summands)
    memo = Memo.of((minimize, kinds), problem, [*known([start]), *costs], held)
    inputs, graphed = [*memo.tensors, *costs], torch.is_grad_enabled()
    with solving(start, *inputs, user_code=not (problem.selectable() and objective.selectable())):
        with torch.no_grad():
            ready: Prepared = memo.value or _prepare(objective, problem, start)
        if not differentiable:
            warn_of_lost_graph("minimize", "Pass differentiable=True", start, *inputs)
        right = ready.corrected or problem
        with torch.no_grad():
            x = ready.x if start is None else start.detach().to(ready.x.dtype).expand_as(ready.x)
            options = rtol, atol, max_iterations, history
            run = ready.run(x, partial(_program, objective, right), partial(Program.cost_of, objective), *options)
            run.given = [problem, objective]
            if earlier is not None:
                start_warm(run, x, earlier)
            with progress_bar(run, progress):
                follow_plan(run)
            ready.keep(memo, run)
            if not (differentiable and graphed):
                return run.solution(run.x, objective(run.x))
        only_q = run.faces is not None and not tracked(*memo.tensors)
        traced = Program.minimizing(run.problem if only_q else right.bind_like(run.x), objective, run.x)
        found = along_faces(run, -traced.q) if only_q and traced.q is not None else None
        x = with_graph("minimize", run, traced, inputs) if found is None else found
        if (run.status == Status.SOLVED).all():
            return run.solution(x, objective(x))
        value = objective(run.x).detach()
        finite = value.isfinite()  # NaN in one sample's x would reach the tensors that all share.
        return run.solution(x, torch.where(finite, objective(torch.where(per_sample(finite, x), x, 0.0)), value))


def _program(objective: Objective, problem: Problem, x: Tensor, bound: BoundProblem | None = None) -> Program:
    bound = without_noise(bound or problem.bind_like(x), x)
    return replace(Program.minimizing(bound, objective, x).factored(x), owners=problem.operators.tensors())


def _prepare(objective: Objective, problem: Problem, start: Tensor | None) -> Prepared:
    check_problem(problem)
    check_convex(problem, "minimize", "the minimum", "solve with a Superiorized method")
    for part in objective.parts():
        part.check_values()
    bound, x = _bind(objective, problem, start)
    if (right := with_right_adjoints(problem, bound, x, "the minimum")) is not problem:
        bound, x = _bind(objective, right, start)
    program = _program(objective, right, x, bound)
    if (mismatch := adjoint_mismatch([program.operator(k) for k, _ in program.terms], x)) is not None:
        mismatch.report(False, "x would not be the minimum")
    return Prepared(x, {x.dtype: program}, None if right is problem else right)


def _bind(objective: Objective, problem: Problem, x0: Data) -> tuple[BoundProblem, Tensor]:
    """Bind the problem. The objective's tensors have a say in the shape of x too."""
    parts = [part for part in objective.parts() if isinstance(part, Objective)]
    bound, x = problem.bind(x0, [point for g in parts if isinstance(g, Linear) for point in g._like_x()])
    if len(x) == 1 and (batch := common_batch([objective.batch_size() or 1, *(g._batch(x) for g in parts)])) != 1:
        bound, x = problem.bind(x.expand(batch, *x.shape[1:]))
    return bound, x.detach()
