"""This module joins the processes of a `torchrun` launch."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist


def choose_device(name: str | torch.device | None) -> torch.device:
    """Return the named device, by default a GPU if there is one. Under `torchrun`, "cuda" is this rank's GPU."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"the device {str(name)!r} is not available here: try 'cpu'") from error
    return device


@contextmanager
def process_group(device: torch.device, timeout: timedelta | None = None) -> Iterator[tuple[int, int]]:
    """Yield this process's rank and the number of ranks, joining `torchrun`'s group if the caller has not."""
    joins = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized()
    if joins:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        # PyTorch for Windows has no NCCL, and gloo takes CUDA tensors too.
        backend = "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo"
        dist.init_process_group(backend, timeout=timeout)
    try:
        yield (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    finally:
        if joins:
            dist.destroy_process_group()
