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

    def get(self, owner: Tensor, inputs: Sequence[Tensor], compute: Callable[[], T]) -> T:
        """Return `compute()`, or the kept result if this owner's inputs are unchanged.

        The result must not hold the owner.
        """
        known, result = self.entries.get(owner, ([], None))
        if not unchanged(known, inputs):
            result = compute()
            self.entries[owner] = [tensor.detach().clone() for tensor in inputs], result
        return result


def unchanged(copies: Sequence[Tensor], tensors: Sequence[Tensor]) -> bool:
    return len(copies) == len(tensors) and all(
        a.device == b.device and a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(copies, tensors, strict=True)
    )
