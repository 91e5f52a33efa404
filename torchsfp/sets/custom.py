"""These sets are defined by a user's functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import (
    add_scaled,
    blend,
    full_precision,
    inner,
    norm,
    per_sample,
    safe_divide,
    squared_norm,
    wide_norm,
)
from torchsfp.parts import Data, Part
from torchsfp.runtime import pull_back
from torchsfp.sets.base import ConvexSet


class UserFunction(Part):
    """This holds a function's extra arguments, so that tensors among them follow `.to()` and get gradients."""

    calls_user_code = True

    def take(self, function: Callable[..., Tensor], args: Sequence[Any]) -> None:
        if not callable(function):
            raise TypeError(f"{type(self).__name__} needs a function, but got {type(function).__name__}")
        if not isinstance(args, (tuple, list)):
            raise TypeError(f"args must be a tuple, but is {type(args).__name__}")
        self.function, self.count = function, len(args)
        for i, argument in enumerate(args):
            if isinstance(argument, Tensor):
                self.hold(f"arg{i}", argument, rank=argument.ndim)
            else:
                setattr(self, f"arg{i}", argument)

    def arguments(self) -> list[Any]:
        return [getattr(self, f"arg{i}") for i in range(self.count)]


class _UserSet(ConvexSet, UserFunction):
    def __init__(self, function: Callable[..., Tensor], args: Sequence[Any]) -> None:
        super().__init__()
        self.take(function, args)


def same_shape(result: Tensor, x: Tensor, what: str) -> Tensor:
    """Check what a user's map of x returned, and undo autocast."""
    if not isinstance(result, Tensor) or result.shape != x.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{what} must return a tensor of its input's shape {tuple(x.shape)}, but returned {found}")
    return result.to(x.dtype)


class Custom(_UserSet):
    """This is the set onto which your `projection(x, *args)` projects exactly, from (B, ...) to (B, ...).

    Args:
        projection: It always gets the whole batch, in order.
        args: A tuple of further arguments. Tensors among them follow `.to()` and get gradients.

    Raises:
        ValueError: If the projection changes the shape.

    Example:
        >>> sets.Custom(torch.relu).distance(torch.tensor([[3.0, -4.0]]))
        tensor([4.])
    """

    def __init__(self, projection: Callable[..., Tensor], args: Sequence[Any] = ()) -> None:
        super().__init__(projection, args)

    def nearest(self, x: Tensor) -> Tensor:
        return same_shape(self.function(x, *self.arguments()), x, "the projection")


class FixedPoints(_UserSet):
    """This set holds the points x with T(x, *args) = x, as in the split common fixed-point problem
    (Censor and Segal 2009).

    T must be quasi-nonexpansive, which means that it moves no point away from any fixed point. The set is then convex,
    but it is not `exact`. In the place of the projection, methods take the step

        U(x) = (1 - κ)x + κT(x)

    and `distance` is the residual ‖x - T(x)‖.

    Args:
        T: Maps (B, ...) to (B, ...). It always gets the whole batch, in order.
        args: A tuple of further arguments. Tensors among them follow `.to()` and get gradients.
        mixing: κ. The default suits every quasi-nonexpansive map. A projection, a resolvent or a proximal map may take
            1, which is faster. A k-demicontractive map, such as a k-strict pseudocontraction, needs at most (1 - k)/2.

    Raises:
        ValueError: If `mixing` is outside (0, 1], or T changes the shape.

    Example:
        >>> sets.FixedPoints(lambda x: x.flip(1)).project(torch.tensor([[1.0, 3.0]]))
        tensor([[2., 2.]])
    """

    exact = False

    def __init__(self, T: Callable[..., Tensor], args: Sequence[Any] = (), *, mixing: float = 0.5) -> None:
        super().__init__(T, args)
        if not 0 < mixing <= 1:
            raise ValueError(f"mixing must lie in (0, 1], but is {mixing}")
        self.mixing = float(mixing)

    def _mapped(self, x: Tensor) -> Tensor:
        return same_shape(self.function(x, *self.arguments()), x, "T")

    def nearest(self, x: Tensor) -> Tensor:
        return blend(x, self._mapped(x), self.mixing)

    def distance(self, x: Data) -> Tensor:
        x = self._checked(x)
        return wide_norm(x - self._mapped(x)).flatten()


@dataclass
class Cut:
    """This is the half-space {v : height + ⟨normal, v - point⟩ ≤ 0}."""

    point: Tensor
    height: Tensor
    normal: Tensor

    def nearest(self, x: Tensor) -> Tensor:
        height = self.height if x is self.point else self.height + inner(self.normal, x - self.point)
        return add_scaled(x, -safe_divide(height.relu(), squared_norm(self.normal)), self.normal)


class LevelSet(_UserSet):
    """A level set is {c(x, *args) ≤ 0} for a convex c that maps (B, ...) to (B,).

    `subgradient(x, *args)` defaults to autograd's. The set is not `exact`: `project` is one step onto the half-space
    that c's tangent cuts off, and `distance` is the lower bound max(c, 0)/‖∂c‖.

    Args:
        c: The function. It always gets the whole batch, in order.
        subgradient: Maps (B, ...) to (B, ...).
        args: A tuple of further arguments. Tensors among them follow `.to()` and get gradients.

    Raises:
        ValueError: If c does not return one value for each sample.

    Example:
        >>> disc = sets.LevelSet(lambda x: x.square().sum(1) - 1)
        >>> disc.project(torch.tensor([[2.0, 0.0]]))
        tensor([[1.2500, 0.0000]])
    """

    exact = False

    def __init__(
        self, c: Callable[..., Tensor], subgradient: Callable[..., Tensor] | None = None, args: Sequence[Any] = ()
    ) -> None:
        super().__init__(c, args)
        self.subgradient = subgradient

    def relax(self, x: Tensor) -> Cut:
        arguments = self.arguments()
        if self.subgradient is None:
            height, normal = pull_back(lambda v: self.function(v, *arguments), x)
        else:
            height, normal = self.function(x, *arguments), self.subgradient(x, *arguments)
        if height.numel() != x.shape[0]:
            raise ValueError(f"c must return one value a sample, ({x.shape[0]},), but returned {tuple(height.shape)}")
        height = per_sample(full_precision(height).to(x.real.dtype), x)
        return Cut(x, height, same_shape(normal, x, "the subgradient"))

    def nearest(self, x: Tensor) -> Tensor:
        return self.relax(x).nearest(x)

    def distance(self, x: Data) -> Tensor:
        cut = self.relax(self._checked(x))
        # A positive value with no slope means that the set is empty: far away, but not an overflow.
        slope = norm(cut.normal).clamp(min=torch.finfo(cut.height.dtype).tiny ** 0.25)
        return (cut.height.relu() / slope).flatten()
