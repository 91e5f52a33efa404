"""The driver follows a plan of stages until each sample has finished."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp._kernels.launch import launches
from torchsfp.linalg import map_tensors, match_precision, real_dtype, widened
from torchsfp.parts import check_count
from torchsfp.runtime import has_float64
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import masked, read, send
from torchsfp.solvers.run.entries import TermSizes
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.solution import Solution, Status
from torchsfp.solvers.run.stage import Array, Faces, Stage
from torchsfp.solvers.run.tolerance import Tolerance, checked_rtol
from torchsfp.solvers.run.uncertainty import Uncertainty

T = TypeVar("T")


def per_run(derive: Callable[["Run"], T], *, kept: bool = False) -> Callable[["Run"], T]:
    """Compute what stages derive from the whole batch's program, such as a factorisation, once in each precision."""

    @wraps(derive)
    def once(run: "Run") -> T:
        derived = (run.kept if kept else run.derived)[run.x.dtype]
        if once not in derived:
            derived[once] = derive(run)
        return derived[once]

    return once


def per_problem(derive: Callable[["Run"], T]) -> Callable[["Run"], T]:
    """Do as `per_run`, for what depends neither on q nor on the start, and so serves later calls on a held problem."""
    return per_run(derive, kept=True)


@per_problem
def _term_sizes(run: "Run") -> list[TermSizes]:
    return TermSizes.of_problem(run.program.blocks)


@per_problem
def _uncertainty(run: "Run") -> Uncertainty:
    return Uncertainty.of(run.problem, run.given_start.dtype)


