"""When Python may look at a device's flags, to skip work that no sample needs.

On the CPU looking is free. On another device it makes the host wait, so by default the work is done, and changes
nothing. A caller that can afford a wait runs its code by `with_flags`, and one that is about to wait anyway in
`reading_flags`.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsfp.runtime import capturing, has_values, readable, transformed

T = TypeVar("T")


class _Policy:
    """The default on a device: every flag may be set, and a value is read only to check an input."""

    waits = True

    def may_be_any(self, flags: Tensor) -> bool:
        return True

    def reused(self, compute: Callable[[], T]) -> T:
        return compute()


class _NeverWaiting(_Policy):
    waits = False


class _Waiting(_Policy):
    def may_be_any(self, flags: Tensor) -> bool:
        return bool(flags.any())


class _Assuming(_Policy):
    """The first pass, which takes every flag to be clear, and notes it."""

    def __init__(self) -> None:
        self.flags: list[Tensor] = []
        self.results: list[tuple[int, Any]] = []
        """Each stands with the number of flags that were assumed before it."""

    def may_be_any(self, flags: Tensor) -> bool:
        self.flags.append(flags.any())
        return False

    def reused(self, compute: Callable[[], T]) -> T:
        self.results.append((len(self.flags), result := compute()))
        return result


class _Reading(_Policy):
    """The second pass. Up to the flag that was set, it repeats the first. After that it reads each."""

    def __init__(self, first: _Assuming, clear: int) -> None:
        self.answers = deque([False] * clear + [True])
        self.results = deque(result for assumed, result in first.results if assumed <= clear)

    def may_be_any(self, flags: Tensor) -> bool:
        return self.answers.popleft() if self.answers else bool(flags.any())

    def reused(self, compute: Callable[[], T]) -> T:
        return self.results.popleft() if self.results else compute()


_POLICY = ContextVar("flags", default=_Policy())  # noqa: B039 (it has no state)


def checkable(x: Tensor) -> bool:
    """Tell whether the values of x can be read, if need be by waiting.

    They cannot while code is compiled, captured or traced, nor on a device in `never_waiting`.
    """
    return has_values(x) and (x.is_cpu or (_POLICY.get().waits and not capturing(x)))


def may_be_any(flags: Tensor) -> bool:
    """Tell whether any flag may be set. Where looking is not allowed, the answer is yes."""
    if readable(flags):
        return bool(flags.any())
    return not checkable(flags) or _POLICY.get().may_be_any(flags)


def reused(compute: Callable[[], T]) -> T:
    """Return `compute()`, which asks about no flag, and which `with_flags` then need not repeat in its second pass."""
    return compute() if transformed() else _POLICY.get().reused(compute)


def with_flags(prepare: Callable[[], T], x: Tensor) -> T:
    """Run a function with no side effects, which then skips on the device of x what it would skip on the CPU.

    It first runs as if all flags were clear, and they are read together, in one wait. If one was set, it runs again
    and reads each.
    """
    if x.is_cpu or not checkable(x):
        return prepare()
    with _following(first := _Assuming()):
        result = prepare()
    if not first.flags or True not in (found := torch.stack(first.flags).tolist()):
        return result
    with _following(_Reading(first, found.index(True))):
        return prepare()


@contextmanager
def reading_flags() -> Iterator[None]:
    """Read each flag inside the block. Where the host is the slower side, a wait costs no more than a launch."""
    with _following(_Waiting()):
        yield


@contextmanager
def never_waiting() -> Iterator[None]:
    """Read no value from a device inside the block, so that the host can run ahead of it."""
    with _following(_NeverWaiting()):
        yield


@contextmanager
def _following(policy: _Policy) -> Iterator[None]:
    token = _POLICY.set(policy)
    try:
        yield
    finally:
        _POLICY.reset(token)
