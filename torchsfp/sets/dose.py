"""These sets limit the dose that a structure receives in radiotherapy. Points are doses of shape (B, voxels)."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import peak, safe_divide
from torchsfp.parts import Data
from torchsfp.sets.base import ConvexSet
from torchsfp.sets.custom import LevelSet


def _excess_dose(dose: Tensor, limit: Tensor | float, exponent: float) -> Tensor:
    scale = peak(dose).flatten()
    relative = safe_divide(dose.flatten(1).relu(), scale[:, None]) / dose.shape[1:].numel() ** (1 / exponent)
    return scale * torch.linalg.vector_norm(relative, exponent, dim=1) - limit


class EquivalentUniformDose(LevelSet):
    """A limit on the equivalent uniform dose is the set {(mean of doseᵃ)^(1/a) ≤ limit}, convex for an exponent a ≥ 1.

    The limit is a number or has shape (B,).

    Raises:
        ValueError: If the exponent is below 1.
    """

    def __init__(self, limit: Data, exponent: float) -> None:
        if not exponent >= 1:
            raise ValueError(f"exponent must be at least 1 for the set to be convex, but is {exponent}")
        super().__init__(_excess_dose, args=(limit, exponent))


class DoseVolume(ConvexSet):
    """In this set, at most `fraction` of the voxels get more than `limit`, a number or of shape (B,).

    **This set is not convex.** Its projection is exact, but no convergence theorem covers a problem that has it.

    Raises:
        ValueError: If the fraction is outside [0, 1].
    """

    convex = False
    accepts_complex = False

    def __init__(self, limit: Data, fraction: float) -> None:
        super().__init__()
        if not 0 <= fraction <= 1:
            raise ValueError(f"fraction must lie in [0, 1], but is {fraction}")
        self.hold("limit", limit, rank=0)
        self.fraction = fraction

    def nearest(self, x: Tensor) -> Tensor:
        dose = x.flatten(1)
        hottest = dose.topk(math.floor(self.fraction * dose.shape[1] + 1e-9), sorted=False).indices
        capped = dose.clamp(max=self.value("limit", dose))
        return capped.scatter(1, hottest, dose.gather(1, hottest)).reshape(x.shape)
