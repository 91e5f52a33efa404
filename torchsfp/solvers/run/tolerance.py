"""The one test of whether a point is feasible."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsfp.flags import checkable, may_be_any, reading_flags
from torchsfp.linalg import length, probe, real_dtype, select_samples
from torchsfp.problem import BoundProblem
from torchsfp.rounding import SINGLE
from torchsfp.sets import ConvexSet, Point
from torchsfp.solvers.run.entries import NOISE, TermSizes, is_zero, zero_scale
from torchsfp.solvers.scaling import typical

RTOL_32, RTOL_64 = 1e-5, 1e-8
"""The default tolerances in float32 and float64. Tighter ones are often out of rounding's reach."""
TYPICAL_SHARE = 0.1
"""A set that contains the origin has this share of a typical point's size as its scale. So has a pixel."""
START_SHARE = 1e-3
"""‖x‖ counts as at least this share of the start's length."""
_FIXED_POINT = Point(0.0)


def _noise(rtol: float) -> float:
    """Return the share of a typical point's terms that float64 cannot resolve, and that is always allowed."""
    return min(rtol, NOISE) / 10


def checked_rtol(rtol: float | None, atol: float | None, x: Tensor) -> float:
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return (RTOL_64 if real_dtype(x.dtype) == torch.float64 else RTOL_32) if rtol is None else float(rtol)


@dataclass
class Violation:
    """How far each sample is from being feasible. Both have shape (B,)."""

    residual: Tensor
    """The largest distance to a set, or NaN if x is not finite."""
    excess: Tensor
    """The largest error of an entry over its tolerance. It is infinite until the distances are within theirs."""

    @property
    def feasible(self) -> Tensor:
        return self.excess <= 1


@dataclass
class Entries:
    """The entries of (x, Ax) for a problem whose sets are all boxes, as a stage on the host has them."""

    measured: NDArray[Any]
    """Their values, their distances to their bounds, and their terms, (3, B, n + m)."""
    edges: NDArray[Any]
    """Where each set's entries begin, and where the last one's end."""
    typical: NDArray[Any] | float = 0.0
    """The terms of a flat point as long as x, in the entries whose bound is 0."""

    @np.errstate(all="ignore")
    def within(self, rtol: float, atol: float | None) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the residuals, and where `Tolerance` holds without its scales, which spares most solves their cost."""
        end, starts = self.edges[-1], self.edges[:-1]
        floor, atol = _noise(rtol) * self.typical if atol is None else atol, atol or 0.0
        sizes, distances = np.sqrt(np.add.reduceat(np.square(self.measured[:2, :, :end]), starts, 2))
        in_norm = (distances - rtol * sizes + 0 * sizes).max(1) <= atol  # A size that overflows makes it NaN.
        return distances.max(1), in_norm & (self.measured[1] <= floor + rtol * self.measured[2]).all(1)


@dataclass
class Scales:
    """What the default atol is made of. Each tensor has the batch first."""

    anchors: list[Tensor]
    """Each set's point that is nearest to the origin."""
    atol: Tensor
    """The part that does not depend on x, (B, sets)."""
    slope: Tensor
    """The part that it gains for each unit of ‖x‖, (B, sets)."""
    least_length: Tensor
    """The start's floor on ‖x‖, without which a run towards x = 0 could never end."""


