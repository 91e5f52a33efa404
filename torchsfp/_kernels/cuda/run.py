"""The launch of a kernel: on a GPU, or for CPU tensors in Triton's interpreter."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
import triton
from torch import Tensor

OPTIONS = {"num_stages": 1, "maxnreg": 255}
"""More stages would copy a matrix in shared memory. With no stated limit, the assembler spills registers early."""
_INTERPRETER = threading.Lock()


def run(kernel: Any, programs: int, x: Tensor, *arguments: Any, warps: int = 4, **constants: Any) -> None:
    """Launch so many programs, on the device of the first argument x."""
    if x.is_cuda:
        with torch.cuda.device(x.device):
            kernel[(programs,)](x, *arguments, **constants, num_warps=warps, **OPTIONS)
        return
    with _interpreter() as interpreted, np.errstate(all="ignore"):
        interpreted(kernel.fn)[(programs,)](x, *arguments, **constants)


def tile(count: int, on_gpu: int, x: Tensor, most: int = 1024) -> int:
    """Return how many of `count` items one program takes: more in the interpreter, which pays for each program."""
    return on_gpu if x.is_cuda else max(on_gpu, min(triton.next_power_of_2(count), most))


@contextmanager
def _interpreter() -> Iterator[Any]:
    """Interpret the functions that a kernel calls too, which Triton does only if it was told so before its import."""
    from triton.runtime import interpreter

    def call(function: Any, *arguments: Any, **options: Any) -> Any:
        patched = interpreter._patch_lang(function.fn) if function.fn.__module__.startswith("triton.") else None
        try:
            return interpreter.InterpretedFunction(function.fn).rewrite()(*arguments, **options)
        finally:
            if patched is not None:
                patched.restore()

    with _INTERPRETER, patch.object(triton.JITFunction, "__call__", call):
        yield interpreter.InterpretedFunction
