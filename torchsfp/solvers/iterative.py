"""A stage that repeats a method's iteration, and checks on a fixed schedule."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsfp.methods import Method
from torchsfp.methods.iteration import State
from torchsfp.problem import BoundProblem
from torchsfp.solvers.certificate import judge
from torchsfp.solvers.driver import Array, Attempt, Findings, read, send
from torchsfp.solvers.stopping import Watch

FIRST_WINDOW = 20
OPEN_SHARE = 0.9
"""Finished samples are dropped once no more than this share is open, since dropping copies the rest."""


@dataclass
class Iterative:
    """A method, and the form of the problem that it runs on.

    Unless it is the last, it hands on the samples that it stops improving, or has not solved within `budget`.
    """

    method: Method
    problem: BoundProblem
    budget: int | None = None
    waits_for_rest: ClassVar[bool] = True
    """Whether a last stage goes on to its limit, the best fit, after it could have proved that there is no solution."""

    def is_check(self, n: int) -> bool:
        """Whether samples can finish at iteration n. Each check costs a product with A and a read on the host."""
        return n % (5 if n <= 100 else 10 if n <= 500 else 25) == 0 or n in (1, 2)

    def gives_up(self, n: int, state: State) -> Tensor | None:
        """Which samples it hands on now, beside those whose budget is spent."""
        return None

    def accepts(self, attempt: Attempt, state: State, x: Tensor, feasible: Tensor) -> Tensor:
        """Which of the feasible samples are solved."""
        return feasible

    def finished(self, attempt: Attempt, rows: Array, state: State) -> None:
        """Told of the state in which samples leave."""

    def run(self, attempt: Attempt) -> None:
        whole, method = attempt.run, self.method
        whole.names.append(method.name)
        state, self.watch = method.start(self.problem, attempt.x, attempt.x), Watch.of(attempt.x)
        deadlines, window = set((whole.max_iterations - attempt.spent[attempt.running]).tolist()), FIRST_WINDOW
        for n in range(1, max(deadlines) + 1):
            state, scheduled = method.advance(self.problem, state), self.is_check(n)
            if not (scheduled or n in deadlines or whole.history is not None):
                continue
            closes = scheduled and n >= window
            window = n + max(FIRST_WINDOW, n // 4) if closes else window
            self._check(attempt, state, n, scheduled, closes)
            if not (left := attempt.running.sum()):
                return
            if attempt.drops and left <= OPEN_SHARE * len(attempt.running):
                same, index = self.problem is attempt.problem, attempt.keep()
                self.problem = attempt.problem if same else self.problem.select(index)
                state, self.watch = state.select(index, attempt.x.ndim), self.watch.select(index)

    def _check(self, attempt: Attempt, state: State, n: int, scheduled: bool, closes: bool) -> None:
        x = self.method.output(self.problem, state)
        measure = attempt.tolerance.measure(attempt.problem, x)
        attempt.note(n, measure.residual)
        done = attempt.spent + n >= attempt.run.max_iterations
        if not (scheduled or (done & attempt.running).any()):
            return
        feasible = measure.feasible
        never = torch.zeros_like(feasible)
        if scheduled:
            self.watch.see(measure)
        settling = self.watch.close_window(x, attempt.tolerance.rtol) if closes else (never, never)
        hopeless = self.gives_up(n, state)
        solved, finite, leaving, near, stuck, resting = read(
            self.accepts(attempt, state, x, feasible),
            measure.residual.isfinite(),
            never if hopeless is None else hopeless,
            feasible,
            *settling,
        )
        resting, failed = self._review(attempt, state, n, x, stuck & ~near & attempt.running, resting & ~near)
        if scheduled:
            done = done | solved | ~finite | resting | failed | leaving | (self.budget is not None and n >= self.budget)
        if (done & attempt.running).any():
            self.finished(attempt, np.flatnonzero(done & attempt.running), state)
        attempt.finish(done, n, Findings(x, measure, solved, ~finite, resting))

    def _review(
        self, attempt: Attempt, state: State, n: int, x: Tensor, stuck: Array, resting: Array
    ) -> tuple[Array, Array]:
        """Which samples are at rest for good, and which go on to the next stage."""
        proved = likely = never = np.zeros_like(stuck)
        doubtful = resting & stuck if attempt.last and self.waits_for_rest else stuck
        if doubtful.any():
            propose = partial(self.method.multipliers, self.problem, state)
            verdict = judge(attempt.problem, attempt.tolerance, x, propose, send(doubtful, x))
            proved, likely = read(verdict.proved, verdict.likely) & doubtful
            attempt.prove_infeasible(proved, verdict.multipliers)
        patient = n < self.method.patience
        if attempt.last:
            return proved | (resting & (not patient)), never
        if not self.waits_for_rest:
            return proved, (likely | (stuck & (not patient))) & ~proved
        return never, likely | (stuck & (not patient))
