"""The interior-point method as a stage of any job: it aims ever higher until its result passes the true tests."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchsfp.solvers.certificate import judge
from torchsfp.solvers.driver import Array, Attempt, Findings, masked, read, send
from torchsfp.solvers.interior.form import Form
from torchsfp.solvers.interior.method import TINY, End, InteriorPoint, farkas, reached
from torchsfp.solvers.interior.polyhedron import Polyhedron, beside, library, on_host
from torchsfp.solvers.linear.dense import Values
from torchsfp.solvers.support.face import Guess, settle

FEASIBLE, OPTIMAL = (0.5, 1e-2, 1e-5), (1e-7, 1e-4, 1e-32)
"""For `reached`, without an objective and with one: the first goal, the factor from each to the next, and the last."""
BEST_FIT_GAP, FAIR_FIT_GAP = 1e-15, 1e-11
"""The gap that the best fit aims at, and the one that will do where rounding stops it earlier."""
EXCHANGES = 3


@np.errstate(all="ignore")
def interior_point(attempt: Attempt) -> None:
    """For an attempt that has the whole batch."""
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
        elif (near := going & ((method.end == End.REACHED) | (method.end == End.FAILED))).any():
            others = others + settle(attempt, Guess.from_iterate(P, at), near, method.steps + others, EXCHANGES)
        if (diverging := going & (method.end == End.DIVERGING)).any():
            direction, units = (
                P.form.release(at.move[:, : P.n] / P.scale[:, : P.n]),
                P.form.release(P.scale[:, : P.n] + 0),
            )
            diverging &= ~attempt.offer_rays(direction, diverging, units)
        if (again := going & attempt.running & (method.end == End.REACHED)).any():
            at.goal[beside(again, at.goal)] *= factor
            again &= on_host(at.goal >= last)
        going = again | diverging
    if not attempt.running.any():
        return
    found, steps = attempt.examine(P.user_x(at.x)), method.steps + others
    if (infeasible := attempt.running & (method.end == End.INFEASIBLE) & ~found.solved).any():
        if not optimizes:
            found, steps = _best_fit(attempt, method, infeasible, found)
        proved = certify(attempt, P.form, farkas(P, at) * P.scale, found.x, infeasible & ~found.solved)
        found.resting = proved if optimizes else found.resting
    if optimizes:
        found.solved = found.solved & False
        close = attempt.running & ~infeasible & (method.end != End.DIVERGING) & ~found.broken
        attempt.record(close, Guess.from_iterate(P, at).estimate(P, attempt.program, found.x))
    attempt.finish(attempt.running, steps, found)


def _recorder(attempt: Attempt, method: InteriorPoint, before: Array) -> Callable[[Array], None] | None:
    """Notes the residual after each step, if the run keeps a history. `before` counts the stage's other iterations."""

    def watch(rows: Array) -> None:
        residual = attempt.tolerance.measure(attempt.problem, method.polyhedron.user_x(method.iterate.x)).residual
        attempt.note(before + method.steps, residual, np.isin(np.arange(len(before)), rows))

    return None if attempt.run.history is None else watch


def certify(attempt: Attempt, form: Form, multipliers: Values, x: Tensor, doubtful: Array) -> Array:
    """Check the entries' multipliers against the user's problem, and return which samples they prove infeasible."""
    y = attempt.program.certificate(form.scatter(form.release(multipliers / (abs(multipliers).sum(1)[:, None] + TINY))))
    verdict = judge(attempt.problem, attempt.tolerance, x, lambda n: None if n else y, send(doubtful, x), rounded=True)
    attempt.prove_infeasible(proved := read(verdict.proved)[0] & doubtful, verdict.multipliers)
    return proved


def softened(P: Polyhedron, softness: Tensor) -> Polyhedron:
    """With soft rows, so that its optimum is the best fit. See `Form.softness`."""
    xp, soft = library(P.scale), P.adopt(softness) * P.scale[:, P.n :] ** 2
    # Any multiple has the same minimum. This one makes the typical row as soft as a unit of x is long.
    typical = xp.exp((xp.log(soft + (soft == 0))).sum(1) / (soft > 0).sum(1))
    return replace(P, soft=soft / typical[:, None])


def _best_fit(attempt: Attempt, first: InteriorPoint, infeasible: Array, found: Findings) -> tuple[Findings, Array]:
    """The same method with the rows of Q made soft, which minimises Σβⱼ dist(Aⱼx, Qⱼ)² over C. Also the steps."""
    if (softness := first.polyhedron.form.softness(attempt.problem)) is None:
        return found, first.steps
    fit = InteriorPoint(P := softened(first.polyhedron, softness), BEST_FIT_GAP)
    fit.advance(
        infeasible, attempt.run.max_iterations - attempt.spent - first.steps, _recorder(attempt, fit, first.steps)
    )
    found = attempt.examine(masked(P.user_x(fit.iterate.x), infeasible, found.x))
    found.resting = infeasible & on_host(reached(P, fit.iterate, FAIR_FIT_GAP + 0 * fit.iterate.goal)) & (fit.steps > 0)
    return found, first.steps + fit.steps