@dataclass
class Tolerance:
    """The test that dist(v, S) ≤ atol + rtol·‖v‖ for every set S and its point v, in the user's units.

    The default atol is rtol times the distance of S from the origin. A set that contains the origin has no such scale,
    and takes a tenth of the size that v has for a typical point as long as x.

    So that a large entry excuses no other, each entry of a box or a point must also hold within atol + rtol × the size
    of its own terms. Any other set must hold within those same tolerances along the direction in which it is broken.

    Each allowance is computed only if a sample fails without it, so an accurate x is judged quickly.
    """

    problem: BoundProblem
    start: Tensor
    rtol: float
    atol: float | None
    dtype: torch.dtype
    """The user's dtype. x is judged as it will be returned, rounded to that."""
    terms: list[TermSizes]
    """The size of the terms of x, and then of each operator of the program."""
    known_scales: Scales | None = None
    projects: bool = False
    """Whether the start is a point to project, whose entries then matter as a constraint's bounds do."""

    @staticmethod
    def of(problem: BoundProblem, x: Tensor, rtol: float | None = None, atol: float | None = None) -> "Tolerance":
        """Build the tolerance of a run that starts at x."""
        return Tolerance(problem, x, checked_rtol(rtol, atol, x), atol, x.dtype, TermSizes.of_problem(problem))

    @property
    def scales(self) -> Scales:
        if self.known_scales is None:
            self.known_scales = self._scales()
        return self.known_scales

    def _scales(self) -> Scales:
        problem, x, rtol = self.problem, self.start, self.rtol
        start = problem.C[0].nearest(x) if problem.C and may_be_any(x) else x
        least = START_SHARE * torch.minimum(length(x), length(start))
        if self.atol is not None:
            return Scales([], 0 * least[:, None] + self.atol, 0 * least[:, None], least)
        probed = problem.points(v := probe(x))
        if not problem.linear:
            probed[len(problem.C) :] = [problem.operator_of(j).change(start, v) for j in range(len(problem.Q))]
        anchors = [S.nearest(torch.zeros_like(y)) for S, y in zip(problem.sets, probed, strict=True)]
        distances = [length(S._bound_sizes(anchor)) for S, anchor in zip(problem.sets, anchors, strict=True)]
        gains = [length(y) for y in probed]
        if problem.fixed_point is not None:
            distances, gains = [*distances, torch.zeros_like(least)], [*gains, torch.ones_like(least)]
        distance = torch.stack(distances, 1).nan_to_num(0.0, 0.0)
        shares = (TYPICAL_SHARE * rtol) * (distance == 0).to(distance.dtype) + _noise(rtol)
        return Scales(anchors, rtol * distance, torch.stack(gains, 1) * shares, least)

    def select(self, index: Tensor, problem: BoundProblem) -> "Tolerance":
        """Return the tolerance of these samples, which have this problem."""
        state = self.start, self.terms, self.known_scales
        start, terms, scales = select_samples(state, index, len(self.start), self.start.ndim)
        return replace(self, problem=problem, start=start, terms=terms, known_scales=scales)

    def reach(self, x: Tensor) -> Tensor:
        """Return ‖x‖, or the start's floor on it."""
        return torch.maximum(length(x), self.scales.least_length)

    def terms_of(self, blocks: BoundProblem, k: int) -> TermSizes:
        """Return the terms of the point that the k-th of these sets constrains."""
        j = k - len(blocks.C)
        return self.terms[1 + j % len(blocks.operators)] if 0 <= j < len(blocks.Q) else self.terms[0]

    def measure(self, x: Tensor, wide: BoundProblem | None = None) -> Violation:
        """Measure x. Given the same problem in float64 as `wide`, that finds the errors."""
        if x.is_cpu or not checkable(x):
            return self._measure(x, wide)
        with reading_flags():
            return self._measure(x, wide)

    def _measure(self, x: Tensor, wide: BoundProblem | None) -> Violation:
        problem = self.problem
        x = x if x.dtype == self.dtype else x.to(self.dtype).to(x.dtype)
        points, nearest, errors = self._errors(wide or problem, x)
        distances = [length(error) for error in errors]
        for k, S in enumerate(problem.sets):
            distances[k] = distances[k] if S.exact else S.distance(points[k])
        stacked, sizes = torch.stack(distances, 1), torch.stack([length(v) for v in points], 1)
        residual, allowed = stacked.amax(1) + 0 * sizes.amax(1), self.rtol * sizes
        within = (stacked <= allowed).all(1)
        if may_be_any(~within):
            allowed = allowed + self.scales.atol + self.scales.slope * self.reach(x)[:, None]
            within = (self._beyond_rounding(x, stacked, allowed, nearest, errors) <= allowed).all(1)
        excess = torch.zeros_like(residual).masked_fill(~within, math.inf)
        broken = (within[:, None] & (stacked > 0)).any(0).tolist() if checkable(x) else [True] * len(errors)
        for k in compress(range(len(errors)), broken):
            excess = torch.maximum(excess, self.excess(problem, k, x, nearest[k], errors[k], within))
        return Violation(residual, excess)

    def _errors(self, problem: BoundProblem, x: Tensor) -> list[list[Tensor]]:
        """Return each set's point, the nearest point of the set, and their difference, in the precision of x."""
        point = problem.cast(x)
        points = problem.points(point)
        nearest = [S.nearest(v) for S, v in zip(problem.sets, points, strict=True)]
        problem.count("projections", len(nearest))
        if problem.dtype != self.dtype:  # x cannot come nearer to a set C than its own rounding.
            nearest[: len(problem.C)] = [p.to(self.dtype).to(p.dtype) for p in nearest[: len(problem.C)]]
        if problem.fixed_point is not None:
            points, nearest = [*points, x], [*nearest, problem.apply_map(x)]
        found = [points, nearest, [v - p for v, p in zip(points, nearest, strict=True)]]
        if point is x:
            return found
        return [[t.to(torch.complex64 if t.is_complex() else torch.float32) for t in tensors] for tensors in found]

    def _beyond_rounding(
        self, x: Tensor, distances: Tensor, allowed: Tensor, nearest: list[Tensor], errors: list[Tensor]
    ) -> Tensor:
        """Return the distances without the rows of a matrix that miss a bound of 0 by the rounding of x alone.

        Such a row adds nothing to ‖v‖ or to the set's scale, so multiplying it by a million would change the verdict.
        """
        problem, found = self.problem, list(distances.unbind(1))
        if self.atol is not None or self.dtype != torch.float32 or not problem.operators[0].explicit:
            return distances
        for k, S in enumerate(problem.Q, len(problem.C)):
            terms = self.terms_of(problem, k)
            if not (S.separable and terms.known):
                continue
            most = SINGLE * length(terms.typical(x, length(x))) * x[0].numel() ** 0.5
            if may_be_any((found[k] > allowed[:, k]) & (found[k] <= most + allowed[:, k])):
                found[k] = length(errors[k] * ((nearest[k] != 0) | (errors[k].abs() > SINGLE * terms(x))))
        return torch.stack(found, 1)

    def excess(self, blocks: BoundProblem, k: int, x: Tensor, nearest: Tensor, error: Tensor, asked: Tensor) -> Tensor:
        """Return the error of the k-th set's point over what its entries allow, (B,). The fixed-point map comes last.

        It is exact where it is over 1 in the samples that are `asked` about.
        """
        terms, S = self.terms_of(blocks, k), blocks.sets[k] if k < len(blocks.sets) else _FIXED_POINT
        over = partial(S._excess, error.abs())
        if not terms.known and checkable(x):  # An entry is no larger than its terms, which take products to estimate.
            rough = over(self.rtol * (nearest + error).abs() + (self.atol or 0.0))
            if not (asked & (rough > 1)).any():
                return rough
        if self.atol is not None:
            return over(self.atol + self.rtol * terms(x))
        if nearest.ndim > 2 and not S._has_own_units:
            return over(self.rtol * (terms(x) + TYPICAL_SHARE * terms.typical(x, self.reach(x))))
        bounds = S._bound_sizes(nearest)
        allowed = self.rtol * (terms(x) + bounds)
        if not may_be_any(asked & ((found := over(allowed)) > 1)):
            return found
        return over(allowed + self._floor(S, terms, x, bounds))

    def _floor(self, S: ConvexSet, terms: TermSizes, x: Tensor, bounds: Tensor) -> Tensor:
        """Return the default atol of the entries whose bound is 0, since their terms may vanish too."""
        flat = terms.typical(x, reach := self.reach(x))
        floor = self.rtol * zero_scale(S, terms.typical(x, self._least_demand(x, reach)).expand_as(bounds))
        at_zero = is_zero(bounds, flat) if S.separable else is_zero(bounds, flat) | (bounds <= floor)
        return at_zero * torch.maximum(floor, _noise(self.rtol) * flat)

    def _least_demand(self, x: Tensor, reach: Tensor) -> Tensor:
        """Return the length of the shortest flat point that matters to a constraint which excludes 0; or the `reach`.

        The entries of x may each have their own units, so a large one says nothing of what is negligible in another.
        """
        least = reach
        if self.projects:
            middle = typical(self.start.flatten(1))[:, 0] * x[0].numel() ** 0.5
            least = torch.where(middle > 0, torch.minimum(middle, reach), reach)
        for k, (S, anchor) in enumerate(zip(self.problem.sets, self.scales.anchors, strict=False)):
            terms, bounds = self.terms_of(self.problem, k), S._pooled(anchor.abs())
            flat = S._pooled(terms.typical(x, reach).expand_as(anchor))
            shares = (S._pooled(terms(x)) + bounds) / flat
            shares = shares.masked_fill(is_zero(bounds, flat), 1.0).nan_to_num(1.0)
            least = torch.minimum(least, reach * shares.flatten(1).amin(1))
        return least
