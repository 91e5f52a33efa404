"""This module compiles loops for the CPU with Numba, and runs them on threads. Import it only when one is needed."""

import hashlib
import os
import sys
from collections import deque
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core import caching, event

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
"""Sums may be reordered, so that they are vectorised. NaN and infinity keep their meaning."""
LEAST_SHARE = 3e5
"""A thread is woken only for at least this many multiplications. With fewer, waking it costs more than it saves."""
PIECES = 8
"""The work is cut into this many pieces for each thread, so that one that starts late holds up no other."""
LONGEST_PIECE = 1e9
"""A piece has at most this many multiplications, since Python can be interrupted only between pieces."""
index: Any = numba.uint64
"""A loop over unsigned indices is vectorised, since none of them can count from the end."""
integer: Callable[[int], int] = numba.int64  # type: ignore[assignment]
"""A helper is compiled again for each literal number that it is given, unless that is wrapped in this."""
_compile: Any = numba.njit


def helper(function: F, **options: Any) -> F:
    """Compile a function that only kernels call. It cannot allocate, and so need not count references to its arrays."""
    return cast(F, _compile(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS | options)(function))


def inlined(function: F) -> F:
    """Compile a helper that is too short to be worth a call."""
    return helper(function, forceinline=True)


@partial(helper, fastmath={"nnan", "nsz"})
def largest_above(values: Any, floor: float) -> int:
    """Return the place of the largest value, or -1 if none exceeds the floor.

    Of two passes, the first is vectorised.
    """
    top = values.dtype.type(floor)
    for j in range(len(values)):
        top = values[j] if values[j] > top else top
    for j in range(len(values) if top > values.dtype.type(floor) else 0):
        if values[j] == top:
            return j
    return -1


class _Cache(caching.FunctionCache):
    """Numba's cache of a kernel, which holds for one version of all the helpers, and whose faults cost only time."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), _sources_digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # The disk is full, or the index is damaged and cannot be replaced.
            super().save_overload(signature, result)


@cache
def _sources_digest() -> str:
    """Return a hash of this folder's files. Numba looks only at the file of the kernel itself."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(first, last, *arguments)`, which does the items first ≤ i < last.

    The result takes `(count, cost, *arguments)`, and shares `count` items of `cost` multiplications each among as many
    threads as PyTorch may use. The machine code is kept beside the package, or else in the user's cache folder.
    """
    compiled = _compile(no_cfunc_wrapper=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # Neither is writable.
        compiled._cache = _Cache(function)

    def run(count: int, cost: float, *arguments: Any) -> None:
        worth = min(count, int(count * cost / LEAST_SHARE))
        threads, least = min(torch.get_num_threads(), worth), int(count * cost / LONGEST_PIECE)
        if threads < 2 and least < 2:
            return compiled(0, count, *arguments)
        pieces = min(max(PIECES * threads, least), worth)
        left = deque(pairwise(count * k // pieces for k in range(pieces + 1)))

        def work() -> None:
            with suppress(IndexError):
                while True:
                    compiled(*left.popleft(), *arguments)

        others: list[futures.Future[None]] = []
        with suppress(RuntimeError):  # Once the main thread has ended, no pool takes work, and this thread does it all.
            others += (_pool(os.getpid()).submit(work) for _ in range(threads - 1))
        try:
            work()
        finally:
            left.clear()  # After Ctrl-C, the other threads stop too.
        for other in others:
            if not other.cancel():
                other.result()

    return run


class _Notice(event.Listener):
    told = False

    def on_start(self, compiling: Any) -> None:
        if not self.told and compiling.data["dispatcher"].py_func.__module__.startswith("torchsfp."):
            self.told = True
            print("torchsfp is compiling a kernel for this machine, which takes some seconds once.", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _pool(process: int) -> futures.Executor:
    """Return this process's pool of threads. Each process needs its own, since threads do not survive a fork."""
    return futures.ThreadPoolExecutor(os.cpu_count(), "torchsfp")
