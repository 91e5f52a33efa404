"""This cache keeps factorisations between calls, for as long as their matrix exists and keeps its values."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

T = TypeVar("T")


class Cache(Generic[T]):
    """A cache holds the last result for each matrix, with copies of its inputs, since `_version` misses
    some changes.
    """

    def __init__(self) -> None:
        self.entries = WeakIdKeyDictionary()

    def get(self, owner: object, inputs: Sequence[Tensor], compute: Callable[[], T]) -> T:
        """Return `compute()`, or the kept result if this owner's inputs are unchanged.

        The result must not hold the owner.
        """
        known, result = self.entries.get(owner, ([], None))
        if not unchanged(known, inputs):
            result = compute()
            self.entries[owner] = [tensor.detach().clone() for tensor in inputs], result
        return result


def unchanged(copies: Sequence[Tensor], tensors: Sequence[Tensor]) -> bool:
    """Tell whether the tensors still equal their copies, with one wait for those on a device."""
    if len(copies) != len(tensors):
        return False
    flags = []
    for copy, tensor in zip(copies, tensors, strict=True):
        if (copy.device, copy.dtype, copy.shape) != (tensor.device, tensor.dtype, tensor.shape):
            return False
        if not tensor.is_cpu:
            flags.append((copy == tensor).all())
        elif not torch.equal(copy, tensor):
            return False
    return not flags or bool(torch.stack(flags).all())
