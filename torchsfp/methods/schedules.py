"""A schedule is a parameter that is a number, or a function of the iteration n = 1, 2, …."""

from collections.abc import Callable
from dataclasses import dataclass

Schedule = float | Callable[[int], float]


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

    def __call__(self, n: int) -> float:
        return self.offset + self.scale / (n + self.shift) ** self.power


def value_at(schedule: Schedule, n: int) -> float:
    return schedule(n) if callable(schedule) else schedule
