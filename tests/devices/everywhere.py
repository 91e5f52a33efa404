"""What lets a test that was written for the CPU run on another device, under `pytest --device`."""

import sys
from functools import partial, wraps

import torch

from torchsfp import collection
from torchsfp.imaging import Restorer
from torchsfp.io import Picture

LOADERS = [
    (torch, "from_numpy"),
    (Picture, "tensor"),
    (Restorer, "pretrained"),
    (Restorer, "load"),
    (collection, "load"),
]
DRAWS = ("rand", "randn", "randint", "randperm", "rand_like", "randn_like", "poisson")


def _called_by_the_package():
    frame = sys._getframe(2)
    while frame.f_globals["__name__"].startswith(("torch.", "numpy.", "devices.everywhere")):
        frame = frame.f_back
    return frame.f_globals["__name__"].startswith("torchsfp.")


def _from_the_host(method):
    """A test may hand any tensor to NumPy. The package may not."""

    def call(tensor, *args, **kwargs):
        if tensor.is_cpu or _called_by_the_package():
            return method(tensor, *args, **kwargs)
        return tensor.cpu().numpy(**kwargs)

    return call


def _moving(function, device):
    """What a test loads goes to the device, where the package itself would leave it on the CPU."""

    @wraps(function)
    def call(*args, **kwargs):
        found = function(*args, **kwargs)
        return found if _called_by_the_package() else found.to(device)

    return call


def _drawn_on_the_host(draw):
    """A test gets the numbers that it gets on the CPU, from the same generator."""

    @wraps(draw)
    def call(*args, **kwargs):
        like = args[0].device if args and isinstance(args[0], torch.Tensor) else torch.get_default_device()
        device, learns = kwargs.pop("device", None) or like, kwargs.pop("requires_grad", False)
        with torch.device("cpu"):
            found = draw(*(item.cpu() if isinstance(item, torch.Tensor) else item for item in args), **kwargs)
        return found.to(device).requires_grad_(learns)

    return call


def run_tests_on(name):
    """Make tensors there by default, for the rest of the process."""
    if name == "standin":
        import devices.stand_in  # noqa: F401

        torch.autograd.set_multithreading_enabled(False)
        torch.__future__.set_overwrite_module_params_on_conversion(True)  # Its tensors cannot take new `data`.
    device = torch.empty(0, device=name).device
    for owner, loader in LOADERS:
        setattr(owner, loader, _moving(getattr(owner, loader), device))
    torch.testing.assert_close = partial(torch.testing.assert_close, check_device=False)
    torch.autograd.gradcheck = partial(torch.autograd.gradcheck, nondet_tol=1e-9)  # Atomic sums vary in their order.
    torch.set_default_device(device)
    kind = type(torch.empty(0))
    kind.numpy = _from_the_host(kind.numpy)
    for draw in DRAWS:  # Only now, since the default device knows these functions by their identity.
        setattr(torch, draw, _drawn_on_the_host(getattr(torch, draw)))
