"""Copies between the host and a device that do not make the host wait."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchsfp.runtime import capturing, has_values, readable, tracked

LARGEST_KEPT, KEPT = 2**16, 256
"""Constants of up to so many entries are kept on their device, and at most so many of them."""
_CAPTURED: dict[int, Tensor] = {}
"""A CUDA graph reads these constants by their address, so they are never freed."""


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor to a device, through pinned memory and without waiting if that is a CUDA device.

    Others, such as MPS, may read the source after it has been freed, so there the copy blocks.
    """
    if device.type == "cuda" and tensor.is_cpu and not tracked(tensor):
        return tensor.contiguous().pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def beside(constant: Tensor, x: Tensor) -> Tensor:
    """Return a constant, which nobody may write to, on the device of x.

    A small one is found again by its values, so only the first call copies it, even if it was built anew.
    """
    if constant.device == x.device:
        return constant
    if not (readable(constant) and has_values(x)) or tracked(constant) or not 0 < constant.numel() <= LARGEST_KEPT:
        return constant.to(x.device)
    content = constant.detach().resolve_conj().resolve_neg().reshape(-1).clone(memory_format=torch.contiguous_format)
    found = _kept(content.view(torch.uint8).numpy().tobytes(), constant.dtype, constant.shape, x.device)
    return _CAPTURED.setdefault(id(found), found) if capturing(x) else found


@lru_cache(KEPT)
def _kept(content: bytes, dtype: torch.dtype, shape: torch.Size, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # A later call may need it in a graph of autograd's.
        return torch.frombuffer(bytearray(content), dtype=dtype).reshape(shape).to(device)


class Download:
    """A small tensor on its way to the host. The device goes on with the work that is queued after it."""

    def __init__(self, tensor: Tensor) -> None:
        self.arrived: Any = None
        if tensor.is_cuda:
            self.copy = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True)
            self.copy.copy_(tensor, non_blocking=True)
            self.arrived = torch.cuda.current_stream(tensor.device).record_event()
        else:
            self.copy = tensor.clone()

    def values(self) -> Any:
        """Return the values as Python numbers. It waits for the copy, but for nothing that was queued later."""
        if self.arrived is not None:
            self.arrived.synchronize()
        return self.copy.tolist()
