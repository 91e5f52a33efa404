"""These functions draw random numbers and fields, from the global generator, which the caller seeds."""

import hashlib
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

T = TypeVar("T")


@contextmanager
def seeded(*key: object, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python from a key, and put them back afterwards.

    Of torch's it is the host's, and that of a CUDA `device`.
    """
    seed, gpus = int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:4]), [device] * _is_cuda(device)
    states = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])


def _is_cuda(device: torch.device | None) -> bool:
    return device is not None and device.type == "cuda"


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def one_of(choices: Sequence[T]) -> T:
    return choices[int(uniform(0, len(choices)))]


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def smooth_field(size: int | tuple[int, ...], knots: int) -> Tensor:
    """Draw a smooth field (1, H, W) through knots × knots standard normal values."""
    return interpolate(torch.randn(1, 1, knots, knots), size, mode="bicubic", align_corners=True)[0]
