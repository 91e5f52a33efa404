"""Padding, deskewing and rotating leave zeros at an image's borders. They are missing data, and not darkness.

Blurred light fades in over some pixels. So zeros are padding if the image begins behind them in one step.
"""

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.windows import smoothed
from torchsfp.linalg import per_sample

STEP = 0.7
"""The second pixel behind the zeros has this share of the fourth's light. The first may have been interpolated."""
MOST_ZEROS = 0.3
"""If a larger share of those second pixels is 0 too, the zeros are a dark ground on which few photons fall."""


def padding_of(y: Tensor) -> Tensor | None:
    """Mark the padding of images or volumes, (B, 1, ...), or return `None` if there is none."""
    sides = [dim for dim in range(2, y.ndim) if y.shape[dim] > 4]
    faces = [y.narrow(dim, start, 1).flatten(1) == 0 for dim in sides for start in (0, y.shape[dim] - 1)]
    if not faces or not may_be_any(torch.cat(faces, 1)):
        return None
    light = y.detach().nan_to_num(0.0).abs().sum(1, keepdim=True)
    padding = torch.zeros_like(light, dtype=torch.bool)
    for dim in sides:
        padding = padding | _from_face(light, dim) | _from_face(light.flip(dim), dim).flip(dim)
    return padding if may_be_any(padding) else None


def _from_face(light: Tensor, dim: int) -> Tensor:
    """Mark the runs of zeros from the first face along a dimension, if they end in a step."""
    length = light.shape[dim]
    runs = (light == 0).cummin(dim).values
    depth = runs.sum(dim, keepdim=True)
    broad = smoothed((depth > 0).to(light.dtype)) == 1
    ends = (broad & (depth + 3 < length)).to(light.dtype)
    second, fourth = (light.gather(dim, (depth + step).clamp(max=length - 1)) for step in (1, 3))
    count, zeros, near, far = ((ends * v).flatten(1).sum(1) for v in (1, second == 0, second, fourth))
    return runs & per_sample((near > STEP * far) & (zeros < MOST_ZEROS * count), light)
