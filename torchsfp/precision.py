"""A solve multiplies in full precision, whatever rounding the user's script has allowed for its network.

PyTorch's settings for TF32 and bfloat16 belong to the whole process. So the first solve to begin switches that rounding
off, and the last one to end, in whichever thread, puts the settings back.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchsfp.runtime import has_float64, no_autocast, transformed

_backends: Any = torch.backends
_MATMUL = (_backends.cuda.matmul, _backends.mkldnn.matmul)
# In torch 2.9, importing the module `cudnn.rnn` hides the setting of that name, which its class still has.
_CUDNN = (_backends.cudnn.conv, getattr(type(_backends.cudnn), "rnn", _backends.cudnn.rnn))
_LEVELS = (_backends, _backends.cudnn, *_MATMUL, *_CUDNN, _backends.mkldnn.conv, _backends.mkldnn.rnn)
"""Each of these has an `fp32_precision`, which it inherits from the first two unless it was set itself."""
_SOLVING = ContextVar("solving", default=False)


class _Override:
    """This counts the blocks that need full precision, over all threads, and holds the steps that undo it."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def enter(self, convolutions: bool) -> None:
        with self.lock:
            self.users += 1
            if convolutions or any(level.fp32_precision not in ("ieee", "none") for level in _MATMUL):
                self._switch_rounding_off()

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()

    def _switch_rounding_off(self) -> None:
        """Change PyTorch's newer settings and its older ones, whose getters raise where the two disagree."""
        before = {level: level.fp32_precision for level in (*_MATMUL, *_CUDNN)}

        def restore_later(*levels: Any) -> None:  # The older interface writes to these too.
            for level in levels:
                self.undo.callback(setattr, level, "fp32_precision", before[level])

        if _backends.cudnn.fp32_precision == _backends.fp32_precision:
            # This level inherits, but a user's `cudnn.flags` would leave it set to "ieee".
            self.undo.callback(setattr, _backends.cudnn, "fp32_precision", "none")
        for level in _LEVELS:
            if (chosen := level.fp32_precision) != "ieee":
                self.undo.callback(setattr, level, "fp32_precision", chosen)
                level.fp32_precision = "ieee"
        if (older := torch.get_float32_matmul_precision()) != "highest":
            restore_later(*_MATMUL)
            self.undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        try:
            allowed = _backends.cudnn.allow_tf32
        except RuntimeError:  # It disagrees with "ieee".
            allowed = True
        if allowed:
            restore_later(*_CUDNN)
            self.undo.callback(setattr, _backends.cudnn, "allow_tf32", True)
            _backends.cudnn.allow_tf32 = False


_OVERRIDE = _Override()


@contextmanager
def full_precision_products(*inputs: object, convolutions: bool = True) -> Iterator[None]:
    """Switch off TF32 and bfloat16 inside the block, and autocast on the devices of these tensors.

    cuDNN rounds by default, and that default cannot be put back exactly. So a block with no `convolutions` leaves the
    settings untouched, unless they round matrix products too.
    """
    with ExitStack() as stack:
        for x in {t.device.type: t for t in (torch.empty(0), *inputs) if isinstance(t, Tensor)}.values():
            stack.enter_context(no_autocast(x))
        stack.callback(_OVERRIDE.leave)
        _OVERRIDE.enter(convolutions)
        yield


@contextmanager
def solving(*inputs: object, user_code: bool) -> Iterator[None]:
    """Mark a run to a tolerance, which has full precision, and may do on the host what the device cannot.

    Only `user_code` can bring a convolution into it, since the package's own blurs use FFTs.
    """
    token = _SOLVING.set(True)
    try:
        with full_precision_products(*inputs, convolutions=user_code):
            yield
    finally:
        _SOLVING.reset(token)


def is_solving() -> bool:
    return not transformed() and _SOLVING.get()


def beyond_tf32(x: Tensor) -> Tensor:
    """Return x in double precision, whose products nothing rounds. A device without float64 has no TF32 either.

    Unlike `full_precision_products`, this survives `torch.export` and `torch.compile`, and covers the backward pass.
    """
    return x.to(torch.promote_types(x.dtype, torch.float64)) if has_float64(x) else x
