"""This module decides when a sample is solved, and when it has come to rest."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import epsilon, norm, probe, real_dtype, wide_norm
from torchsfp.operators import Identity
from torchsfp.problem import BoundProblem
from torchsfp.runtime import readable
from torchsfp.sets import Point
from torchsfp.solvers.run.entries import NOISE, TermSizes, own_scale

RTOL_32, RTOL_64 = 1e-5, 1e-8
"""These are the default tolerances in float32 and float64. Tighter ones are often out of rounding's reach."""
TYPICAL_SHARE = 0.1
"""A set that contains the origin has this share of a typical point's size as its scale."""
START_SHARE = 1e-3
"""‖x‖ counts as at least this share of the start's length."""
PROGRESS = 0.99
"""A residual that a window does not bring below this share has stopped falling."""


def length(x: Tensor) -> Tensor:
    """Return each sample's norm, of shape (B,), rescaled where the squares leave the range of the dtype."""
    if not x.is_cpu:  # Looking first would cost a read on the host.
        return wide_norm(x).flatten()
    plain = norm(x)
    safe = (plain < math.inf) & (plain > 1e-15)
    return (plain if safe.all() else torch.where(safe, plain, wide_norm(x))).flatten()


def checked_rtol(rtol: float | None, atol: float | None, x: Tensor) -> float:
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return (RTOL_64 if real_dtype(x.dtype) == torch.float64 else RTOL_32) if rtol is None else float(rtol)


@dataclass
class Violation:
    """This says how far each sample is from being feasible. All have shape (B,)."""

    residual: Tensor
    """This is the largest distance to a set, or NaN if x is not finite."""
    excess: Tensor
    """This is the largest error of an entry over its tolerance.

    It is infinite until the distances are within theirs.
    """

    @property
    def feasible(self) -> Tensor:
        return self.excess <= 1


