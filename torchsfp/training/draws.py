"""Random numbers and fields, from the global generator, which the caller seeds."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def smooth_field(size: int | tuple[int, ...], knots: int) -> Tensor:
    """(1, H, W), through knots × knots standard normal values."""
    return interpolate(torch.randn(1, 1, knots, knots), size, mode="bicubic", align_corners=True)[0]
