"""Clarabel (Goulart and Chen 2024) as a stage: a sample at a time, on the host, and checked like any other."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import add_all, inner, length, match_precision, per_sample, safe_divide
from torchsfp.objectives.terms import Absolute, Squares
from torchsfp.solvers.conic.cost import clarabel_flops
from torchsfp.solvers.conic.settings import SETTINGS, Round
from torchsfp.solvers.first_order.optimality import has_small_gap
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import host_copies, read, send
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array, Claim, Stage

if TYPE_CHECKING:
    from torchsfp.solvers.conic.clarabel_call import Result


def _admitted(program: Program, x: Tensor, v: list[Tensor], multipliers: list[Tensor]) -> list[Tensor]:
    """Return the nearest multipliers that the blocks admit. The first C takes whatever force the others leave."""
    found = []
    for g, point, y in zip(program.blocks.sets, v, multipliers, strict=True):
        if isinstance(g, Squares):
            found.append(g.weights(point) * point)
        else:
            found.append(y.clamp(-g.weights(point), g.weights(point)) if isinstance(g, Absolute) else g.bounded_part(y))
    if program.blocks.C and program.blocks.C[0].separable:
        left = program.pull(found) + program.curvature * x + (0 if program.q is None else program.q)
        taken = program.blocks.C[0].bounded_part(found[0] - left)
        found[0] = torch.where(taken * found[0] > 0, taken, 0.0)
    return found


def _is_optimal(
    attempt: Attempt, x: Tensor, multipliers: list[Tensor], units: Tensor, gain: Tensor, rtol: float
) -> Tensor:
    """Test the duality gap, of which the `gain` from soft constraints is forgiven."""
    program, v = attempt.program, attempt.program.blocks.points(x)
    estimate = Estimate.at(list(v), _admitted(program, x, v, multipliers))
    for k, (g, y) in enumerate(zip(program.blocks.sets, estimate.multipliers, strict=True)):
        if isinstance(g, Absolute):
            estimate.points[k] = 0 * y
        elif not isinstance(g, Squares):  # The point at which this multiplier has its share of the gap.
            gap = g.support(y) - inner(y, v[k]).flatten()
            gap = torch.where(gap < 0, (gap + gain).clamp(max=0), gap).abs()
            gap = (gap - SETTINGS.gap_floor * rtol * inner(y.abs(), g._bound_sizes(0 * y)).flatten()).relu()
            estimate.points[k] = v[k] + y * safe_divide(per_sample(gap, y), inner(y, y))
    if not program.curvature:
        close, at_least, _ = has_small_gap(attempt, x, estimate, units, rtol, x.new_ones(len(x), dtype=torch.bool))
        return close | at_least
    assert program.q is not None
    parts = zip(estimate.multipliers, estimate.points, v, strict=True)
    gap = add_all([inner(y, point - image).flatten().abs() for y, point, image in parts])
    gap = gap + length(x + program.q + program.pull(estimate.multipliers)) ** 2 / 2
    distance = length(x + program.q)
    return gap <= distance * (SETTINGS.nearest_share * rtol * distance + max(rtol**2, 1e-12) * length(x))


class _Samples:
    """The samples that go to Clarabel, by their places in the attempt, and their results as tensors of its batch."""

    def __init__(self, attempt: Attempt, chosen: Array) -> None:
        from torchsfp.solvers.conic.clarabel_call import balanced
        from torchsfp.solvers.conic.form import ConicForm

        self.attempt, program, start = attempt, attempt.program.counting(None), attempt.x
        self.points, self.forms = program.blocks.points(start), {}
        for b in np.flatnonzero(chosen).tolist():
            form = ConicForm.of(program.select(send(np.array([b]), start), len(start)), start[b, None])
            if all(np.isfinite(values).all() for values in (form.P.data, form.c, form.G.data, form.h)):
                self.forms[b] = form
        self.factors, starts = {b: balanced(form) for b, form in self.forms.items()}, host_copies(start.flatten(1))[0]
        self.best = {b: np.pad(starts[b], (0, len(form.c) - starts.shape[1])) for b, form in self.forms.items()}
        self.units = 1 / self.batched({b: columns for b, (_, columns) in self.factors.items()}, start)
        self.results: dict[int, Result] = {}

    def solve(self, way: Round, chosen: Array, limits: Array) -> None:
        from torchsfp.solvers.conic.clarabel_call import call

        self.results = {}
        for b in (b for b in self.forms if chosen[b] and limits[b] > 0):
            found = call(self.forms[b], self.factors[b], way, self.best[b], self.attempt.run, int(limits[b]))
            self.results[b], self.best[b] = found, found.z if found.converged and not way.elastic else self.best[b]

    def each(self, read: Callable[["Result"], float]) -> Array:
        """Return a number from each sample's last result, and 0 where there is none."""
        return np.array([read(self.results[b]) if b in self.results else 0 for b in range(len(self.attempt.x))])

    def batched(self, values: dict[int, Array], like: Tensor) -> Tensor:
        whole = np.zeros((len(like), like[0].numel()))
        for b, row in values.items():
            whole[b] = row.ravel()[: whole.shape[1]]
        return match_precision(torch.from_numpy(whole), like).reshape(like.shape)

    def by_block(self, *, stiffness: bool = False) -> list[Tensor]:
        """Return the blocks' multipliers, or their stiffness."""
        ones = [v[:1] for v in self.points]
        found = {
            b: self.forms[b].multipliers(result.stiffness if stiffness else result.duals, ones, stiffness)
            for b, result in self.results.items()
        }
        return [self.batched({b: y[k] for b, y in found.items()}, v) for k, v in enumerate(self.points)]

    def estimate(self, x: Tensor) -> Estimate:
        """Move interior points and multipliers onto the sets' boundaries, so that what is slack has no multiplier."""
        blocks, points, normals = self.attempt.program.blocks, [], []
        multipliers, stiffness = self.by_block(), self.by_block(stiffness=True)
        for g, v, y, k in zip(blocks.sets, blocks.points(x), multipliers, stiffness, strict=True):
            k = g._pooled(k).clamp(min=torch.finfo(k.dtype).tiny ** 0.5)
            points.append(v if isinstance(g, Squares) else g.prox(v + y / k, k))
            normals.append(g.weights(v) * v if isinstance(g, Squares) else k * (v + y / k - points[-1]))
        return Estimate.at(points, normals)


