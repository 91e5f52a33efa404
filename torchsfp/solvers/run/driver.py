"""The driver runs a plan of stages until each sample has finished.

The books are kept on the host, in NumPy, so that a check waits for the device once. `replay` spares long runs
that wait.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchsfp._kernels.launch import launches
from torchsfp.linalg import Scalar, per_sample, real_dtype
from torchsfp.parts import check_count
from torchsfp.problem import BoundProblem
from torchsfp.solvers.run.certificates import descends
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.solution import Solution, Status
from torchsfp.solvers.run.tolerance import Tolerance, Violation, checked_rtol
from torchsfp.transfers import upload

Array = NDArray[Any]
T = TypeVar("T")


def read(*flags: Tensor) -> Array:
    """Copy tensors (B,) of one dtype to the host, as rows, with one wait."""
    return torch.stack(flags).numpy(force=True)


def send(values: Array, like: Tensor) -> Tensor:
    """Copy an array to the device of `like`."""
    copy = torch.from_numpy(np.array(values))
    return copy if like.is_cpu else upload(copy, like.device)


def masked(v: Tensor, samples: Array, other: Scalar = 0.0) -> Tensor:
    """Return v in these samples, and `other` in the rest."""
    return v if samples.all() else torch.where(per_sample(send(samples, v), v), v, other)


@dataclass
class PlanRow:
    """A row of a plan has a stage, and says whether it suits the program. It may still decline by returning at once."""

    applies: bool
    stage: Callable[["Attempt"], None]
    drops: bool = True
    """If this is set, finished samples may be left out, which a user's code must never see."""
    direct: bool = False
    """If this is set, the stage can do without the test of the start, which on a tiny problem costs more than it."""


class Faces(Protocol):
    """The faces of a polyhedron on which a stage has found the samples' optima."""

    regular: Array
    """These are the samples whose face gives their derivative."""

    def tangent(self, gradient: Tensor) -> Tensor:
        """Return the product of the Jacobian by -q with a gradient."""

    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        """Return the same product, with its points and multipliers."""


