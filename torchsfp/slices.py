"""A backward pass that reads values, under `vmap`: PyTorch then calls it for one gradient of the stack at a time."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.internals import in_func_transform, is_vectorized

_THREAD = threading.local()
_LIBRARY = torch.library.Library("torchsfp", "FRAGMENT")
# An operator with no rule for batches is run in a loop, if it takes and returns single tensors.
_LIBRARY.define("each_slice(Tensor gradient) -> Tensor")
_LIBRARY.impl("each_slice", lambda gradient: _THREAD.packed(gradient), "CompositeExplicitAutograd")


def each_slice(function: Callable[[Tensor], list[Tensor]], gradient: Tensor) -> list[Tensor]:
    """Return `function(gradient)`, also if the gradient stands for a stack. The results have no graph."""
    if not (is_vectorized(gradient) or in_func_transform()):
        return function(gradient)
    found: list[Tensor] = []

    def packed(one: Tensor) -> Tensor:
        found[:] = function(one)
        return torch.cat([t.flatten() for t in found])

    _THREAD.packed = packed
    with torch.no_grad():
        pieces = torch.ops.torchsfp.each_slice(gradient).split([t.numel() for t in found])
    del _THREAD.packed
    return [
        (piece if t.is_complex() or not piece.is_complex() else piece.real).reshape(t.shape)
        for piece, t in zip(pieces, found, strict=True)
    ]
