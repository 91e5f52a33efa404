"""The loop that runs methods until each sample has finished."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchsfp.linalg import per_sample
from torchsfp.methods import Method
from torchsfp.methods.iteration import State
from torchsfp.parts import check_count
from torchsfp.problem import BoundProblem
from torchsfp.solvers.certificate import judge
from torchsfp.solvers.solution import Solution, Status
from torchsfp.solvers.stopping import Measure, Tolerance, Watch

FIRST_WINDOW = 20


@dataclass
class Stage:
    """A method, and the form of the problem that it runs on."""

    method: Method
    problem: BoundProblem
    last: bool = True
    """An earlier stage hands on the samples that it stops improving, or has not solved within `budget` iterations."""
    budget: int | None = None
    waits_for_rest: ClassVar[bool] = True
    """Whether a last stage goes on to its limit, the best fit, after it could have proved that there is no solution."""

    def is_check(self, n: int) -> bool:
        """Whether samples can finish at iteration n. Each check costs a product with A and a read on the host."""
        return n % (5 if n <= 100 else 10 if n <= 500 else 25) == 0 or n in (1, 2)

    def gives_up(self, n: int, state: State) -> Tensor | bool:
        """Which samples an earlier stage hands on now."""
        return self.budget is not None and n >= self.budget

    def accepts(self, state: State, tolerance: Tolerance, problem: BoundProblem) -> Tensor | bool:
        """A condition for being solved, beside feasibility."""
        return True

    def kept(self, state: State) -> dict[str, Tensor]:
        """What to keep of the state in which a sample finishes."""
        return {}


class Run:
    """The outcome so far of each sample of a batch."""

    def __init__(
        self, problem: BoundProblem, x: Tensor, tolerance: Tolerance, max_iterations: int, history: bool = False
    ) -> None:
        check_count(max_iterations, "max_iterations")
        self.tally: Counter[str] = Counter()
        self.problem, self.tolerance, self.max_iterations = (
            replace(problem, tally=self.tally),
            tolerance,
            max_iterations,
        )
        self.x = x.clone(memory_format=torch.contiguous_format)
        measure = tolerance.measure(self.problem, x)
        self.residual = measure.residual
        self.status = torch.where(measure.feasible, Status.SOLVED, Status.MAX_ITERATIONS)
        self.status.masked_fill_(~self.residual.isfinite(), Status.NOT_FINITE)
        self.pending = self.status == Status.MAX_ITERATIONS
        self.iterations = torch.zeros_like(self.status)
        self.history = self.residual[None].clone() if history else None
        self.certificate: list[Tensor] = []
        self.state: dict[str, Tensor] = {}
        self.names: list[str] = []
        self.on_check: Callable[[int, int], None] | None = None

    def attempt(self, build: Callable[[BoundProblem, Tensor, Tensor], Stage | None], droppable: bool = True) -> None:
        """Run a stage on the pending samples. `build` gets their problem, points and indices, and may decline."""
        pending = self.pending & (self.iterations < self.max_iterations)
        index = pending.nonzero().flatten()
        if len(index) == 0:
            return
        problem, tolerance, x = self.problem, self.tolerance, self.x
        droppable = droppable and problem.selectable()
        if droppable and len(index) < len(x):
            problem, tolerance, x = problem.select(index), tolerance.select(index, x.ndim), x[index]
        else:
            x, index = x.clone(), torch.arange(len(x), device=x.device)
        if (stage := build(problem, x, index)) is not None:
            self.names.append(stage.method.name)
            _Attempt(self, stage, problem, tolerance, x, index, pending[index], droppable).run()

    def note(self, index: Tensor, iterations: Tensor, residual: Tensor) -> None:
        if self.history is not None and len(index):
            if int(iterations.max()) >= len(self.history):
                self.history = torch.cat([self.history, torch.empty_like(self.history)])
            self.history[iterations, index] = residual

    def solution(self) -> Solution:
        unbatch, history = self.problem.unbatch, None
        if self.history is not None:
            steps = torch.arange(int(self.iterations.max()) + 1, device=self.x.device)[:, None]
            history = self.history.gather(0, torch.minimum(steps, self.iterations))
            history = history if self.problem.batched else history[:, 0]
        infeasible, certificate = self.status == Status.INFEASIBLE, None
        if self.certificate and infeasible.any():
            parts = tuple(unbatch(y * per_sample(infeasible, y)) for y in self.certificate)
            certificate = parts[0] if len(parts) == 1 else parts
        fields = (unbatch(t) for t in (self.x, self.status, self.iterations, self.residual))
        method = ", then ".join(dict.fromkeys(self.names)) or "none needed"
        return Solution(*fields, method, self.tally["products"], history, certificate, self.state)  # type: ignore[arg-type,call-arg]


class _Attempt:
    """One stage on a shrinking set of samples: those at `index` in the batch, of which `running` have not finished."""

    def __init__(
        self,
        run: Run,
        stage: Stage,
        problem: BoundProblem,
        tolerance: Tolerance,
        x: Tensor,
        index: Tensor,
        running: Tensor,
        droppable: bool,
    ) -> None:
        self.whole, self.stage, self.problem, self.tolerance = run, stage, problem, tolerance
        self.index, self.running, self.droppable = index, running, droppable
        self.spent = run.iterations[index]
        self.state = stage.method.start(stage.problem, x, x)
        self.watch = Watch.of(x, run.residual[index])

    def run(self) -> None:
        whole, stage, method = self.whole, self.stage, self.stage.method
        deadlines = {whole.max_iterations - spent for spent in self.spent[self.running].unique().tolist()}
        window = FIRST_WINDOW
        for n in range(1, max(deadlines) + 1):
            self.state = method.advance(stage.problem, self.state)
            scheduled = stage.is_check(n)
            if not (scheduled or n in deadlines or whole.history is not None):
                continue
            closes = scheduled and n >= window
            window = n + max(FIRST_WINDOW, n // 4) if closes else window
            if self._check(n, scheduled, closes, n in deadlines):
                return

    def _check(self, n: int, scheduled: bool, closes: bool, deadline: bool) -> bool:
        """Finish the samples that are done, and return whether all are."""
        whole, stage = self.whole, self.stage
        x = stage.method.output(stage.problem, self.state)
        measure = self.tolerance.measure(self.problem, x)
        residual, feasible = measure.residual, measure.feasible
        if whole.history is not None:
            whole.note(self.index[self.running], self.spent[self.running] + n, residual[self.running])
        solved, broken = feasible & stage.accepts(self.state, self.tolerance, self.problem), ~residual.isfinite()
        resting = leaving = torch.zeros_like(solved)
        if scheduled:
            self.watch.see(measure)
        if closes:
            resting, leaving = self._review(n, x, feasible)
        done = (solved | broken | resting | leaving | stage.gives_up(n, self.state)) if scheduled else leaving
        if deadline:
            done = done | (self.spent + n >= whole.max_iterations)
        done = done & self.running
        if whole.on_check is not None:
            whole.on_check(n, int(whole.pending.sum()))
        if not done.any():
            return False
        self._finish(done.nonzero().flatten(), n, x, measure, solved, resting)
        self.running = self.running & ~done
        left = self.running.nonzero().flatten()
        if self.droppable and 0 < len(left) <= 0.9 * len(done):
            self._keep(left, x.ndim)
        return len(left) == 0

    def _review(self, n: int, x: Tensor, feasible: Tensor) -> tuple[Tensor, Tensor]:
        """At the end of a window: which samples are at rest for good, and which go on to the next stage."""
        stage = self.stage
        stuck, resting = self.watch.close_window(x, self.tolerance.rtol)
        stuck, resting = stuck & self.running & ~feasible, resting & ~feasible
        proved = likely = never = torch.zeros_like(stuck)
        doubtful = resting & stuck if stage.last and stage.waits_for_rest else stuck
        if doubtful.any():
            propose = partial(stage.method.multipliers, stage.problem, self.state)
            verdict = judge(self.problem, self.tolerance, x, propose, doubtful)
            proved, likely = verdict.proved & doubtful, verdict.likely & stuck
            self._store_certificate(proved, verdict.multipliers)
        patient = n < stage.method.patience
        if stage.last:
            return proved | (resting & (not patient)), never
        return never, likely | (stuck & (not patient))

    def _store_certificate(self, proved: Tensor, multipliers: list[Tensor]) -> None:
        whole, place = self.whole, self.index[proved]
        if len(place):
            whole.certificate = whole.certificate or [y.new_zeros(len(whole.x), *y.shape[1:]) for y in multipliers]
            for stored, y in zip(whole.certificate, multipliers, strict=True):
                stored[place] = y[proved]
            whole.status[place] = Status.INFEASIBLE

    def _finish(self, done: Tensor, n: int, x: Tensor, measure: Measure, solved: Tensor, resting: Tensor) -> None:
        whole, residual = self.whole, measure.residual
        close, broken = measure.excess.isfinite(), ~residual.isfinite()
        place = self.index[done]
        whole.iterations[place] = self.spent[done] + n
        if not self.stage.last:  # A sample that this stage made worse starts the next from where it began this one.
            better = close[done] | (residual[done] <= whole.residual[place])
            whole.note(place[~better], whole.iterations[place[~better]], whole.residual[place[~better]])
            done, place = done[better], place[better]
        status = whole.status[place]
        status = status.masked_fill(resting[done] & (status != Status.INFEASIBLE), Status.STALLED)
        whole.status[place] = status.masked_fill(solved[done], Status.SOLVED).masked_fill(
            broken[done], Status.NOT_FINITE
        )
        whole.pending[place] = ~(solved[done] | self.stage.last)
        whole.x[place], whole.residual[place] = x[done], residual[done]
        for name, value in self.stage.kept(self.state).items():
            whole.state[name][place] = value[done]

    def _keep(self, left: Tensor, ndim: int) -> None:
        same = self.stage.problem is self.problem
        self.problem, self.tolerance, self.watch = (
            self.problem.select(left),
            self.tolerance.select(left, ndim),
            self.watch.select(left),
        )
        self.stage.problem = self.problem if same else self.stage.problem.select(left)
        self.state = self.state.select(left, ndim)
        self.index, self.running, self.spent = self.index[left], self.running[left], self.spent[left]
