"""The best of the feasible points."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsfp.objectives import Objective
from torchsfp.operators import Identity
from torchsfp.operators.dot_test import adjoint_mismatch
from torchsfp.parts import Data
from torchsfp.precision import solving
from torchsfp.problem import BoundProblem, Problem
from torchsfp.runtime import eager
from torchsfp.sets.boxes import Everywhere
from torchsfp.solvers.call import check_convex, check_problem, progress_bar, warn_of_lost_graph, with_right_adjoints
from torchsfp.solvers.driver import Attempt, Findings, Row, Run, always
from torchsfp.solvers.feasibility.plan import default_plan
from torchsfp.solvers.minimum.linear import as_linear_program, is_linear
from torchsfp.solvers.minimum.splitting import Minimizing, MinimizingStage
from torchsfp.solvers.minimum.support import has_support, on_support
from torchsfp.solvers.solution import Solution, Status
from torchsfp.solvers.stopping import Tolerance

TRIAL = 100
"""Splitting iterations before a second-order finish, where there is one."""


@eager
def minimize(
    objective: Objective,
    problem: Problem,
    *,
    x0: Data = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iterations: int = 10_000,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find, for each sample, the solution of the problem with the least objective, which becomes `.objective`.

    A sample is solved when it is feasible as in `solve`, and its duality gap and dual residual are within `rtol` of
    their terms. Every set needs an exact projection and must be convex. The result has no graph.

    Args:
        objective: One of `torchsfp.objectives`.
        problem: The constraints.
        x0: As in `solve`, like the other options.

    Returns:
        A `Solution`, whose x has shape (B, ...) and whose objective has shape (B,).

    Raises:
        ValueError: If a set is not convex or not exact, or the problem has a fixed-point map.
        TypeError: If the objective is not an `Objective`.

    Example:
        >>> line = sfp.Problem(torch.tensor([[1.0, 4.0]]), Q=sets.Point(2.0))
        >>> round(float(sfp.minimize(objectives.L1(), line).objective), 3)
        0.5
    """
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be one of torchsfp.objectives, such as L1(), but is {type(objective).__name__}"
        )
    check_problem(problem)
    check_convex(problem, "minimize", "the minimum", "solve with a Superiorized method")
    for part in objective.parts():
        part.check_values()
    warn_of_lost_graph("minimize", x0, *problem.tensors(), *objective.tensors())
    with torch.no_grad(), solving(x0, *problem.tensors()):
        bound, x = problem.bind(x0)
        if len(x) == 0:
            return replace(Solution._of_nothing(x.detach()), objective=x.real.new_zeros(0))
        if (right := with_right_adjoints(problem, bound, x, "the minimum")) is not problem:
            bound, x = right.bind(x if bound.batched else x[0])
        objective = _bound(objective, x)
        value = objective(x)
        run = Run(bound, x, Tolerance.of(bound, x, rtol, atol), max_iterations, history, value <= objective.least)
        with progress_bar(run, progress):
            run.follow(_plan(objective))
        return replace(run.solution(), objective=bound.unbatch(objective(run.x)))


def _bound(objective: Objective, x: Tensor) -> Objective:
    bound = objective.twin()
    bound.transform = objective.transform.bind(x)
    if (mismatch := adjoint_mismatch([bound.transform], x)) is not None:
        mismatch.report(False, "x would not be the minimum")
    return bound


def _plan(objective: Objective) -> list[Row]:
    def sparse(problem: BoundProblem) -> bool:
        return has_support(problem, objective)

    def linear(problem: BoundProblem) -> bool:
        return is_linear(problem, objective)

    drops = objective.selectable()
    return [
        Row(sparse, partial(on_support, objective)),
        Row(lambda problem: sparse(problem) or linear(problem), partial(_split, objective, budget=TRIAL)),
        Row(sparse, partial(on_support, objective)),
        Row(linear, partial(as_linear_program, objective)),
        Row(always, partial(_split, objective), drops),
        Row(always, _ask_whether_feasible),
        Row(always, partial(_split, objective), drops),
    ]


def _split(objective: Objective, attempt: Attempt, budget: int | None = None) -> None:
    problem, x = attempt.problem, attempt.x
    own = objective.twin()
    own.transform = Identity()
    transform, ndim = objective.transform, objective.transform(attempt.run.x).ndim
    if len(x) < len(attempt.run.x):
        own, transform = own.select(attempt.index, ndim), transform.select(attempt.index, x.ndim)
    operators = [*(problem.operator_of(j) for j in range(len(problem.Q))), transform]
    ndims = [x.ndim, *(problem.ndims[1:][j % len(problem.operators)] for j in range(len(problem.Q))), ndim]
    extended = replace(
        problem, operators=operators, Q=[*problem.Q, Everywhere()], weights=[*problem.weights, 1.0], ndims=ndims
    )
    MinimizingStage(Minimizing(own), extended, budget).run(attempt)


def _ask_whether_feasible(attempt: Attempt) -> None:
    """Samples that come no nearer to their sets go to `solve`, whose verdict stands unless it finds a solution."""
    whole = attempt.run
    run = Run(
        attempt.problem, attempt.x, attempt.tolerance, whole.max_iterations - int(attempt.spent[attempt.running].min())
    )
    run.pending &= attempt.running
    run.follow(default_plan(warm=False))
    whole.names += run.names
    attempt.prove_infeasible(attempt.running & (run.status == Status.INFEASIBLE), run.certificate)
    hopeless = (run.status == Status.INFEASIBLE) | (run.status == Status.STALLED)
    measure = attempt.tolerance.measure(attempt.problem, run.x)
    steps = np.minimum(run.iterations, whole.max_iterations - attempt.spent)
    for k in range(1, steps.max() + 1 if whole.history is not None else 0):
        attempt.note(k, measure.residual, attempt.running & hopeless & (steps >= k))
    attempt.finish(hopeless, steps, Findings(run.x, measure, hopeless & False, hopeless & False, hopeless))