@dataclass
class Tolerance:
    """The tolerance asks that dist(v, S) ≤ atol + rtol·‖v‖ for every set S and its point v, in the user's units.

    The default atol is rtol times the distance of S from the origin. A set that contains the origin has no such scale,
    and takes a tenth of the size that v has for a typical point as long as x.

    So that a large entry excuses no other, each entry of a box or a point must also hold within atol + rtol × the size
    of its own terms. Any other set must hold within those same tolerances along the direction in which it is broken.
    """

    rtol: float
    atol: Tensor
    """This has shape (sets, B)."""
    slope: Tensor
    """atol gains this much, (sets, B), for each unit of ‖x‖."""
    least_length: Tensor
    """The start puts this floor (B,) on ‖x‖, without which a run towards x = 0 could never end."""
    terms: list[TermSizes]
    """These give the size of the terms of x, and then of each operator."""
    given_atol: float | None

    @staticmethod
    def of(
        problem: BoundProblem, x: Tensor, rtol: float | None, atol: float | None, blocks: BoundProblem | None = None
    ) -> "Tolerance":
        """Build the tolerance of a run. It also knows the terms of the operators of a program's `blocks`."""
        rtol = checked_rtol(rtol, atol, x)
        zeros = x.real.new_zeros(len(problem.sets) + (problem.fixed_point is not None), len(x))
        terms = [TermSizes.of(A) for A in (Identity(), *(blocks or problem).operators)]
        start = problem.C[0].nearest(x) if problem.C and may_be_any(x) else x
        least = START_SHARE * torch.minimum(length(x), length(start))
        if atol is not None:
            return Tolerance(rtol, zeros + atol, zeros, least, terms, atol)
        typical = problem.points(probe(x))
        scales = [length(S.nearest(torch.zeros_like(v))) for S, v in zip(problem.sets, typical, strict=True)]
        gains = [length(v) for v in typical]
        if problem.fixed_point is not None:
            scales, gains = [*scales, zeros[0]], [*gains, zeros[0] + 1]
        scale = torch.stack(scales).nan_to_num(0.0, 0.0)
        slope = torch.stack(gains) * ((TYPICAL_SHARE * rtol) * (scale == 0).to(scale.dtype) + min(rtol, NOISE) / 10)
        return Tolerance(rtol, rtol * scale, slope, least, terms, None)

    def select(self, index: Tensor, ndim: int) -> "Tolerance":
        return replace(
            self,
            atol=self.atol[:, index],
            slope=self.slope[:, index],
            least_length=self.least_length[index],
            terms=[terms.select(index, ndim) for terms in self.terms],
        )

    def allowed(self, x: Tensor, points: list[Tensor]) -> Tensor:
        """Return the distance allowed to each point, of shape (sets, B)."""
        size = length(x)
        sizes = torch.stack([size if v is x else length(v) for v in points])
        return self.atol + self.slope * torch.maximum(size, self.least_length) + self.rtol * sizes

    def terms_of(self, problem: BoundProblem, k: int) -> TermSizes:
        """Return the terms of the point that the k-th of the problem's sets constrains."""
        j = k - len(problem.C)
        return self.terms[1 + j % len(problem.operators)] if 0 <= j < len(problem.Q) else self.terms[0]

    def excess(self, problem: BoundProblem, k: int, x: Tensor, nearest: Tensor, error: Tensor, asked: Tensor) -> Tensor:
        """Return the error of the k-th set's point over what its entries allow, (B,). The fixed-point map comes last.

        It is exact where it is over 1 in the samples that are `asked` about.
        """
        terms, S = self.terms_of(problem, k), problem.sets[k] if k < len(problem.sets) else Point(0.0)
        over = partial(S._excess, error.abs())
        if not terms.known and readable(x):  # An entry is no larger than its terms, which take products to estimate.
            rough = over(self.rtol * (nearest + error).abs() + (self.given_atol or 0.0))
            if not (asked & (rough > 1)).any():
                return rough
        if self.given_atol is not None:
            return over(self.given_atol + self.rtol * terms(x))
        typical = terms.typical(x, torch.maximum(length(x), self.least_length))
        return over(self.rtol * (terms(x) + own_scale(S, nearest, typical)))

    def measure(self, problem: BoundProblem, x: Tensor) -> Violation:
        points = problem.points(x)
        nearest = [S.nearest(v) for S, v in zip(problem.sets, points, strict=True)]
        problem.count("projections", len(nearest))
        if problem.fixed_point is not None:
            points, nearest = [*points, x], [*nearest, problem.apply_map(x)]
        errors = [v - p for v, p in zip(points, nearest, strict=True)]
        distances = [length(error) for error in errors]
        for k, S in enumerate(problem.sets):
            distances[k] = distances[k] if S.exact else S.distance(points[k])
        stacked, allowed = torch.stack(distances), self.allowed(x, points)
        within = (stacked <= allowed).all(0)
        excess = torch.zeros_like(stacked[0]).masked_fill(~within, math.inf)
        for k, distance in enumerate(distances):
            if may_be_any(within & (distance > 0)):
                excess = torch.maximum(excess, self.excess(problem, k, x, nearest[k], errors[k], within))
        return Violation(stacked.amax(0) + 0 * allowed.amax(0), excess)


@dataclass
class Window:
    """What a window of iterations has shown."""

    move: Tensor
    """This is the change of x over it."""
    stuck: Tensor
    """This says whether the residual has stopped falling, (B,)."""
    resting: Tensor
    """This says whether x has come to rest as well."""


@dataclass
class StallDetector:
    """This compares a run with itself over windows of growing length, in which even a very slow drift shows."""

    x: Tensor
    move: Tensor
    best: Tensor
    """This holds the least residual and the least excess so far, as (B, 2)."""
    earlier_best: Tensor

    @staticmethod
    def of(x: Tensor) -> "StallDetector":
        never = x.real.new_full((len(x),), math.inf)
        return StallDetector(x, never, *[never[:, None].expand(-1, 2)] * 2)

    def select(self, index: Tensor) -> "StallDetector":
        return StallDetector(self.x[index], self.move[index], self.best[index], self.earlier_best[index])

    def record(self, measure: Violation) -> None:
        self.best = torch.minimum(self.best, torch.stack([measure.residual, measure.excess], 1))

    def close_window(self, x: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
        """Tell whether the residual has stopped falling, and whether x has come to rest as well."""
        move, small = length(x - self.x), max(min(rtol, RTOL_32), 20 * epsilon(x)) * length(x)
        stuck = (self.best >= PROGRESS * self.earlier_best).all(1)
        resting = stuck & (self.move <= 10 * small) & (move <= small) & (move <= self.move)
        self.x, self.move, self.earlier_best = x, move, self.best
        return stuck, resting
