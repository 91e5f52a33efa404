"""A point of a polyhedron, or a proof that there is none and the best fit."""

from dataclasses import replace

import numpy as np
import torch

from torchsfp.linalg import per_sample
from torchsfp.solvers.driver import Array, Attempt, send
from torchsfp.solvers.polyhedra.form import Polyhedron
from torchsfp.solvers.polyhedra.interior import End, InteriorPoint, feasible_within, gap_within
from torchsfp.solvers.polyhedra.program import Program, library, on_host
from torchsfp.solvers.polyhedra.stage import certify, current_x, examine, recorder

SHARES = (0.5, 1e-2, 1e-4)
"""Of its estimate of the tolerance, which the method aims at in turn until the true test is passed."""
BEST_FIT_GAP, FAIR_FIT_GAP = 1e-15, 1e-11
"""The gap that the best fit aims at, and the one that will do where rounding stops it earlier."""


def interior_point(attempt: Attempt) -> None:
    attempt.run.names.append("an interior-point method")
    form = Polyhedron.of(attempt.problem, attempt.x)
    method = InteriorPoint(Program.of(form, attempt.tolerance))
    limits, going = attempt.run.max_iterations - attempt.spent, attempt.running
    for share in SHARES:
        method.advance(np.flatnonzero(going), feasible_within(share), limits, recorder(attempt, method, 0 * limits))
        found = examine(attempt, current_x(method, attempt.x))
        attempt.finish(found.solved, method.steps, found)
        if not (going := attempt.running & (method.end == End.REACHED)).any():
            break
    steps = method.steps
    if (infeasible := attempt.running & (method.end == End.INFEASIBLE)).any():
        x = found.x
        if (fit := _best_fit(attempt, form, method, infeasible)) is not None:
            x, steps = torch.where(per_sample(send(infeasible, x), x), current_x(fit, x), x), steps + fit.steps
            found = examine(attempt, x)
            with np.errstate(all="ignore"):
                found.resting = (
                    infeasible & on_host(gap_within(FAIR_FIT_GAP)(fit.program, fit.iterate)) & (fit.steps > 0)
                )
        certify(attempt, form, method, x, infeasible & ~found.solved)
    attempt.finish(attempt.running, steps, found)


def _best_fit(attempt: Attempt, form: Polyhedron, first: InteriorPoint, infeasible: Array) -> InteriorPoint | None:
    """The same method with the rows of Q made soft, which minimises Σβⱼ dist(Aⱼx, Qⱼ)² over C."""
    if (softness := form.softness(attempt.problem)) is None:
        return None
    program = first.program
    soft, xp = program.adopt(softness) * program.scale[:, program.n :] ** 2, library(program.scale)
    # Any multiple has the same minimum. This one makes the typical row as soft as a unit of x is long.
    typical = xp.exp((xp.log(soft + (soft == 0))).sum(1) / (soft > 0).sum(1))
    method = InteriorPoint(replace(program, soft=soft / typical[:, None]))
    limits = attempt.run.max_iterations - attempt.spent - first.steps
    method.advance(np.flatnonzero(infeasible), gap_within(BEST_FIT_GAP), limits, recorder(attempt, method, first.steps))
    return method
