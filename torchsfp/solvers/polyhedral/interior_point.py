"""As a stage of any job, the interior-point method aims ever higher until its result passes the true tests."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchsfp.solvers.polyhedral.dense_kkt import Values
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.polyhedral.mehrotra import TINY, InteriorPoint, Termination, farkas, reached
from torchsfp.solvers.polyhedral.polish import Guess, settle
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, as_kind_of, library, on_host
from torchsfp.solvers.run.certificates import judge
from torchsfp.solvers.run.driver import Array, Attempt, CheckResult, masked, read, send

FEASIBLE, OPTIMAL = (0.5, 1e-2, 1e-5), (1e-7, 1e-4, 1e-32)
"""Without an objective and with one, these are the first goal, the factor from each to the next, and the last."""
BEST_FIT_GAP, FAIR_FIT_GAP = 1e-15, 1e-11
"""The best fit aims at the first gap, and the second will do where rounding stops it earlier."""
EXCHANGES = 3
"""The exact finish may change its guess of the tight constraints this many times. Each costs a factorisation."""


@np.errstate(all="ignore")
def interior_point(attempt: Attempt) -> None:
    """Run the stage on an attempt that has the whole batch."""
    attempt.run.names.append("an interior-point method")
    P, optimizes = attempt.run.once(Polyhedron.of), attempt.program.optimizes
    first, factor, last = OPTIMAL if optimizes else FEASIBLE
    method, others, going = InteriorPoint(P, first), 0 * attempt.spent, attempt.running
    at, limits = method.iterate, attempt.run.max_iterations - attempt.spent
    while going.any():
        method.advance(going, limits - others, _recorder(attempt, method, others))
        if not optimizes:
            found = attempt.examine(P.user_x(at.x))
            attempt.finish(found.solved, method.steps, found)
        elif (near := going & ((method.end == Termination.REACHED) | (method.end == Termination.FAILED))).any():
            others = others + settle(attempt, Guess.from_iterate(P, at), near, method.steps + others, EXCHANGES)
        if (diverging := going & (method.end == Termination.DIVERGING)).any():
            direction, units = (
                P.form.to_user(at.move[:, : P.n] / P.scale[:, : P.n]),
                P.form.to_user(P.scale[:, : P.n] + 0),
            )
            diverging &= ~attempt.offer_rays(direction, diverging, units)
        if (again := going & attempt.running & (method.end == Termination.REACHED)).any():
            at.goal[as_kind_of(again, at.goal)] *= factor
            again &= on_host(at.goal >= last)
        going = again | diverging
    if not attempt.running.any():
        return
    found, steps = attempt.examine(P.user_x(at.x)), method.steps + others
    if (infeasible := attempt.running & (method.end == Termination.INFEASIBLE) & ~found.solved).any():
        if not optimizes:
            found, steps = _best_fit(attempt, method, infeasible, found)
        proved = certify(attempt, P.form, farkas(P, at) * P.scale, found.x, infeasible & ~found.solved)
        found.resting = proved if optimizes else found.resting
    if optimizes:
        found.solved = found.solved & False
        close = attempt.running & ~infeasible & (method.end != Termination.DIVERGING) & ~found.broken
        attempt.record(close, Guess.from_iterate(P, at).estimate(P, attempt.program, found.x))
    attempt.finish(attempt.running, steps, found)


def _recorder(attempt: Attempt, method: InteriorPoint, before: Array) -> Callable[[Array], None] | None:
    """Return a function that notes the residual after each step, if the run keeps a history.

    `before` counts the stage's other iterations.
    """

    def on_step(rows: Array) -> None:
        residual = attempt.tolerance.measure(attempt.problem, method.polyhedron.user_x(method.iterate.x)).residual
        attempt.note(before + method.steps, residual, np.isin(np.arange(len(before)), rows))

    return None if attempt.run.history is None else on_step


def certify(attempt: Attempt, form: StandardForm, multipliers: Values, x: Tensor, doubtful: Array) -> Array:
    """Check the entries' multipliers against the user's problem, and return which samples they prove infeasible."""
    y = attempt.program.certificate(form.scatter(form.to_user(multipliers / (abs(multipliers).sum(1)[:, None] + TINY))))
    verdict = judge(attempt.problem, attempt.tolerance, x, lambda n: None if n else y, send(doubtful, x), rounded=True)
    attempt.prove_infeasible(proved := read(verdict.proved)[0] & doubtful, verdict.multipliers)
    return proved


def softened(P: Polyhedron, softness: Tensor) -> Polyhedron:
    """Return the polyhedron with soft rows, so that its optimum is the best fit. See `StandardForm.softness`."""
    xp, soft = library(P.scale), P.as_own_array(softness) * P.scale[:, P.n :] ** 2
    # Any multiple has the same minimum. This one makes the typical row as soft as a unit of x is long.
    typical = xp.exp((xp.log(soft + (soft == 0))).sum(1) / (soft > 0).sum(1))
    return replace(P, soft=soft / typical[:, None])


def _best_fit(
    attempt: Attempt, first: InteriorPoint, infeasible: Array, found: CheckResult
) -> tuple[CheckResult, Array]:
    """Minimise Σβⱼ dist(Aⱼx, Qⱼ)² over C, by the same method with the rows of Q made soft.

    The steps are returned too.
    """
    if (softness := first.polyhedron.form.softness(attempt.problem)) is None:
        return found, first.steps
    fit = InteriorPoint(P := softened(first.polyhedron, softness), BEST_FIT_GAP)
    fit.advance(
        infeasible, attempt.run.max_iterations - attempt.spent - first.steps, _recorder(attempt, fit, first.steps)
    )
    found = attempt.examine(masked(P.user_x(fit.iterate.x), infeasible, found.x))
    found.resting = infeasible & on_host(reached(P, fit.iterate, FAIR_FIT_GAP + 0 * fit.iterate.goal)) & (fit.steps > 0)
    return found, first.steps + fit.steps
