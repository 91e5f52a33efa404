"""Luminance and chroma."""

import math

import torch
from torch import Tensor


def turn_colours(x: Tensor) -> Tensor:
    """The Hartley transform over three channels: orthonormal, its own inverse, and luminance first.

    An image with any other number of channels is left as it is.
    """
    if x.shape[1] != 3:
        return x
    red, green, blue = x.unbind(1)
    a, b = (math.sqrt(3) - 1) / 2, -(math.sqrt(3) + 1) / 2
    return torch.stack([red + green + blue, red + a * green + b * blue, red + b * green + a * blue], 1) / math.sqrt(3)
