"""This is `Reflection` as loops for the CPU, which work in place.

On a large volume, tensors take about four times as long.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp._kernels.cpu.compiler import kernel
from torchsfp.imaging.priors.roughness.reflection import Reflection
from torchsfp.imaging.priors.roughness.settings import SETTINGS


class CompiledReflection(Reflection):
    """This takes the same steps as `Reflection`, in compiled loops."""

    def __call__(self, x: Tensor, blurred: Tensor, light: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        share = SETTINGS.relaxation if self.carried else 1.0
        if not self.carried:
            self.carried = (x.new_zeros(5, *x.shape), x.new_empty(5, *x.shape))
            self.y, self.trust, self.sight = (v.contiguous() for v in (self.y, self.trust, self.sight))
        settings = (self.variation, self.roughness, self.faint, self.box_weight, self.white, background)
        numbers = torch.stack(torch.broadcast_tensors(*settings), -1).reshape(-1, len(settings)).numpy()
        carried, reflected = (v.flatten(1, 2).numpy() for v in self.carried)
        voxels = [v.flatten(0, 1).contiguous().numpy() for v in (x, blurred, light, self.y, self.trust, self.sight)]
        constants = np.array(
            [*(1 / side for side in self.D.spacing), share, SETTINGS.relaxation, 1, 1e-12], numbers.dtype
        )
        count, area = len(numbers) * x.shape[2], x.shape[3] * x.shape[4]
        _reflect(count, 50 * area, *voxels, numbers, constants, carried, reflected)
        _gather(count, 6 * area, constants, reflected)
        return self.carried[1][1], self.carried[1][0]


@kernel
def _reflect(
    first: int, last: int, x: Any, blurred: Any, light: Any, y: Any, trust: Any, sight: Any,
    numbers: Any, constants: Any, carried: Any, reflected: Any,
) -> None:  # fmt: skip
    """Take the proximal steps for a range of slices.

    Both results hold the box's block, the data's, and the three of the gradient.
    """
    _, depth, height, width = x.shape
    by_depth, by_height, by_width, share, alpha, one, tiny = constants
    zero = one - one  # Python's own numbers would widen the arithmetic to double precision.
    for item in range(first, last):
        c, i = divmod(item, depth)
        variation, roughness, faint, box_weight, white, background = numbers[c]
        for j in range(height):
            row, deeper, lower = x[c, i, j], x[c, (i + 1) % depth, j], x[c, i, (j + 1) % height]
            w, out = carried[:, c, i, j], reflected[:, c, i, j]
            for k in range(width):
                own, seen = w[0, k] + share * row[k], w[1, k] + share * blurred[c, i, j, k]
                inside, fitted = min(max(own, zero), white), seen + trust[c, i, j, k] * (y[c, i, j, k] - seen)
                w[0, k], out[0, k] = own - alpha * inside, box_weight * (inside + inside - own)
                w[1, k], out[1, k] = seen - alpha * fitted, fitted + fitted - seen
                deep = w[2, k] + share * by_depth * (deeper[k] - row[k])
                down = w[3, k] + share * by_height * (lower[k] - row[k])
                across = w[4, k] + share * by_width * (row[k + 1 if k + 1 < width else 0] - row[k])
                root = np.sqrt(faint / (faint + max(light[c, i, j, k] - background, zero)))
                falling = sight[c, i, j, k] * root * np.sqrt(root)
                length = np.sqrt(deep * deep + down * down + across * across + tiny)
                kept = max(length - variation * falling, zero) / (length * (one + roughness * falling * root))
                stays, turns = one - alpha * kept, kept + kept - one
                w[2, k], w[3, k], w[4, k] = stays * deep, stays * down, stays * across
                out[2, k], out[3, k], out[4, k] = turns * deep, turns * down, turns * across


@kernel
def _gather(first: int, last: int, constants: Any, reflected: Any) -> None:
    """Add the gradient's adjoint to the box's block. The items are slices."""
    _, _, depth, height, width = reflected.shape
    for item in range(first, last):
        c, i = divmod(item, depth)
        for j in range(height):
            out, deep, down, across = reflected[0, c, i, j], reflected[2, c], reflected[3, c, i], reflected[4, c, i, j]
            for k in range(width):
                out[k] += (
                    constants[0] * (deep[i - 1, j, k] - deep[i, j, k])
                    + constants[1] * (down[j - 1, k] - down[j, k])
                    + constants[2] * (across[k - 1] - across[k])
                )
