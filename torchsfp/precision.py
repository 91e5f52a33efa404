"""Full precision for the products of a solve, whatever the user's script has chosen for its network."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchsfp.runtime import no_autocast, transformed

SETTINGS = (
    ("generic", "all"),
    *((backend, kind) for kind in ("all", "matmul", "conv", "rnn") for backend in ("cuda", "mkldnn")),
)
"""Each inherits from those before it, unless it was set itself."""
MATMUL = (("cuda", "matmul"), ("mkldnn", "matmul"))
_SOLVING = ContextVar("solving", default=False)


@contextmanager
def full_precision_products(*inputs: object) -> Iterator[None]:
    """No autocast, TF32 or bfloat16 inside the block, on the devices of these tensors.

    PyTorch has two interfaces, and raises where they disagree, so both are set and both are put back.
    """
    get, put = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
    with ExitStack() as stack:
        for x in {t.device.type: t for t in (torch.empty(0), *inputs) if isinstance(t, Tensor)}.values():
            stack.enter_context(no_autocast(x))
        before = [get(*setting) for setting in MATMUL]
        for setting in SETTINGS:
            if (chosen := get(*setting)) != "ieee":
                stack.callback(put, *setting, chosen)
                put(*setting, "ieee")
        if (older := torch.get_float32_matmul_precision()) != "highest":
            for setting, chosen in zip(MATMUL, before, strict=True):  # The older interface writes to these too.
                stack.callback(put, *setting, chosen)
            stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield


@contextmanager
def solving(*inputs: object) -> Iterator[None]:
    """A run to a tolerance: in full precision, and free to do on the host what the device cannot."""
    token = _SOLVING.set(True)
    try:
        with full_precision_products(*inputs):
            yield
    finally:
        _SOLVING.reset(token)


def is_solving() -> bool:
    return not transformed() and _SOLVING.get()
