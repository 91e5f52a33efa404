"""The choice between a Triton kernel and its version in tensors."""

import threading
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsfp.runtime import first_line, has_values, interpreting, warn

T = TypeVar("T")
H100_SHARED_MEMORY = 227 * 1024
"""The interpreter stands in for this card."""
_FAILED: set[tuple[str, torch.device]] = set()
_HAS_TRITON = find_spec("triton") is not None
_THREAD = threading.local()


def has_kernels(x: Tensor) -> bool:
    """Tell whether Triton can run on the device of x."""
    return (x.is_cuda or (x.is_cpu and interpreting())) and _HAS_TRITON


def shared_memory(x: Tensor) -> int:
    """Return the bytes of shared memory that one program may have on the device of x."""
    if not x.is_cuda:
        return H100_SHARED_MEMORY
    card = torch.cuda.get_device_properties(x.device)
    return int(getattr(card, "shared_memory_per_block_optin", card.shared_memory_per_block))  # ROCm lacks the first.


def launches() -> int:
    """Count the kernels that this thread has run."""
    return int(getattr(_THREAD, "launches", 0))


def kernel_or(in_tensors: Callable[..., T], name: str, x: Tensor, *arguments: Any) -> T:
    """Call the function `name`, as "module.function" under `cuda`, or else its twin with the same arguments.

    A kernel that fails on a device is not tried there again, and gives one warning.
    """
    if not (has_kernels(x) and has_values(x)) or (name, x.device) in _FAILED:
        return in_tensors(x, *arguments)
    module, function = name.split(".")
    try:
        result: T = getattr(import_module(f"torchsfp._kernels.cuda.{module}"), function)(x, *arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, its assembler, the C compiler and the driver each have their own.
        _FAILED.add((name, x.device))
        warn(
            f"the Triton kernel {name} failed on {x.device}, so slower tensor code runs: {first_line(error)}",
            RuntimeWarning,
        )
        return in_tensors(x, *arguments)
    _THREAD.launches = launches() + 1
    return result
