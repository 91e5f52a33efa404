"""An attempt is one stage's share of a run. It gives the verdict on what the stage claims, and keeps the books."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar, match_precision, per_sample
from torchsfp.problem import BoundProblem
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.certificates import descends, judge
from torchsfp.solvers.run.program import Estimate
from torchsfp.solvers.run.solution import Status
from torchsfp.solvers.run.stage import Array, Claim
from torchsfp.solvers.run.tolerance import Tolerance, Violation

if TYPE_CHECKING:
    from torchsfp.solvers.run.driver import Run


class Attempt:
    """The samples at `places` in the batch, of which those that are `running` go on."""

    def __init__(self, run: "Run", running: Array, *, last: bool, drops: bool) -> None:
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

    @property
    def limits(self) -> Array:
        """The iterations that each sample may take in this stage."""
        return self.run.max_iterations - self.spent

    def announce(self, name: str) -> None:
        """Name the stage's method in the solution."""
        self.run.names.append(name)

    def keep(self) -> Tensor:
        """Drop the samples that have finished, and return the index of the others among those there were."""
        left = np.flatnonzero(self.running)
        index = send(left, self.x)
        self.program = self.program.select(index, len(self.x))
        self.tolerance, self.x = self.tolerance.select(index, self.problem), self.x[index]
        self.places, self.running, self.spent = self.places[left], self.running[left], self.spent[left]
        return index

    def note(self, steps: int | Array, residual: Tensor, which: Array | None = None) -> None:
        if self.run.history is not None:
            rows = np.flatnonzero(self.running if which is None else which)
            self.run.note(self.places[rows], (self.spent + steps)[rows], residual[send(rows, residual)])

    def note_point(self, steps: int | Array, x: Tensor, rows: Array) -> None:
        """Measure x for the history alone, in these rows of the attempt."""
        with self.run.checking():
            self.note(steps, self.tolerance.measure(x).residual, self.running & np.isin(np.arange(len(x)), rows))

    def settle(self, claim: Claim) -> None:
        """Give the verdict on a claim, and record the samples that leave the stage."""
        run = self.run
        with run.checking():
            measure, solved, broken = self._verdict(claim, self.running & claim.optimal)
        if run.certificate:  # A proof stands, although x has drifted to where its terms dwarf the contradiction.
            proved = solved & (run.status[self.places] == Status.INFEASIBLE)
            claim, solved = replace(claim, resting=claim.resting | proved), solved & ~proved
        if run.on_check is not None:
            run.on_check(int(np.max(claim.steps)), int(run.pending.sum()))
        if not (done := solved | self.running & (claim.leaving | claim.resting)).any():
            return
        if claim.estimate and self.program.optimizes and (estimate := claim.estimate()) is not None:
            self._record(done, estimate)
        run.on_face[self.places] |= solved & claim.on_face
        self._finish(claim, measure, done, solved, broken)

    def _verdict(self, claim: Claim, claimed: Array) -> tuple[Violation, Array, Array]:
        """Return the measure of x, which of the claimed samples are solved, and where x is not finite."""
        if claim.checked is not None:
            return claim.checked[0], self.confirmed(claim.x, claimed), claim.checked[1]
        if claim.entries is not None:
            residual, within = claim.entries.within(self.run.rtol, self.run.atol)
            if within[claimed].all():
                found = match_precision(torch.from_numpy(residual), claim.x)
                return Violation(found, found), claimed, claimed & False
        measure = self._measure(claim)
        feasible, finite = read(measure.feasible, measure.residual.isfinite())
        return measure, claimed & feasible, ~finite

    def _measure(self, claim: Claim) -> Violation:
        """Measure x in float64 where that can be done. A direct solve may miss by what the data's rounding forces."""
        tolerance, wide = self.tolerance, self.run.wide.problem if self.run.wide else None
        if claim.direct and (forced := 4 * self.run.uncertainty.margin(0.0)) > tolerance.rtol > 0:
            tolerance = replace(tolerance, rtol=forced, known_scales=None)
        wide = wide.select(self.index) if wide and len(self.x) < len(self.run.x) else wide
        return tolerance.measure(claim.x, wide)

    def confirmed(self, x: Tensor, feasible: Array) -> Array:
        """Return which of the samples that are feasible in the run's precision are so in float64 too."""
        if not feasible.any() or self.run.wide is None:
            return feasible
        rows, confirmed = np.flatnonzero(feasible), feasible.copy()
        tolerance, wide = self.tolerance, self.run.wide.problem
        if len(rows) < len(self.run.x):
            index = send(rows, x)
            tolerance, wide = tolerance.select(index, self.problem.select(index)), wide.select(self.index[index])
            x = x[index]
        confirmed[rows] = read(tolerance.measure(x, wide).feasible)[0]
        return confirmed

    def _finish(self, claim: Claim, measure: Violation, done: Array, solved: Array, broken: Array) -> None:
        """Write these samples into the run's books. One that the stage made worse goes on from where it began."""
        run, rows, x, residual = self.run, np.flatnonzero(done), claim.x, measure.residual
        places, final, self.running = self.places[rows], solved | claim.resting | self.last, self.running & ~done
        run.iterations[places] = (self.spent + claim.steps)[rows]
        if len(rows) == len(run.x) and run.history is None and solved.all():
            run.x.copy_(x)
            run.residual, run.status[:], run.pending[:] = residual, Status.SOLVED, False
            return
        if not final[rows].all():
            index = self.index
            before, proved = run.residual[index], run.status[self.places] == Status.INFEASIBLE
            better = send(final | proved, x) | measure.excess.isfinite() | (residual <= before)
            x, residual = torch.where(per_sample(better, x), x, run.x[index]), torch.where(better, residual, before)
        self.note(claim.steps, residual, done)
        self._store(rows, (run.x, x), (run.residual, residual))
        status = run.status[self.places]
        status[claim.resting & (status == Status.MAX_ITERATIONS)] = Status.STALLED
        status[solved], status[broken & final] = Status.SOLVED, Status.NOT_FINITE
        run.status[places], run.pending[places] = status[rows], ~final[rows]

    def _record(self, chosen: Array, estimate: Estimate) -> None:
        run, rows = self.run, np.flatnonzero(chosen)
        if len(rows) == len(run.x):
            run.estimate = estimate
        else:
            run.estimate = Estimate.of([t.clone(memory_format=torch.contiguous_format) for t in run.estimate.tensors])
            self._store(rows, *zip(run.estimate.tensors, estimate.tensors, strict=True))

    def _store(self, rows: Array, *pairs: tuple[Tensor, Tensor]) -> None:
        """Copy these rows of the attempt's tensors into the whole batch's."""
        source, target = send(rows, self.x), send(self.places[rows], self.x)
        for whole, part in pairs:
            whole[target] = part[source]

    def offer_certificate(
        self, x: Tensor, propose: Callable[[int], list[Tensor] | None], doubtful: Array
    ) -> tuple[Array, Array]:
        """Keep the multipliers that prove these samples infeasible. Returns which they prove, and make likely."""
        if not self.problem.linear:  # A separating hyperplane says nothing of a curved image.
            return doubtful & False, doubtful & False
        verdict = judge(self.tolerance, self.run.uncertainty, x, propose, send(doubtful, x))
        proved, likely = read(verdict.proved, verdict.likely) & doubtful
        self.keep_certificate(proved, verdict.multipliers)
        return proved, likely

    def keep_certificate(self, proved: Array, multipliers: list[Tensor]) -> None:
        run, rows = self.run, np.flatnonzero(proved)
        if len(rows):
            run.certificate = run.certificate or [y.new_zeros(len(run.x), *y.shape[1:]) for y in multipliers]
            self._store(rows, *zip(run.certificate, multipliers, strict=True))
            run.status[self.places[rows]] = Status.INFEASIBLE

    @property
    def may_be_unbounded(self) -> bool:
        return self.program.q is not None and not (self.program.curvature or self.program.tangent)

    def offer_rays(self, directions: Tensor, doubtful: Array, units: Scalar) -> Array:
        """Keep the directions along which the objective falls without end, and return which samples have one."""
        if not self.may_be_unbounded:
            return doubtful & False
        run = self.run
        rays, proved = descends(self.program, self.tolerance, run.uncertainty, directions, units)
        if len(rows := np.flatnonzero(found := read(proved)[0] & doubtful)):
            run.rays = torch.zeros_like(run.x) if run.rays is None else run.rays
            run.descending[self.places[rows]] = True
            self._store(rows, (run.rays, rays))
        return found
