"""Runs a plan of stages until each sample has finished.

The books are kept on the host, in NumPy, so that a check waits for the device once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsfp.linalg import per_sample
from torchsfp.parts import check_count
from torchsfp.problem import BoundProblem
from torchsfp.solvers.solution import Solution, Status
from torchsfp.solvers.stopping import Measure, Tolerance

Array = NDArray[Any]


def read(*flags: Tensor) -> Array:
    """Tensors (B,) of one dtype on the host, as rows, for one wait."""
    return torch.stack(flags).numpy(force=True)


def send(values: Array, like: Tensor) -> Tensor:
    """A copy on the device of `like`."""
    return torch.from_numpy(np.array(values)).to(like.device, non_blocking=True)


@dataclass
class Row:
    """A line of a plan: a stage, and the problems that it is for. It may still decline one by returning at once."""

    applies: Callable[[BoundProblem], bool]
    stage: Callable[["Attempt"], None]
    drops: bool = True
    """Whether finished samples may be left out, which a user's code must never see."""


def always(_: BoundProblem) -> bool:
    return True


class Run:
    """The outcome so far of each sample of a batch."""

    def __init__(
        self,
        problem: BoundProblem,
        x: Tensor,
        tolerance: Tolerance,
        max_iterations: int,
        history: bool = False,
        optimal: Tensor | None = None,
    ) -> None:
        """A feasible start is solved at once; with `optimal`, only in those samples."""
        check_count(max_iterations, "max_iterations")
        self.tally: Counter[str] = Counter()
        self.problem, self.tolerance = replace(problem, tally=self.tally), tolerance
        self.max_iterations = int(max_iterations)
        self.x = x.clone(memory_format=torch.contiguous_format)
        measure = tolerance.measure(self.problem, x)
        self.residual = measure.residual
        solved, finite = read(
            measure.feasible if optimal is None else measure.feasible & optimal, self.residual.isfinite()
        )
        self.status = np.where(finite, np.where(solved, Status.SOLVED, Status.MAX_ITERATIONS), Status.NOT_FINITE)
        self.pending = finite & ~solved
        self.iterations = np.zeros(len(x), np.int64)
        self.history = self.residual[None].clone() if history else None
        self.certificate: list[Tensor] = []
        self.names: list[str] = []
        self.on_check: Callable[[int, int], None] | None = None

    def follow(self, plan: Sequence[Row]) -> None:
        """Each stage that applies gets the samples that those before it have not finished."""
        rows = [row for row in plan if row.applies(self.problem)] if self.pending.any() else []
        for row in rows:
            if (running := self.pending & (self.iterations < self.max_iterations)).any():
                row.stage(Attempt(self, running, last=row is rows[-1], drops=row.drops and self.problem.selectable()))

    def note(self, places: Array, iterations: Array, residual: Tensor) -> None:
        if self.history is not None and len(places):
            while iterations.max() >= len(self.history):
                self.history = torch.cat([self.history, torch.empty_like(self.history)])
            self.history[send(iterations, residual), send(places, residual)] = residual

    def solution(self) -> Solution:
        unbatch, history = self.problem.unbatch, None
        status, iterations = send(self.status.astype(np.int64), self.x), send(self.iterations, self.x)
        if self.history is not None:
            steps = torch.arange(int(self.iterations.max()) + 1, device=self.x.device)[:, None]
            history = self.history.gather(0, torch.minimum(steps, iterations))
            history = history if self.problem.batched else history[:, 0]
        certificate: Any = None
        if self.certificate and (self.status == Status.INFEASIBLE).any():
            parts = tuple(unbatch(y * per_sample(status == Status.INFEASIBLE, y)) for y in self.certificate)
            certificate = parts[0] if len(parts) == 1 else parts
        x, status, iterations, residual = (unbatch(t) for t in (self.x, status, iterations, self.residual))
        method = ", then ".join(dict.fromkeys(self.names)) or "none needed"
        return Solution(x, status, iterations, residual, method, self.tally["products"], history, certificate)


@dataclass
class Findings:
    """What a check found. The flags are on the host, one for each sample of the attempt."""

    x: Tensor
    measure: Measure
    solved: Array
    broken: Array
    resting: Array = field(default_factory=lambda: np.zeros(1, bool))
    """At a limit that no later stage would improve on."""


class Attempt:
    """One stage's shrinking share of a run: the samples at `places` in the batch, of which `running` go on."""

    def __init__(self, run: Run, running: Array, *, last: bool, drops: bool) -> None:
        self.run, self.last, self.drops = run, last, drops
        self.problem, self.tolerance, self.x = run.problem, run.tolerance, run.x
        self.places, self.running, self.spent = np.arange(len(running)), running, run.iterations.copy()
        if drops and not running.all():
            self.keep()
        else:
            self.x = self.x.clone()

    @property
    def index(self) -> Tensor:
        return send(self.places, self.x)

    def keep(self) -> Tensor:
        """Drop the samples that have finished, and return the index of the others among those there were."""
        left = np.flatnonzero(self.running)
        index = send(left, self.x)
        self.problem, self.tolerance = self.problem.select(index), self.tolerance.select(index, self.x.ndim)
        self.x, self.places, self.running, self.spent = (
            self.x[index],
            self.places[left],
            self.running[left],
            self.spent[left],
        )
        return index

    def note(self, iterations: int | Array, residual: Tensor, which: Array | None = None) -> None:
        if self.run.history is not None:
            rows = np.flatnonzero(self.running if which is None else which)
            self.run.note(self.places[rows], (self.spent + iterations)[rows], residual[send(rows, residual)])

    def prove_infeasible(self, proved: Array, multipliers: list[Tensor]) -> None:
        run, rows = self.run, np.flatnonzero(proved)
        if len(rows):
            run.certificate = run.certificate or [y.new_zeros(len(run.x), *y.shape[1:]) for y in multipliers]
            self.store(rows, *zip(run.certificate, multipliers, strict=True))
            run.status[self.places[rows]] = Status.INFEASIBLE

    def store(self, rows: Array, *pairs: tuple[Tensor, Tensor]) -> None:
        """Copy these rows of the attempt's tensors into the whole batch's."""
        source, target = send(rows, self.x), send(self.places[rows], self.x)
        for whole, part in pairs:
            whole[target] = part[source]

    def finish(self, done: Array, iterations: int | Array, found: Findings) -> None:
        """Record the samples that leave this stage. One that it made worse goes on from where it began."""
        run, done = self.run, done & self.running
        if run.on_check is not None:
            run.on_check(int(np.max(iterations)), int(run.pending.sum()))
        rows = np.flatnonzero(done)
        if len(rows) == 0:
            return
        places, final = self.places[rows], found.solved | found.resting | self.last
        run.iterations[places] = (self.spent + iterations)[rows]
        x, residual = found.x, found.measure.residual
        if not final[rows].all():
            before, index = run.residual[self.index], self.index
            better = send(final, x) | found.measure.excess.isfinite() | (residual <= before)
            x, residual = torch.where(per_sample(better, x), x, run.x[index]), torch.where(better, residual, before)
            self.note(iterations, residual, done)
        self.store(rows, (run.x, x), (run.residual, residual))
        status = run.status[self.places]
        status = np.where(found.resting & (status != Status.INFEASIBLE), Status.STALLED, status)
        status = np.where(found.broken & final, Status.NOT_FINITE, np.where(found.solved, Status.SOLVED, status))
        run.status[places], run.pending[places] = status[rows], ~final[rows]
        self.running = self.running & ~done
