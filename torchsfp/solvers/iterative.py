"""These stages repeat an iteration, and check on a fixed schedule."""

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar
from torchsfp.methods import Method
from torchsfp.problem import BoundProblem
from torchsfp.solvers.certificate import judge
from torchsfp.solvers.driver import Array, Attempt, CheckResult, read, send
from torchsfp.solvers.stopping import StallDetector

FIRST_WINDOW = 20
"""Progress is judged over at least this many iterations. A shorter window gives up sooner, and more often wrongly."""
OPEN_SHARE = 0.9
"""Finished samples are dropped once no more than this share is open, since dropping copies the rest."""


class IterativeStage:
    """Unless it is the last, such a stage hands on the samples that stop improving, or that outlast its `budget`."""

    units: Scalar = 1.0
    """This is 1 over the size of each entry of x in balanced units."""
    conclusive = False
    """If this is set, a sample that comes to rest here is at its best fit, although other stages follow."""
    most_growth: float | None = None
    """A stage that may diverge hands on a sample whose residual is this many times its least."""

    def __init__(self, attempt: Attempt, name: str, patience: int, budget: int | None) -> None:
        """Before `patience` iterations, a resting x is not taken for a stall."""
        self.attempt, self.patience, self.budget, self.stalls = attempt, patience, budget, StallDetector.of(attempt.x)
        attempt.run.names.append(name)

    def advance(self, n: int) -> None:
        """Take the n-th iteration."""
        raise NotImplementedError

    def output(self) -> Tensor:
        raise NotImplementedError

    def multipliers(self, effort: int) -> list[Tensor] | None:
        """Return a candidate certificate, as `Method.multipliers` does."""
        raise NotImplementedError

    def keep(self, index: Tensor, batch: int) -> None:
        """Go on with these samples alone, out of `batch`."""
        raise NotImplementedError

    def is_check(self, n: int) -> bool:
        """Tell whether samples can finish at iteration n. Each check costs a product with A and a read on the host."""
        return n % (5 if n <= 100 else 10 if n <= 500 else 25) == 0 or n in (1, 2)

    def accepts(self, x: Tensor, feasible: Tensor) -> Tensor:
        """Return which of the feasible samples are solved."""
        return feasible

    def finished(self, done: Array) -> None:
        """Take note of which samples leave."""

    def run(self) -> None:
        attempt, whole = self.attempt, self.attempt.run
        deadlines, window = set((whole.max_iterations - attempt.spent[attempt.running]).tolist()), FIRST_WINDOW
        for n in range(1, max(deadlines) + 1):
            self.advance(n)
            if not ((scheduled := whole.stepwise or self.is_check(n)) or n in deadlines or whole.history is not None):
                continue
            closes = scheduled and n >= window
            window = n + max(FIRST_WINDOW, n // 4) if closes else window
            with whole.checking():
                self._check(n, scheduled, closes)
            if not (left := attempt.running.sum()):
                return
            if attempt.drops and left <= OPEN_SHARE * (batch := len(attempt.running)):
                self.keep(index := attempt.keep(), batch)
                self.stalls = self.stalls.select(index)

    def _check(self, n: int, scheduled: bool, closes: bool) -> None:
        attempt, x = self.attempt, self.output()
        measure = attempt.tolerance.measure(attempt.problem, x)
        attempt.note(n, measure.residual)
        done = attempt.spent + n >= attempt.run.max_iterations
        if not (scheduled or (done & attempt.running).any()):
            return
        feasible, never = measure.feasible, torch.zeros_like(measure.feasible)
        if scheduled:
            self.stalls.record(measure)
        unbounded = attempt.offer_rays(x - self.stalls.x, attempt.running, self.units) if closes else False
        settling = self.stalls.close_window(x, attempt.tolerance.rtol) if closes else (never, never)
        solved, finite, near, stuck, resting = read(
            self.accepts(x, feasible), measure.residual.isfinite(), feasible, *settling
        )
        resting, failed = self._review(n, x, stuck & ~near & attempt.running, resting & ~near)
        if scheduled:
            spent = self.budget is not None and n >= self.budget
            if self.most_growth is not None:
                failed = failed | read(measure.residual > self.most_growth * self.stalls.best[:, 0])[0]
            done = done | solved | ~finite | resting | failed | unbounded | spent
        if (done & attempt.running).any():
            self.finished(done & attempt.running)
        attempt.finish(done, n, CheckResult(x, measure, solved, ~finite, resting))

    def _review(self, n: int, x: Tensor, stuck: Array, resting: Array) -> tuple[Array, Array]:
        """Return which samples are at rest for good, and which go on to the next stage.

        With no objective, a run goes on to the best fit after it could have proved that there is no solution.
        """
        attempt, fits = self.attempt, not self.attempt.program.optimizes
        final = attempt.last or self.conclusive
        proved = likely = never = np.zeros_like(stuck)
        if (doubtful := resting & stuck if final and fits else stuck).any():
            verdict = judge(attempt.problem, attempt.tolerance, x, self.multipliers, send(doubtful, x))
            proved, likely = read(verdict.proved, verdict.likely) & doubtful
            attempt.prove_infeasible(proved, verdict.multipliers)
        if final:
            return proved | (resting & (n >= self.patience)), never
        return never if fits else proved, likely | (stuck & (n >= self.patience))


class MethodStage(IterativeStage):
    """This repeats a method's iteration, on the attempt's problem or on an equivalent `form` of it."""

    def __init__(
        self,
        attempt: Attempt,
        method: Method,
        form: BoundProblem | None = None,
        budget: int | None = None,
        previous: Tensor | None = None,
    ) -> None:
        """A method with two starts gets the whole batch's `previous` as x₀, and the attempt's x as x₁."""
        super().__init__(attempt, method.name, method.patience, budget)
        self.method, self.form = method, form
        self.state = method.start(self.problem, attempt.x if previous is None else previous[attempt.index], attempt.x)

    @property
    def problem(self) -> BoundProblem:
        return self.form or self.attempt.problem

    def advance(self, n: int) -> None:
        self.state = self.method.advance(self.problem, self.state)

    def output(self) -> Tensor:
        return self.method.output(self.problem, self.state)

    def multipliers(self, effort: int) -> list[Tensor] | None:
        return self.method.multipliers(self.problem, self.state, effort)

    def keep(self, index: Tensor, batch: int) -> None:
        self.form, self.state = self.form and self.form.select(index), self.state.select(index, self.attempt.x.ndim)
