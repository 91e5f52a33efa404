"""This module turns red, green and blue into luminance and chroma, and back."""

import math

import torch
from torch import Tensor


def turn_colours(x: Tensor) -> Tensor:
    """Apply the Hartley transform over three channels. It is orthonormal, is its own inverse, and puts luminance first.

    An image with any other number of channels is left as it is.
    """
    if x.shape[1] != 3:
        return x
    red, green, blue = x.unbind(1)
    a, b = (math.sqrt(3) - 1) / 2, -(math.sqrt(3) + 1) / 2
    return torch.stack([red + green + blue, red + a * green + b * blue, red + b * green + a * blue], 1) / math.sqrt(3)
