"""When a run has stopped making progress, and when it has come to rest."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, length
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.run.tolerance import RTOL_32, Violation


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
        stuck = (self.best >= SETTINGS.progress * self.earlier_best).all(1)
        resting = stuck & (self.move <= 10 * small) & (move <= small) & (move <= self.move)
        self.x, self.move, self.earlier_best = x, move, self.best
        return stuck, resting
