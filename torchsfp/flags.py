"""When Python may look at a device's flags, to skip work that no sample needs.

On the CPU looking is free. On another device it makes the host wait, so by default the work is done, and changes
nothing. A caller that can afford a wait runs its code by `with_flags`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from typing import TypeVar

import torch
from torch import Tensor

from torchsfp.runtime import capturing, has_values, readable

T = TypeVar("T")


class _Policy(Enum):
    ASSUME_SET = auto()
    READ_EACH = auto()
    NEVER_WAIT = auto()


_POLICY: ContextVar[_Policy | list[Tensor]] = ContextVar("flags", default=_Policy.ASSUME_SET)
"""A list collects the flags that were assumed to be clear."""


def checkable(x: Tensor) -> bool:
    """Tell whether the values of x can be read, if need be by waiting.

    They cannot while code is compiled, captured or traced, nor on a device during training.
    """
    return has_values(x) and (x.is_cpu or not (capturing(x) or _POLICY.get() is _Policy.NEVER_WAIT))


def may_be_any(flags: Tensor) -> bool:
    """Tell whether any flag may be set. Where looking is not allowed, the answer is yes."""
    if readable(flags):
        return bool(flags.any())
    if not checkable(flags):
        return True
    if isinstance(policy := _POLICY.get(), list):
        policy.append(flags.any())
        return False
    return policy is not _Policy.READ_EACH or bool(flags.any())


def with_flags(prepare: Callable[[], T], x: Tensor) -> T:
    """Run a function with no side effects, which then skips on the device of x what it would skip on the CPU.

    It first runs as if all flags were clear, and they are read together, in one wait. If one was set, it runs again
    and reads each.
    """
    if x.is_cpu or not checkable(x):
        return prepare()
    assumed: list[Tensor] = []
    with _following(assumed):
        result = prepare()
    if not assumed or not torch.stack(assumed).any():
        return result
    with _following(_Policy.READ_EACH):
        return prepare()


@contextmanager
def never_waiting() -> Iterator[None]:
    """Read no value from a device inside the block, so that the host can run ahead of it."""
    with _following(_Policy.NEVER_WAIT):
        yield


@contextmanager
def _following(policy: _Policy | list[Tensor]) -> Iterator[None]:
    token = _POLICY.set(policy)
    try:
        yield
    finally:
        _POLICY.reset(token)
