"""The least ℓ1 norm on a polyhedron, as a linear program in x = p - q with p, q ≥ 0."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import as_tensor
from torchsfp.objectives import L1, Objective
from torchsfp.operators import Identity
from torchsfp.problem import BoundProblem
from torchsfp.solvers.driver import Attempt
from torchsfp.solvers.polyhedra.cost import newton_cost
from torchsfp.solvers.polyhedra.form import Polyhedron
from torchsfp.solvers.polyhedra.interior import End, InteriorPoint, optimal_within
from torchsfp.solvers.polyhedra.program import Program, library
from torchsfp.solvers.polyhedra.stage import current_x, examine, recorder

SHARES = (0.1, 1e-3)
"""Of the tolerance, which the method aims at in turn until the true test is passed."""


def is_linear(problem: BoundProblem, objective: Objective) -> bool:
    return objective.acts_as(L1) and objective.transform.acts_as(Identity) and newton_cost(problem) is not None


def as_linear_program(objective: Objective, attempt: Attempt) -> None:
    attempt.run.names.append("an interior-point method")
    x, weights = attempt.x, as_tensor(objective.value("weights", attempt.x), attempt.x).expand_as(attempt.run.x)
    program = Program.of(_with_signs_split(Polyhedron.of(attempt.problem, x)), attempt.tolerance)
    cost = program.adopt(_paired(*[weights[attempt.index]] * 2)) / program.scale[:, : program.n]
    method = InteriorPoint(replace(program, cost=cost / (library(cost).amax(cost, 1)[:, None] + 1e-300)))

    def point(method: InteriorPoint, like: Tensor) -> Tensor:
        parts = current_x(method, like)
        return parts[:, ::2] - parts[:, 1::2]

    limits, going = attempt.run.max_iterations - attempt.spent, attempt.running
    for share in SHARES:
        method.advance(
            np.flatnonzero(going), optimal_within(share), limits, recorder(attempt, method, 0 * limits, point)
        )
        found = examine(attempt, point(method, x))
        found.solved = found.solved & (method.end == End.REACHED)
        attempt.finish(found.solved, method.steps, found)
        going = attempt.running & (method.end == End.REACHED)
        if not going.any():
            break
    attempt.finish(attempt.running, method.steps, found)


def _paired(first: Tensor, second: Tensor) -> Tensor:
    return torch.stack([first, second], -1).flatten(-2)


def _with_signs_split(form: Polyhedron) -> Polyhedron:
    """In the variables p₁, q₁, p₂, q₂, …."""
    n, (lower, upper) = form.n, (bounds[:, : form.n] for bounds in (form.lower, form.upper))
    pattern = form.pattern and (2 * form.pattern[0], (2 * form.pattern[1][:, None] + [0, 1]).ravel())
    return replace(
        form,
        matrix=_paired(form.matrix, -form.matrix),
        pattern=pattern,
        lower=torch.cat([_paired(lower, -upper).relu(), form.lower[:, n:]], 1),
        upper=torch.cat([_paired(upper, -lower).relu(), form.upper[:, n:]], 1),
        n=2 * n,
    )
