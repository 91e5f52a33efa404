"""What the jobs' interior-point stages share."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchsfp.solvers.certificate import judge
from torchsfp.solvers.driver import Array, Attempt, Findings, read, send
from torchsfp.solvers.polyhedra.form import Polyhedron
from torchsfp.solvers.polyhedra.interior import InteriorPoint, farkas
from torchsfp.solvers.polyhedra.program import Program


def current_x(method: InteriorPoint, like: Tensor) -> Tensor:
    program = method.program
    return program.release(program.inside(method.iterate.x) / program.scale[:, : program.n], like)


def recorder(
    attempt: Attempt, method: InteriorPoint, before: Array, point: Callable[[InteriorPoint, Tensor], Tensor] = current_x
) -> Callable[[Array], None] | None:
    """Notes the residual after each step, if the run keeps a history. `before` counts the stage's other iterations."""

    def watch(rows: Array) -> None:
        residual = attempt.tolerance.measure(attempt.problem, point(method, attempt.x)).residual
        attempt.note(before + method.steps, residual, np.isin(np.arange(len(before)), rows))

    return None if attempt.run.history is None else watch


def examine(attempt: Attempt, x: Tensor) -> Findings:
    """In the user's units and precision."""
    measure = attempt.tolerance.measure(attempt.problem, x)
    feasible, finite = read(measure.feasible, measure.residual.isfinite())
    return Findings(x, measure, feasible, ~finite)


def certify(attempt: Attempt, form: Polyhedron, method: InteriorPoint, x: Tensor, doubtful: Array) -> Array:
    """Check the multipliers of these samples against the user's problem, and return which they prove infeasible."""
    program = method.program
    with np.errstate(all="ignore"):
        scaled = farkas(program, method.iterate) * program.scale
        multipliers = form.certificate(
            attempt.problem, Program.release(scaled / (abs(scaled).sum(1)[:, None] + 1e-300), x)
        )
    verdict = judge(
        attempt.problem, attempt.tolerance, x, lambda effort: None if effort else multipliers, send(doubtful, x)
    )
    proved: Array = read(verdict.proved)[0] & doubtful
    attempt.prove_infeasible(proved, verdict.multipliers)
    return proved
