"""This stage finds matrices of low rank that fit Ax to a point or a ball, by the Gauss–Newton method on those matrices.

It is hard thresholding with a refit, where the tangent space at x plays the part of a sparse vector's support.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import as_tensor, for_svd, per_sample, safe_divide, select_samples, wide_norm, widened
from torchsfp.operators.conjugate_gradients import conjugate_gradients
from torchsfp.problem import BoundProblem
from torchsfp.sets import Rank
from torchsfp.solvers.first_order.iterative import IterativeStage
from torchsfp.solvers.recovery.settings import SETTINGS
from torchsfp.solvers.recovery.target import center_and_radius, has_round_target
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.stage import Stage


def has_low_rank_fit(problem: BoundProblem) -> bool:
    return has_round_target(problem) and len(problem.C) == 1 and problem.C[0].acts_as(Rank)


@dataclass
class _Truncation:
    """This holds x = UΣVᴴ, with columns of zeros in U and V past a sample's rank."""

    x: Tensor
    left: Tensor
    right: Tensor

    @staticmethod
    def of(z: Tensor, ranks: Tensor, most: int) -> "_Truncation":
        """Return the nearest matrices to z with these ranks, of which the largest is at `most` so much."""
        left, values, right = torch.linalg.svd(for_svd(widened(torch.where(z.isfinite(), z, 0))), full_matrices=False)
        kept = (torch.arange(values.shape[-1], device=z.device) < ranks)[..., :most].to(values.device)
        left, right = left[..., :most] * kept, right[..., :most, :] * kept.mT
        x = (left * values[..., None, :most]) @ right
        return _Truncation(*(t.to(z.dtype).to(z.device) for t in (x, left, right)))

    def tangent(self, z: Tensor) -> Tensor:
        """Return the part of z that changes x without raising its rank, to first order."""
        along = self.left @ (self.left.mH @ z)
        return along + ((z - along) @ self.right.mH) @ self.right


class GaussNewton(IterativeStage):
    """This stage starts from 0.

    With P the projection onto the tangent space at x, and H the truncated SVD, each round takes

        d = (PA*AP + μ)⁻¹ PA*(b - Ax),   x ← H(x + d)

    Conjugate gradients find d. The damping μ falls with the misfit, and the rank that H keeps grows to that of the set.
    """

    conclusive = True

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt, "the Gauss–Newton method on matrices of low rank", 0, SETTINGS.most_rounds)
        problem, x = attempt.problem, torch.zeros_like(attempt.x)
        self.b = center_and_radius(problem.Q[0], problem.images(x)[0])[0]
        zeros = torch.zeros_like(wide_norm(x))
        self.gain = zeros + problem.squared_norms(x)[0]
        self.ranks = (zeros + as_tensor(problem.C[0].value("count", x), x)).clamp(max=min(x.shape[-2:]))
        self.rank, self.most, self.at = 0, int(self.ranks.max()), _Truncation(x, x, x)

    def advance(self, n: int) -> None:
        problem, x = self.attempt.problem, self.at.x
        misfit = self.b - problem.images(x)[0]
        descent = problem.pull([misfit])
        if (n - 1) % SETTINGS.rounds_per_rank == 0:
            growing, self.rank = self.rank < self.ranks, max(self.rank + 1, int(SETTINGS.rank_growth * self.rank))
            if n == 1 or growing.any():
                self.at = self._truncated(x + growing * safe_divide(descent, self.gain))
        tangent = self.at.tangent
        damping = SETTINGS.damping * self.gain * per_sample(safe_divide(wide_norm(misfit), wide_norm(self.b)), x)

        def curvature(d: Tensor) -> Tensor:
            return tangent(problem.pull(problem.images(d))) + damping * d

        step = conjugate_gradients(
            curvature, tangent(descent), SETTINGS.cg_iterations, rtol=SETTINGS.cg_rtol, early_exit=True
        )
        self.at = self._truncated(x + step)

    def _truncated(self, z: Tensor) -> _Truncation:
        self.attempt.problem.count("projections", 1)
        return _Truncation.of(z, self.ranks.clamp(max=self.rank), min(self.rank, self.most))

    def is_check(self, n: int) -> bool:
        return True

    def output(self) -> Tensor:
        return self.at.x

    def multipliers(self, effort: int) -> None:
        return None

    def keep(self, index: Tensor, batch: int) -> None:
        state = self.b, self.gain, self.ranks, self.at
        self.b, self.gain, self.ranks, self.at = select_samples(state, index, batch, self.at.x.ndim)


gauss_newton = Stage(lambda attempt: GaussNewton(attempt).claims(), lambda run: has_low_rank_fit(run.problem))
