"""A schedule is a parameter that is a number, or a function of the iteration n = 1, 2, …."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsfp.linalg import Scalar

Count = int | Tensor
"""n is an integer in an eager run. In a compiled or captured one it is a real tensor with no dimensions."""
Schedule = float | Callable[[Any], Any]


@dataclass(frozen=True)
class Decay:
    """This is the schedule offset + scale / (n + shift)^power. Unlike a lambda, it can be pickled.

    Example:
        >>> [methods.Decay(power=2)(n) for n in (1, 2)]
        [1.0, 0.25]
    """

    scale: float = 1.0
    power: float = 1.0
    shift: float = 0.0
    offset: float = 0.0

    def __call__(self, n: Any) -> Any:
        return self.offset + self.scale / (n + self.shift) ** self.power


def value_at(schedule: Schedule, n: Count) -> Scalar:
    return schedule(n) if callable(schedule) else schedule