class Run:
    """A run holds the outcome so far of each sample of a batch."""

    def __init__(
        self,
        program: Program,
        x: Tensor,
        rtol: float | None,
        atol: float | None,
        max_iterations: int,
        history: bool = False,
        stepwise: bool = False,
    ) -> None:
        """A `stepwise` run tests every iterate, and keeps those tests out of its counts and its time."""
        check_count(max_iterations, "max_iterations")
        self.rtol, self.atol = checked_rtol(rtol, atol, x), atol
        self.tally: Counter[str] = Counter()
        self.program, self.max_iterations = program.counting(self.tally), int(max_iterations)
        self.problem = self.program.problem
        self.start, self.x, count = x, x.clone(memory_format=torch.contiguous_format), x.shape[0]
        self.residual = x.new_zeros(count, dtype=real_dtype(x.dtype))
        self.status, self.iterations = np.full(count, int(Status.MAX_ITERATIONS), np.int64), np.zeros(count, np.int64)
        self.pending, self.examined = np.ones(count, bool), False
        self.history = self.residual[None].clone() if history else None
        self.certificate: list[Tensor] = []
        self.rays: Tensor | None = None
        self.descending, self.on_face = np.zeros((2, count), bool)
        """Which samples have a ray, and which were last solved for on a face of their polyhedron."""
        self.given: Sequence[nn.Module] = ()
        """The user's problem and objective, which say whether iterations may be captured. With none, they may not."""
        self.faces: Faces | None = None
        self.names: list[str] = []
        self.earlier_launches = launches()
        self.derived: dict[Any, Any] = {}
        self.on_check: Callable[[int, int], None] | None = None
        self.stepwise, self.checking_seconds = stepwise, 0.0

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Mark the work of a stopping test. Blocks of it may be nested."""
        if not self.stepwise:
            yield
            return
        read(self.residual)  # A device first finishes the method's own work.
        counts, seconds, start = self.tally.copy(), self.checking_seconds, time.perf_counter()
        yield
        self.checking_seconds = seconds + time.perf_counter() - start
        self.tally.clear()
        self.tally.update(counts)

    @cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance.of(self.problem, self.start, self.rtol, self.atol, self.program.blocks)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate.at(self.program.blocks.points(self.start) if self.program.optimizes else [self.start[:, :0]])

    def examine_start(self) -> None:
        """Finish the pending samples whose start is not finite, or is feasible and optimal."""
        if self.examined or not self.pending.any():
            return
        x, measure, self.examined = self.start, self.tolerance.measure(self.problem, self.start), True
        value = self.program.value(x)
        flags = measure.feasible & self.program.is_least(x, value), ~(measure.residual + 0 * value).isfinite()
        solved, broken = read(*flags) & self.pending
        self.status[solved], self.status[broken] = Status.SOLVED, Status.NOT_FINITE
        self.residual = torch.where(send(self.pending, x), measure.residual, self.residual)
        self.pending &= ~(solved | broken)
        if self.history is not None:
            self.history[0] = self.residual

    def once(self, derive: Callable[["Run"], T]) -> T:
        """Return what stages derive from the whole batch's program, such as a factorisation, and
        compute it only once.
        """
        if derive not in self.derived:
            self.derived[derive] = derive(self)
        return self.derived[derive]

    def follow(self, plan: Sequence[PlanRow]) -> None:
        """Give each stage that applies the samples that those before it have not finished."""
        rows = [row for row in plan if row.applies]
        for row in rows:
            if not row.direct or self.program.q is None or self.history is not None:
                with self.checking():
                    self.examine_start()
            if (running := self.pending & (self.iterations < self.max_iterations)).any():
                drops = row.drops and self.program.blocks.selectable()
                row.stage(Attempt(self, running, last=row is rows[-1], drops=drops))

    def note(self, places: Array, iterations: Array, residual: Tensor) -> None:
        if self.history is not None and len(places):
            while iterations.max() >= len(self.history):
                self.history = torch.cat([self.history, torch.empty_like(self.history)])
            self.history[send(iterations, residual), send(places, residual)] = residual

    def solution(self, x: Tensor | None = None, objective: Tensor | None = None) -> Solution:
        """Return the outcome as a `Solution`. A job may give its own x, which has a graph."""
        unbatch, history = self.problem.unbatch, None
        status, iterations = send(self.status, self.x), send(self.iterations, self.x)
        if self.history is not None:
            steps = torch.arange(int(self.iterations.max(initial=0)) + 1, device=self.x.device)[:, None]
            history = self.history.gather(0, torch.minimum(steps, iterations))
            history = history if self.problem.batched else history[:, 0]

        def only(tensors: Sequence[Tensor], chosen: Array) -> tuple[Tensor, ...]:
            return tuple(unbatch(masked(y, chosen)) for y in tensors)

        infeasible, unbounded = (self.status == code.value for code in (Status.INFEASIBLE, Status.UNBOUNDED))
        ray = only([self.rays], unbounded)[0] if self.rays is not None and unbounded.any() else None
        proof: Any = only(self.certificate[self.problem.placeholders :], infeasible) if infeasible.any() else (ray,)
        x, status, iterations, residual = map(unbatch, (self.x if x is None else x, status, iterations, self.residual))
        method, multipliers = ", then ".join(dict.fromkeys(self.names)) or "none needed", None
        method += ", with Triton kernels" * (launches() > self.earlier_launches)
        if self.program.optimizes:
            of_q = self.estimate.multipliers[len(self.problem.C) + self.problem.placeholders : len(self.problem.sets)]
            multipliers = only(of_q, ~(infeasible | unbounded))
        certificate, value = proof[0] if len(proof) == 1 else proof, None if objective is None else unbatch(objective)
        warm = self.estimate if self.program.optimizes else None
        optional = history, certificate, value, multipliers, ray, self.tally["projections"], warm
        return Solution(x, status, iterations, residual, method, self.tally["products"], *optional)


@dataclass
class CheckResult:
    """This holds what a check found. The flags are on the host, one for each sample of the attempt."""

    x: Tensor
    measure: Violation
    solved: Array
    broken: Array
    resting: Array = field(default_factory=lambda: np.zeros(1, bool))
    """These samples are at a limit that no later stage would improve on."""


class Attempt:
    """An attempt is one stage's shrinking share of a run: the samples at `places` in the batch, of which `running` go
    on.
    """

    def __init__(self, run: Run, running: Array, *, last: bool, drops: bool) -> None:
        self.run, self.last, self.drops = run, last, drops
        self.program, self.x = run.program, run.x
        self.places, self.running, self.spent = np.arange(len(running)), running, run.iterations.copy()
        if drops and not running.all():
            self.keep()
        else:
            self.x = self.x.clone()

    @cached_property
    def tolerance(self) -> Tolerance:
        return self.run.tolerance

    @property
    def problem(self) -> BoundProblem:
        return self.program.problem

    @property
    def index(self) -> Tensor:
        return send(self.places, self.x)

    def keep(self) -> Tensor:
        """Drop the samples that have finished, and return the index of the others among those there were."""
        left = np.flatnonzero(self.running)
        index = send(left, self.x)
        self.program = self.program.select(index, len(self.x))
        self.tolerance, self.x = self.tolerance.select(index, self.x.ndim), self.x[index]
        self.places, self.running, self.spent = self.places[left], self.running[left], self.spent[left]
        return index

    def note(self, iterations: int | Array, residual: Tensor, which: Array | None = None) -> None:
        if self.run.history is not None:
            rows = np.flatnonzero(self.running if which is None else which)
            self.run.note(self.places[rows], (self.spent + iterations)[rows], residual[send(rows, residual)])

    def note_point(self, iterations: int | Array, x: Tensor, rows: Array) -> None:
        """Measure x for the history alone, in these rows of the attempt."""
        with self.run.checking():
            residual = self.tolerance.measure(self.problem, x).residual
            self.note(iterations, residual, self.running & np.isin(np.arange(len(x)), rows))

    def note_through(self, before: int | Array, steps: Array, residual: Tensor, which: Array) -> None:
        """Note one residual for all the steps of a stage that does not measure each."""
        for k in range(1, steps.max() + 1) if self.run.history is not None else ():
            self.note(before + k, residual, which & (steps >= k))

    def prove_infeasible(self, proved: Array, multipliers: list[Tensor]) -> None:
        run, rows = self.run, np.flatnonzero(proved)
        if len(rows):
            run.certificate = run.certificate or [y.new_zeros(len(run.x), *y.shape[1:]) for y in multipliers]
            self.store(rows, *zip(run.certificate, multipliers, strict=True))
            run.status[self.places[rows]] = Status.INFEASIBLE

    @property
    def may_be_unbounded(self) -> bool:
        return self.program.q is not None and not (self.program.curvature or self.program.tangent)

    def offer_rays(self, directions: Tensor, doubtful: Array, units: Scalar) -> Array:
        """Keep the directions along which the objective falls without end, and return which samples have one."""
        if not self.may_be_unbounded:
            return doubtful & False
        run, (rays, proved) = self.run, descends(self.program, self.tolerance, directions, units)
        if len(rows := np.flatnonzero(found := read(proved)[0] & doubtful)):
            run.rays = torch.zeros_like(run.x) if run.rays is None else run.rays
            run.descending[self.places[rows]] = True
            self.store(rows, (run.rays, rays))
        return found

    def record(self, chosen: Array, estimate: Estimate) -> None:
        """Make the attempt's estimate the run's, in these samples."""
        run, rows = self.run, np.flatnonzero(chosen)
        if len(rows) == len(run.x):
            run.estimate = estimate
        elif len(rows):
            run.estimate = Estimate.of([t.clone(memory_format=torch.contiguous_format) for t in run.estimate.tensors])
            self.store(rows, *zip(run.estimate.tensors, estimate.tensors, strict=True))

    def examine(self, x: Tensor) -> CheckResult:
        """Tell whether x is feasible, in the user's units and precision."""
        with self.run.checking():
            measure = self.tolerance.measure(self.problem, x)
            feasible, finite = read(measure.feasible, measure.residual.isfinite())
        return CheckResult(x, measure, feasible, ~finite)

    def store(self, rows: Array, *pairs: tuple[Tensor, Tensor]) -> None:
        """Copy these rows of the attempt's tensors into the whole batch's."""
        source, target = send(rows, self.x), send(self.places[rows], self.x)
        for whole, part in pairs:
            whole[target] = part[source]

    def finish(self, done: Array, iterations: int | Array, found: CheckResult) -> None:
        """Record the samples that leave this stage. One that it made worse goes on from where it began."""
        run, done = self.run, done & self.running
        if run.on_check is not None:
            run.on_check(int(np.max(iterations)), int(run.pending.sum()))
        rows = np.flatnonzero(done)
        if len(rows) == 0:
            return
        if len(rows) == len(run.status) and found.solved.all():
            run.x.copy_(found.x)
            run.residual, run.iterations[:] = found.measure.residual, self.spent + iterations
            run.status[:], run.pending[:], self.running = Status.SOLVED, False, ~done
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
        status = np.where(found.resting & (status == Status.MAX_ITERATIONS), Status.STALLED, status)
        status = np.where(found.broken & final, Status.NOT_FINITE, np.where(found.solved, Status.SOLVED, status))
        run.status[places], run.pending[places] = status[rows], ~final[rows]
        self.running = self.running & ~done
