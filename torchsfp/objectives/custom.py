"""This module has an objective that is defined by a user's functions."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor
from torchsfp.objectives.base import Objective
from torchsfp.sets.custom import UserFunction, same_shape


class Custom(Objective, UserFunction):
    """This is your own convex g, through its proximal map. Both functions always get the whole batch.

    Args:
        value: `value(v, *args)` is g(v), of shape (B,).
        prox: `prox(v, step, *args)` minimises step·g(z) + ½‖z - v‖² over z. The step is one number for each sample,
            shaped to broadcast against v.
        transform: As in `L1`.
        args: Further arguments. Tensors among them follow `.to()`.

    Raises:
        ValueError: If a function returns the wrong shape.
    """

    def __init__(
        self,
        value: Callable[..., Tensor],
        prox: Callable[..., Tensor],
        *,
        transform: Any = None,
        args: Sequence[Any] = (),
    ) -> None:
        super().__init__(transform)
        if not callable(prox):
            raise TypeError(f"Custom needs a proximal map, but got {type(prox).__name__}")
        self.take(value, args)
        self.proximal_map = prox

    def of(self, v: Tensor) -> Tensor:
        found = self.function(v, *self.arguments())
        if not isinstance(found, Tensor) or found.numel() != len(v):
            raise ValueError(
                f"value must return one number a sample, ({len(v)},), but returned {getattr(found, 'shape', found)}"
            )
        return found.flatten().to(v.real.dtype)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return same_shape(self.proximal_map(v, as_tensor(1 / stiffness, v), *self.arguments()), v, "prox")
