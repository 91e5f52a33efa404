"""What lets a test that was written for the CPU run on another device, under `pytest --device`."""

import sys

import torch
from torch.overrides import TorchFunctionMode


def _called_by_the_package():
    frame = sys._getframe(2)
    while frame.f_globals["__name__"].startswith(("torch.", "numpy.")):
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("torchsfp.")


class _ToNumpy(TorchFunctionMode):
    """A test may hand any tensor to NumPy. The package may not."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.numpy, torch.Tensor.__array__) and not _called_by_the_package():
            args = (args[0].cpu(), *args[1:])
        return function(*args, **(kwargs or {}))


def run_tests_on(name):
    """Make tensors there by default, for the rest of the process."""
    if name == "standin":
        import devices.stand_in  # noqa: F401

        torch.autograd.set_multithreading_enabled(False)
    torch.set_default_device(torch.empty(0, device=name).device)
    _ToNumpy().__enter__()
