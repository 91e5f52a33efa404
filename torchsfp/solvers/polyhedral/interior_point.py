"""As a stage of any job, the interior-point method aims ever higher until its result passes the verdict."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.polyhedral.mehrotra import TINY, InteriorPoint, Termination, farkas, reached
from torchsfp.solvers.polyhedral.polish import Guess, polished
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, as_kind_of, balanced_polyhedron, on_host
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import masked
from torchsfp.solvers.run.stage import Array, Claim, Stage
from torchsfp.solvers.scaling import Values, typical


class _Progress:
    """The method on an attempt that has the whole batch, with the steps of its side runs."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.P, self.optimizes = attempt, balanced_polyhedron(attempt.run), attempt.program.optimizes
        self.method = InteriorPoint(self.P, SETTINGS.first_gap if self.optimizes else SETTINGS.feasible_goal)
        self.others, self.examined = 0 * attempt.spent, attempt.running & False

    @property
    def steps(self) -> Array:
        return self.method.steps + self.others

    def _advance(self, method: InteriorPoint, samples: Array, before: Array) -> None:
        def note(rows: Array) -> None:
            self.attempt.note_point(before + method.steps, method.polyhedron.user_x(method.iterate.x), rows)

        method.advance(samples, self.attempt.limits - before, None if self.attempt.run.history is None else note)

    def claims(self) -> Iterator[Claim]:
        attempt, P, method, at = self.attempt, self.P, self.method, self.method.iterate
        going, last = attempt.running, SETTINGS.last_gap if self.optimizes else SETTINGS.last_feasible_goal
        while going.any():
            self._advance(method, going, self.others)
            _, arrived, _, diverging, failed, far = (going & (method.end == end) for end in Termination)
            if (suspect := (failed | far) & ~self.examined).any():
                yield from self._examine_feasibility(suspect)
                at.farthest[as_kind_of(suspect, at.goal)], failed = math.inf, failed & attempt.running
            if not self.optimizes:
                yield Claim(P.user_x(at.x), self.steps, arrived)
            elif (arrived | failed).any():
                claim = polished(attempt, Guess.from_iterate(P, at), arrived | failed, self.steps, SETTINGS.exchanges)
                self.others = claim.steps - method.steps
                yield claim
            if diverging.any():
                units = P.form.to_user(P.scale[:, : P.n] + 0)
                diverging &= ~attempt.offer_rays(P.form.to_user(at.move[:, : P.n]) / units, diverging, units)
            if (arrived := arrived & attempt.running).any():
                at.goal[as_kind_of(arrived, at.goal)] *= SETTINGS.tightening
                arrived &= on_host(at.goal >= last)
            going = (arrived | diverging | far) & attempt.running
        if attempt.running.any():
            yield from self._conclude()

    def _conclude(self) -> Iterator[Claim]:
        """Prove what can be proved infeasible, and hand on the rest."""
        attempt, P, at, end = self.attempt, self.P, self.method.iterate, self.method.end
        x = P.user_x(at.x)
        if (infeasible := attempt.running & (end == Termination.INFEASIBLE)).any():
            yield from self._best_fit(certify(attempt, P.form, farkas(P, at) * P.scale, x, infeasible), x)
        if (doubtful := attempt.running & (end != Termination.DIVERGING) & ~self.examined).any():
            yield from self._examine_feasibility(doubtful)
        if (close := attempt.running & (end != Termination.DIVERGING) & (end != Termination.INFEASIBLE)).any():
            estimate = partial(Guess.from_iterate(P, at).estimate, P, attempt.program, x)
            yield Claim(x, self.steps, not self.optimizes, close & on_host(x.isfinite().all(1)), estimate=estimate)
        yield Claim(x, self.steps, not self.optimizes, leaving=True)

    def _side_run(self, P: Polyhedron, samples: Array, regularization: float = 1.0) -> InteriorPoint:
        method = InteriorPoint(P, SETTINGS.best_fit_gap)
        method.iterate.ridge *= regularization
        self._advance(method, samples, self.steps)
        self.others = self.others + method.steps
        return method

    def _examine_feasibility(self, samples: Array) -> Iterator[Claim]:
        """Minimise the rows' squared errors, which end as 0 or as a certificate.

        Its multipliers are bounded, so they cannot drive x along a direction that rounding alone has opened.
        """
        P, self.examined = self.P, self.examined | samples
        fit = self._side_run(P.elastic(), samples).iterate
        x = P.user_x(fit.x)
        multipliers = P.with_bounds(fit.multipliers[:, P.n :]) * P.scale
        yield from self._best_fit(certify(self.attempt, P.form, multipliers, P.user_x(fit.near), samples), x)
        if not self.optimizes:
            yield Claim(x, self.steps, samples, direct=True)

    def _best_fit(self, proved: Array, x: Tensor) -> Iterator[Claim]:
        """End the samples that have no solution. In `solve`, first minimise Σβⱼ dist(Aⱼx, Qⱼ)² over C."""
        resting = proved & self.optimizes
        if proved.any() and not self.optimizes and (softness := self.P.form.softness(self.attempt.problem)) is not None:
            P = softened(self.P, softness)
            # Unchecked, x would drift along the directions that a rounded matrix nearly fails to see.
            fit = self._side_run(P, proved, max(1.0, 10 * P.uncertainty.matrices / SETTINGS.primal_regularization))
            resting = on_host(reached(P, fit.iterate, SETTINGS.fair_fit_gap + 0 * fit.iterate.goal)) & (fit.steps > 0)
            x = masked(P.user_x(fit.iterate.x), resting, x)
        if proved.any():
            yield Claim(x, self.steps, False, proved, resting)


def certify(attempt: Attempt, form: StandardForm, multipliers: Values, x: Tensor, doubtful: Array) -> Array:
    """Check the entries' multipliers against the user's problem, and return which samples they prove infeasible."""
    y = attempt.program.certificate(form.scatter(form.to_user(multipliers / (abs(multipliers).sum(1)[:, None] + TINY))))
    return attempt.offer_certificate(x, lambda effort: None if effort else y, doubtful)[0]


def softened(P: Polyhedron, softness: Tensor) -> Polyhedron:
    """Return the polyhedron with soft rows, so that its optimum is the best fit. See `StandardForm.softness`."""
    soft = P.as_own_array(softness) * P.scale[:, P.n :] ** 2
    # Any multiple has the same minimum. This one makes the typical row as soft as a unit of x is long.
    return replace(P, soft=soft / typical(soft))


def _claims(attempt: Attempt) -> Iterator[Claim]:
    attempt.announce("an interior-point method")
    return _Progress(attempt).claims()


interior_point = Stage(
    _claims, lambda run: newton_cost(run) is not None, drops=False, finds_best_fit=True, in_float64=True
)
