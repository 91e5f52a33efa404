"""The half of an iteration that goes voxel by voxel: the proximal steps of the three blocks, and their reflections."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.roughness.settings import SETTINGS
from torchsfp.operators import Gradient


@dataclass(kw_only=True)
class Reflection:
    """The first three tensors have a value for each voxel, and the others one for each sample."""

    D: Gradient
    y: Tensor
    trust: Tensor
    """The share of the way to y that the data's step goes."""
    sight: Tensor
    """The prior's s."""
    variation: Tensor
    """Its a, over the gradient's weight in the splitting, as the next one is its b."""
    roughness: Tensor
    faint: Tensor
    box_weight: Tensor
    """Over the gradient's weight."""
    white: Tensor
    carried: tuple[Tensor, ...] = ()
    """For each block, w - α · prox(w) of the last iteration."""

    def __call__(self, x: Tensor, blurred: Tensor, light: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """From x and Ax, the reflection of the data's block, and the sum of the others' on the grid of x."""
        alpha, points = SETTINGS.relaxation, (x, blurred, self.D(x))
        if self.carried:
            points = tuple(w.add(v, alpha=alpha) for w, v in zip(self.carried, points, strict=True))  # type: ignore[assignment]
        own, blurred, steps = points
        inside, fitted = own.relu().minimum(self.white), torch.lerp(blurred, self.y, self.trust)
        root = (1 + (light - background).relu() / self.faint).rsqrt()
        falling, length = self.sight * root * root.sqrt(), (steps.square().sum(1) + 1e-12).sqrt()
        kept = ((1 - self.variation * falling / length).relu() / (1 + self.roughness * falling * root))[:, None]
        self.carried = own - alpha * inside, blurred - alpha * fitted, steps * (1 - alpha * kept)
        return 2 * fitted - blurred, self.D.adjoint(steps * (2 * kept - 1)) + self.box_weight * (2 * inside - own)