def _claims(attempt: Attempt) -> Iterator[Claim]:
    run, program, start, steps = attempt.run, attempt.program, attempt.x, 0 * attempt.spent
    if not (trying := attempt.running & ~attempt.run.descending[attempt.places]).any():
        return
    attempt.announce("Clarabel's interior-point method")
    samples = _Samples(attempt, trying)
    for way in SETTINGS.rounds:
        samples.solve(way, trying & attempt.running, attempt.limits - steps)
        if not samples.results:
            return
        steps, called = steps + samples.each(lambda result: result.steps), samples.each(lambda _: 1) > 0
        z, y = samples.batched({b: result.z for b, result in samples.results.items()}, start), samples.by_block()
        near = samples.each(lambda result: result.converged and result.moderate) > 0
        x, optimal = program.problem.C[0].nearest(z) if program.problem.C else z, near if way.wary else called
        if program.optimizes:
            gain = match_precision(torch.from_numpy(1.0 * samples.each(lambda result: result.gain)), x)
            # Where rounding has made the data inconsistent, no tighter tolerance has a meaning.
            rtol = max(run.rtol, 0.0 if way.wary else SETTINGS.least_roundings * run.uncertainty.data)
            optimal = optimal & read(_is_optimal(attempt, x, y, samples.units, gain, rtol))[0] & (not way.elastic)
        yield Claim(x, steps, optimal, estimate=partial(samples.estimate, x), direct=True)
        if (doubtful := called & attempt.running).any():
            proved = attempt.offer_certificate(start, partial(_unrefined, program.certificate(y)), doubtful)[0]
            trying &= ~attempt.offer_rays(z, doubtful & ~proved, samples.units)
            yield Claim(start, steps, False, proved, proved & program.optimizes)


def _unrefined(certificate: list[Tensor], effort: int) -> list[Tensor] | None:
    return None if effort else certificate


clarabel = Stage(_claims, lambda run: clarabel_flops(run) < math.inf, in_float64=True)
