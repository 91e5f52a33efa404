"""This is the half of an iteration that goes voxel by voxel: the proximal steps of the three blocks, and their
reflections.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.priors.roughness.settings import SETTINGS
from torchsfp.operators import Gradient


@dataclass(kw_only=True)
class Reflection:
    """This takes the proximal steps.

    Its first three tensors have a value for each voxel, the others for each sample.
    """

    D: Gradient
    y: Tensor
    trust: Tensor
    """The data's step goes this share of the way to y."""
    sight: Tensor
    """This is the prior's s, which says how well each voxel was seen."""
    variation: Tensor
    """This is the prior's a, over the gradient's weight in the splitting. The next field is its b, in the same way."""
    roughness: Tensor
    faint: Tensor
    box_weight: Tensor
    """This is the box's weight over the gradient's."""
    white: Tensor
    carried: tuple[Tensor, ...] = ()
    """For each block, this holds w - α · prox(w) of the last iteration."""

    def __call__(self, x: Tensor, blurred: Tensor, light: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """Given x and Ax, return the reflection of the data's block, and the sum of the others' on the grid of x."""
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
