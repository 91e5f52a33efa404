"""How much the entries of a user's tensor may have been rounded, which its dtype alone does not tell."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

SINGLE, DOUBLE = torch.finfo(torch.float32).eps, torch.finfo(torch.float64).eps
BEYOND_FLOAT32 = 2**29 - 1
"""The bits of a float64 that are 0 in every float32 number."""
END_OF_FLOAT32 = 2**36 - 1
"""Those and the last seven bits of a float32. Rounding leaves some of them set, while small integers do not."""


def rounding_of(tensors: Iterable[Tensor]) -> float:
    """Return the largest relative rounding error that an entry of these tensors may have.

    Float64 values that are all float32 numbers have float32's, unless all are so short that they look exact.
    """
    return SINGLE if any(map(_was_float32, tensors)) else DOUBLE


def _was_float32(tensor: Tensor) -> bool:
    if tensor.dtype not in (torch.float64, torch.complex128):
        return tensor.is_floating_point() or tensor.is_complex()
    values = (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).detach()
    if values.is_cpu:
        bits = int(np.bitwise_or.reduce(values.numpy().view(np.int64), None))
        return not bits & BEYOND_FLOAT32 and bool(bits & END_OF_FLOAT32)
    return bool(~(values.view(torch.int64) & BEYOND_FLOAT32).any() & (values.view(torch.int64) & END_OF_FLOAT32).any())