class Run:
    """The outcome so far of each sample of a batch."""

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
        self.rtol, self.atol, self.max_iterations = checked_rtol(rtol, atol, x), atol, int(max_iterations)
        self.tally: Counter[str] = Counter()
        self.program = program.counting(self.tally)
        self.problem = self.given_problem = self.program.problem
        self.restate: Callable[[Tensor], Program] | None = None
        """The job's way to state the same program for a start in another precision."""
        self.given: Sequence[nn.Module] = ()
        """The user's problem and objective, which say whether iterations may be captured. With none, they may not."""
        self.given_start = self.start = x
        self.x, count = x.clone(memory_format=torch.contiguous_format), len(x)
        self.residual = x.new_zeros(count, dtype=real_dtype(x.dtype))
        self.status, self.iterations = np.full(count, int(Status.MAX_ITERATIONS), np.int64), np.zeros(count, np.int64)
        self.pending, self.examined = np.ones(count, bool), False
        self.history = self.residual[None].clone() if history else None
        self.noted = np.zeros(count, np.int64)
        """The last iteration that the history has of each sample."""
        self.certificate: list[Tensor] = []
        self.rays: Tensor | None = None
        self.descending, self.on_face = np.zeros((2, count), bool)
        """Which samples have a ray, and which were last solved for on a face of their polyhedron."""
        self.faces: Faces | None = None
        self.warm = False
        self.names: list[str] = []
        self.earlier_launches = launches()
        self.derived: dict[torch.dtype, dict[Any, Any]] = defaultdict(dict)
        self.kept: dict[torch.dtype, dict[Any, Any]] = defaultdict(dict)
        self.on_check: Callable[[int, int], None] | None = None
        self.stepwise, self.checking_seconds = stepwise, 0.0

    def auxiliary(self, program: Program, x: Tensor, samples: Array, max_iterations: int | None = None) -> "Run":
        """Return a run of a related program on these samples, with this one's settings."""
        run = Run(program, x, self.rtol, self.atol, self.max_iterations if max_iterations is None else max_iterations)
        run.given, run.given_start, run.uncertainty = self.given, self.given_start, self.uncertainty
        run.pending &= samples
        return run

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
        accuracy = self.rtol, self.atol, self.given_start.dtype
        return Tolerance(self.problem, self.start, *accuracy, _term_sizes(self), projects=self.program.curvature > 0)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return _uncertainty(self)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate.at(self.program.blocks.points(self.start) if self.program.optimizes else [self.start[:, :0]])

    @cached_property
    def wide(self) -> Program | None:
        """The program in float64, if the run is in float32, the device has both, and no user's code is involved."""
        narrow = real_dtype(self.x.dtype) == torch.float32 and has_float64(self.x)
        return self.restate(widened(self.start)) if narrow and self.restate else None

    def widen(self) -> None:
        """Go on in float64, if the run can. x is still judged and returned in the user's precision."""
        if (program := self.wide) is None:
            return
        self.program, self.wide = program.counting(self.tally), None
        self.problem = self.program.problem
        vars(self).pop("tolerance", None)
        for name in ("start", "x", "residual", "history", "certificate", "rays", "estimate"):
            if name in vars(self):
                setattr(self, name, map_tensors(widened, getattr(self, name)))

    def examine_start(self) -> None:
        """Finish the pending samples whose start is not finite, or is feasible and optimal."""
        if self.examined or not self.pending.any():
            return
        x, measure, self.examined = self.start, self.tolerance.measure(self.start), True
        value = self.program.value(x)
        flags = measure.feasible & self.program.is_least(x, value), ~(measure.residual + 0 * value).isfinite()
        solved, broken = read(*flags) & self.pending
        solved = Attempt(self, self.pending, last=False, drops=False).confirmed(x, solved) if solved.any() else solved
        self.status[solved], self.status[broken] = Status.SOLVED, Status.NOT_FINITE
        self.residual = torch.where(send(self.pending, x), measure.residual, self.residual)
        self.pending &= ~(solved | broken)
        if self.history is not None:
            self.history[0] = self.residual

    def follow(self, plan: Sequence[Stage]) -> None:
        """Give each stage the samples that those before it have not finished.

        One that is proved infeasible goes only to the stages that find its best fit, as the last one does.
        """
        for place, stage in enumerate(plan, 1):
            if not self.pending.any():
                return
            if stage.in_float64:
                self.widen()
            if not stage.suits(self):
                continue
            if not stage.skips_start or self.program.q is None or self.history is not None:
                with self.checking():
                    self.examine_start()
            last, running = place == len(plan), self.pending & (self.iterations < self.max_iterations)
            if not (last or stage.finds_best_fit):
                running &= self.status != Status.INFEASIBLE
            if running.any():
                attempt = Attempt(self, running, last=last, drops=stage.drops and self.program.blocks.selectable())
                for claim in stage.claims(attempt):
                    attempt.settle(claim)

    def note(self, places: Array, iterations: Array, residual: Tensor) -> None:
        """Put residuals in the history, also for the iterations before them that were not measured."""
        if self.history is None or not len(places):
            return
        while iterations.max() >= len(self.history):
            self.history = torch.cat([self.history, torch.empty_like(self.history)])
        for back in range(max((iterations - self.noted[places]).max(), 1)):
            steps = np.maximum(iterations - back, np.minimum(self.noted[places] + 1, iterations))
            self.history[send(steps, residual), send(places, residual)] = residual
        self.noted[places] = iterations

    def returned(self, tensor: Tensor) -> Tensor:
        """Return a tensor of the run in the user's precision."""
        return tensor if self.x.dtype == self.given_start.dtype else match_precision(tensor, self.given_start)

    def solution(self, x: Tensor | None = None, objective: Tensor | None = None) -> Solution:
        """Return the outcome as a `Solution`. A job may give its own x, which has a graph."""
        problem, history, multipliers = self.given_problem, None, None
        status, iterations = send(self.status, self.x), send(self.iterations, self.x)
        if self.history is not None:
            steps = torch.arange(int(self.iterations.max(initial=0)) + 1, device=self.x.device)[:, None]
            history = self.returned(self.history.gather(0, torch.minimum(steps, iterations)))
            history = history if problem.batched else history[:, 0]

        def shown(tensor: Tensor) -> Tensor:
            return problem.unbatch(self.returned(tensor))

        def only(tensors: Sequence[Tensor], chosen: Array) -> tuple[Tensor, ...]:
            return tuple(shown(masked(y, chosen)) for y in tensors)

        infeasible, unbounded = (self.status == code.value for code in (Status.INFEASIBLE, Status.UNBOUNDED))
        ray = only([self.rays], unbounded)[0] if self.rays is not None and unbounded.any() else None
        proof: Any = only(self.certificate[problem.placeholders :], infeasible) if infeasible.any() else (ray,)
        if self.program.optimizes:
            of_q = self.estimate.multipliers[len(problem.C) + problem.placeholders : len(problem.sets)]
            multipliers = only(of_q, ~(infeasible | unbounded))
        method = ", then ".join(dict.fromkeys(self.names)) or "none needed"
        return Solution(
            x=shown(self.x if x is None else x),
            status=problem.unbatch(status),
            iterations=problem.unbatch(iterations),
            residual=shown(self.residual),
            method=method + ", with Triton kernels" * (launches() > self.earlier_launches),
            products=self.tally["products"],
            history=history,
            certificate=proof[0] if len(proof) == 1 else proof,
            objective=None if objective is None else shown(objective),
            multipliers=multipliers,
            ray=ray,
            projections=self.tally["projections"],
            _warm=self.estimate if self.program.optimizes else None,
        )
