"""These stages repeat an iteration, and check on a fixed schedule."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsfp.capture import can_capture
from torchsfp.linalg import Scalar
from torchsfp.methods import Method
from torchsfp.methods.safeguard import Safeguarded, safeguarded
from torchsfp.problem import BoundProblem
from torchsfp.solvers.first_order.replay import Replay
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.first_order.stalls import StallDetector, Window
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import read
from torchsfp.solvers.run.program import Estimate
from torchsfp.solvers.run.stage import Array, Claim
from torchsfp.solvers.run.tolerance import Violation


class IterativeStage:
    """Unless it is the last, such a stage hands on the samples that stop improving, or that outlast its `budget`."""

    units: Scalar = 1.0
    """This is 1 over the size of each entry of x in balanced units."""
    conclusive = False
    """If this is set, a sample that comes to rest here is at its best fit, although other stages follow."""
    most_growth: float | None = None
    """A stage that may diverge hands on a sample whose residual is this many times its least."""
    carried: tuple[str, ...] = ()
    """These attributes hold all that changes in a block of iterations, or between two."""

    def __init__(self, attempt: Attempt, name: str, patience: int, budget: int | None) -> None:
        """Before `patience` iterations, a resting x is not taken for a stall."""
        self.attempt, self.patience, self.budget, self.stalls = attempt, patience, budget, StallDetector.of(attempt.x)
        self.name, self.window_end = name, SETTINGS.first_window
        attempt.announce(name)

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

    def estimate(self) -> Estimate | None:
        """Return the points and multipliers that a finished sample leaves to the run, if the stage has any."""
        return None

    def block_length(self) -> int | None:
        """Return how many iterations a CUDA graph is to hold, or `None` if they cannot be captured."""
        return None

    def before_block(self, n: int) -> None:
        """Do, eagerly and with no wait, whatever depends on the host's count n of the iterations taken."""
        raise NotImplementedError

    def block(self, length: int) -> None:
        """Take a block of iterations, by operations that depend on nothing but the outline of what is `carried`."""
        raise NotImplementedError

    def after_blocks(self, n: int) -> None:
        """Make ready to `advance` from iteration n."""

    def diverges(self, measure: Violation) -> Tensor:
        return measure.residual > (self.most_growth or math.inf) * self.stalls.best[:, 0]

    def close_window(self, n: int, x: Tensor) -> Window:
        self.window_end = n + max(SETTINGS.first_window, n // 4)
        return Window(x - self.stalls.x, *self.stalls.close_window(x, self.attempt.tolerance.rtol))

    def claims(self) -> Iterator[Claim]:
        attempt, whole, replay, n = self.attempt, self.attempt.run, Replay.of(self), 0
        deadlines = set(attempt.limits[attempt.running].tolist())
        while True:
            if replay is not None and replay.pays(self, n, end := self._deadline()):
                n, window, claim = replay.run(self, n, end)
                yield claim
                if window is not None and attempt.running.any():
                    yield from self._check(n, True, window)
            else:
                self.advance(n := n + 1)
                scheduled = whole.stepwise or self.is_check(n)
                if not (scheduled or n in deadlines or whole.history is not None):
                    continue
                with whole.checking():
                    yield from self._check(n, scheduled)
            if not (left := attempt.running.sum()):
                return
            batch, captured = len(attempt.running), replay is not None and replay.captured is not None
            if attempt.drops and (
                Replay.worth_dropping(left, attempt.x) if captured else left <= SETTINGS.open_share * batch
            ):
                self.keep(index := attempt.keep(), batch)
                self.stalls, replay = self.stalls.select(index), replay and Replay(replay.record, replay.length)

    def _deadline(self) -> int:
        """Return the next iteration at which a sample has run out of its own, or of the stage's."""
        attempt = self.attempt
        end = int(attempt.limits[attempt.running].min())
        return end if self.budget is None else min(end, self.budget)

    def _check(self, n: int, scheduled: bool, window: Window | None = None) -> Iterator[Claim]:
        """Claim the samples that are done. A `window` that has been closed already is reviewed now."""
        attempt, x = self.attempt, self.output()
        measure = attempt.tolerance.measure(x)
        attempt.note(n, measure.residual)
        done = n >= attempt.limits
        if not (scheduled or (done & attempt.running).any()):
            return
        feasible, never = measure.feasible, torch.zeros_like(measure.feasible)
        if scheduled:
            self.stalls.record(measure)
        if scheduled and n >= self.window_end:
            window = self.close_window(n, x)
        unbounded = window is not None and attempt.offer_rays(window.move, attempt.running, self.units)
        settling = (never, never) if window is None else (window.stuck, window.resting)
        solved, finite, near, stuck, resting = read(
            self.accepts(x, feasible), measure.residual.isfinite(), feasible, *settling
        )
        resting, failed = self._review(n, x, stuck & ~near & attempt.running, resting & ~near)
        if scheduled:
            spent = self.budget is not None and n >= self.budget
            if self.most_growth is not None:
                failed = failed | read(self.diverges(measure))[0]
            done = done | ~finite | failed | unbounded | spent
        yield Claim(x, n, solved, done, resting, self.estimate, checked=(measure, ~finite))

    def _review(self, n: int, x: Tensor, stuck: Array, resting: Array) -> tuple[Array, Array]:
        """Return which samples are at rest for good, and which go on to the next stage.

        With no objective, a run goes on to the best fit after it could have proved that there is no solution.
        """
        attempt, fits = self.attempt, not self.attempt.program.optimizes
        final = attempt.last or self.conclusive
        proved = likely = never = np.zeros_like(stuck)
        if (doubtful := resting & stuck if final and fits else stuck).any():
            proved, likely = attempt.offer_certificate(x, self.multipliers, doubtful)
        if final:
            return proved | (resting & (n >= self.patience)), never
        return never if fits else proved, likely | (stuck & (n >= self.patience))


class MethodStage(IterativeStage):
    """This repeats a method's iteration, on the attempt's problem or on an equivalent `form` of it."""

    carried = ("state",)

    def __init__(
        self,
        attempt: Attempt,
        method: Method,
        form: BoundProblem | None = None,
        budget: int | None = None,
        previous: Tensor | None = None,
    ) -> None:
        """A method with two starts gets the whole batch's `previous` as x₀, and the attempt's x as x₁."""
        method = safeguarded(method)
        super().__init__(attempt, method.name, method.patience, budget)
        self.method, self.form = method, form
        self.state = method.start(self.problem, attempt.x if previous is None else previous[attempt.index], attempt.x)

    @property
    def problem(self) -> BoundProblem:
        return self.form or self.attempt.problem

    def advance(self, n: int) -> None:
        self.state = self.method.advance(self.problem, self.state)

    def output(self) -> Tensor:
        if isinstance(self.method, Safeguarded) and self.state.turn >= self._deadline():
            return self.method.last_result(self.problem, self.state)
        return self.method.result(self.problem, self.state)

    def block_length(self) -> int | None:
        period = self.method.period(self.problem)
        return period * math.ceil(SETTINGS.block / period) if can_capture(self.method) else None

    def before_block(self, n: int) -> None:
        self.state = self.state.counted_on_device()

    def block(self, length: int) -> None:
        self.state = replace(self.method.advance_by(self.problem, self.state, length), turn=0)

    def after_blocks(self, n: int) -> None:
        self.state = self.state.counted_on_host(n + 1)

    def multipliers(self, effort: int) -> list[Tensor] | None:
        return self.method.multipliers(self.problem, self.state, effort)

    def keep(self, index: Tensor, batch: int) -> None:
        self.form, self.state = self.form and self.form.select(index), self.state.select(index, self.attempt.x.ndim)
