"""A restored image is moved the last small way into the sets that were stated."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.imaging.constraints.range import Range
from torchsfp.linalg import per_sample, wide_norm
from torchsfp.methods import CQ, Method, Restarted
from torchsfp.problem import BoundProblem
from torchsfp.runtime import capturing, has_values, warn

TOLERANCE = 5e-4
"""A set is met within this share of the range of its point, x or Ax."""
PATIENCE = 400
"""For this many iterations Ax is held to the range of x too, if that is smaller. Progress is checked as often."""
LEAST_PROGRESS = 0.03
"""A sample is given up if its distance falls by less than this share in that time."""
PERIOD = 4
"""The sets are measured after so many iterations."""
MOST_ITERATIONS = 8000
TRACED_ITERATIONS = 60
"""Where no value can be read, as under `torch.compile`, it takes this many iterations."""


def made_feasible(x: Tensor, problem: BoundProblem, bounds: Range | None, is_diagonal: bool) -> Tensor:
    """Return an image near x in every C, with Ax in every Q, differentiably. A range that is not fixed gives way.

    `is_diagonal` says that each measurement sees one pixel.
    """
    if problem.placeholders and len(problem.C) == 1 and problem.exact:
        return problem.C[0].nearest(x)
    ranged = problem if bounds is None else replace(problem, C=[bounds.box()])
    if not has_values(x) or capturing(x):
        at_once = is_diagonal and len(ranged.C) == 1 and all(S.separable for S in ranged.sets)
        method = _inertial_cq()
        return method.advance_by(ranged, method.start(ranged, x, x), 1 if at_once else TRACED_ITERATIONS).x
    found, error = _solved(x, ranged)
    if bounds is not None and not bounds.fixed and (error > 1).any():
        beyond, smaller = _solved(x, problem)
        gives_way = (error > 1) & (smaller <= 1)
        found, error = torch.where(per_sample(gives_way, x), beyond, found), torch.where(gives_way, smaller, error)
    if (error > 1).any():
        warn(
            f"no image was found in C with Ax in Q for {int((error > 1).sum())} of {len(x)} samples, which miss by up "
            f"to {TOLERANCE * float(error.max()):.2g} of the range: check that the sets allow for the noise"
        )
    return found


def _inertial_cq() -> Method:
    """Return gradient steps, which stay near x. Splitting needs fewer, but strays along what A hardly sees."""
    return CQ(inertia=Restarted(), sets="simultaneous")


def _solved(x: Tensor, problem: BoundProblem) -> tuple[Tensor, Tensor]:
    """Iterate until each sample is feasible or stalls. Return the images, and their errors over the tolerance."""
    x = problem.C[0].nearest(x) if problem.C and problem.C[0].exact else x
    ranges = [_range(point) for point in problem.points(x.detach())]
    strict = [torch.minimum(size, _range(x.detach())) for size in ranges]
    running = _error(problem, x, strict) > 1
    earlier = torch.full_like(ranges[0], torch.inf)
    method = _inertial_cq()
    state = method.start(problem, x, x) if running.any() else None
    while state is not None and running.any() and state.turn < MOST_ITERATIONS:
        state = method.advance_by(problem, state, PERIOD)
        x = torch.where(per_sample(running, x), state.x, x)
        error = _error(problem, x, strict if state.turn < PATIENCE else ranges)
        running = running & (error > 1)
        if state.turn % PATIENCE == 0:
            with torch.no_grad():
                distance = problem.residual(x)
            running, earlier = running & (distance < (1 - LEAST_PROGRESS) * earlier), distance
    return x, _error(problem, x, ranges)


def _range(point: Tensor) -> Tensor:
    """Return the span of each sample's values, (B,). That of a flat one is a share of its level."""
    values = (point.abs() if point.is_complex() else point).flatten(1)
    span = torch.maximum(values.amax(1) - values.amin(1), values.abs().amax(1) / 8)
    return span.masked_fill(span == 0, 1.0)


@torch.no_grad()
def _error(problem: BoundProblem, x: Tensor, ranges: list[Tensor]) -> Tensor:
    """Return the largest distance from a set over its tolerance. A box is measured entry by entry."""
    errors = []
    for constraint, point, size in zip(problem.sets, problem.points(x), ranges, strict=True):
        miss = point - constraint.relax(point).nearest(point)
        distance = miss.abs().flatten(1).amax(1) if constraint.separable else wide_norm(miss).flatten()
        errors.append(distance / (TOLERANCE * size))
    return torch.stack(errors).amax(0)
