"""When a sample is solved, and when it has come to rest."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, norm, probe, wide_norm
from torchsfp.problem import BoundProblem


def length(x: Tensor) -> Tensor:
    """Each sample's norm, of shape (B,), rescaled where the squares leave the range of the dtype."""
    if not x.is_cpu:  # Looking first would cost a read on the host.
        return wide_norm(x).flatten()
    plain = norm(x)
    safe = (plain < math.inf) & (plain > 1e-15)
    return (plain if safe.all() else torch.where(safe, plain, wide_norm(x))).flatten()


@dataclass
class Tolerance:
    """dist(v, S) ≤ atol + rtol·‖v‖ for every set S and its point v, in the user's units.

    The default atol is rtol times the distance of S from the origin. A set that contains the origin has no such scale,
    and takes a tenth of the size that v has for a typical point as long as x.
    """

    rtol: float
    atol: Tensor
    """(sets, B)."""
    slope: Tensor
    """(sets, B): what atol gains for each unit of ‖x‖."""
    least_length: Tensor
    """(B,): a floor on ‖x‖ from the start, without which a run towards x = 0 could never end."""

    @staticmethod
    def of(problem: BoundProblem, x: Tensor, rtol: float | None, atol: float | None) -> "Tolerance":
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {value}")
        rtol = (1e-8 if epsilon(x) < 1e-10 else 1e-5) if rtol is None else rtol
        zeros = x.real.new_zeros(len(problem.sets) + (problem.fixed_point is not None), len(x))
        if atol is not None:
            return Tolerance(rtol, zeros + atol, zeros, zeros[0])
        typical = problem.points(probe(x))
        scales = [length(S.nearest(torch.zeros_like(v))) for S, v in zip(problem.sets, typical, strict=True)]
        gains = [length(v) for v in typical]
        if problem.fixed_point is not None:
            scales, gains = [*scales, zeros[0]], [*gains, zeros[0] + 1]
        scale = torch.stack(scales).nan_to_num(0.0, 0.0)
        start = problem.C[0].nearest(x) if problem.C and x.any() else x
        least = 1e-3 * torch.minimum(length(x), length(start))
        return Tolerance(rtol, rtol * scale, 0.1 * rtol * torch.stack(gains) * (scale == 0), least)

    def select(self, index: Tensor) -> "Tolerance":
        return replace(
            self, atol=self.atol[:, index], slope=self.slope[:, index], least_length=self.least_length[index]
        )

    def allowed(self, x: Tensor, points: list[Tensor]) -> Tensor:
        """(sets, B): the distance allowed to each point."""
        size = length(x)
        sizes = torch.stack([size if v is x else length(v) for v in points])
        return self.atol + self.slope * torch.maximum(size, self.least_length) + self.rtol * sizes

    def measure(self, problem: BoundProblem, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each sample's residual, NaN if x is not finite, and whether the sample is within the tolerance."""
        points = problem.points(x)
        distances = [
            length(v - S.nearest(v)) if S.exact else S.distance(v) for S, v in zip(problem.sets, points, strict=True)
        ]
        if problem.fixed_point is not None:
            points, distances = [*points, x], [*distances, length(x - problem.apply_map(x))]
        stacked, allowed = torch.stack(distances), self.allowed(x, points)
        return stacked.amax(0) + 0 * allowed.amax(0), (stacked <= allowed).all(0)


@dataclass
class Watch:
    """Compares a run with itself over windows of growing length, in which even a very slow drift shows."""

    x: Tensor
    move: Tensor
    best: Tensor
    """The least residual so far."""
    earlier_best: Tensor

    @staticmethod
    def of(x: Tensor, residual: Tensor) -> "Watch":
        return Watch(x, torch.full_like(residual, math.inf), torch.full_like(residual, math.inf), residual + math.inf)

    def select(self, index: Tensor) -> "Watch":
        return Watch(self.x[index], self.move[index], self.best[index], self.earlier_best[index])

    def see(self, residual: Tensor) -> None:
        self.best = torch.minimum(self.best, residual)

    def close_window(self, x: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
        """Whether the residual has stopped falling, and whether x has come to rest as well."""
        move, small = length(x - self.x), max(min(rtol, 1e-5), 20 * epsilon(x)) * length(x)
        stuck = self.best >= 0.99 * self.earlier_best
        resting = stuck & (self.move <= 10 * small) & (move <= small) & (move <= self.move)
        self.x, self.move, self.earlier_best = x, move, self.best
        return stuck, resting
