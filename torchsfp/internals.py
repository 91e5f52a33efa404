"""This module makes every call to a private function of PyTorch, and has a public fallback for each.

The private functions are faster or more direct, but a release of PyTorch may remove them. Each is looked up once, here.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any

import torch
from torch import Tensor


def _private(path: str, fallback: Any) -> Any:
    """Return `torch.<path>`, or the fallback if this PyTorch has no such name."""
    try:
        return reduce(getattr, path.split("."), torch)
    except AttributeError:
        return fallback


class _WithoutSetupContext(torch.autograd.Function):
    """`torch.func` refuses a function without `setup_context`, as its manual says."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _refuses_plain_functions() -> bool:
    try:
        _WithoutSetupContext.apply()
    except RuntimeError:
        return True
    return False


def _linear(x: Tensor, matrix: Tensor, *_: object) -> Tensor:
    return torch.nn.functional.linear(x, matrix)


in_func_transform: Callable[[], bool] = _private("_C._are_functorch_transforms_active", _refuses_plain_functions)
"""This tells whether the code runs inside `vmap`, `grad` or another transform of `torch.func`."""
is_vectorized: Callable[[Tensor], bool] = _private("_C._functorch.is_legacy_batchedtensor", lambda _: True)
"""This tells whether a gradient may stand for a whole stack of them, as under `jacobian(..., vectorize=True)`."""
below_autograd: Callable[[], AbstractContextManager[object]] = _private(
    "_C._AutoDispatchBelowAutograd", torch.inference_mode
)
"""In this context, an operator skips its own rule for autograd."""
_fused_linear = _private("ops.mkldnn._linear_pointwise", _linear)
_has_avx512_bf16: Callable[[], bool] = _private("cpu._is_avx512_bf16_supported", lambda: False)


def onednn_linear(x: Tensor, matrix: Tensor) -> Tensor:
    """Return x @ matrix.T by oneDNN, for float32 on the CPU, with no gradient."""
    return _fused_linear(x, matrix, None, "none", [], "")


def cpu_has_bfloat16() -> bool:
    """Tell whether the processor has instructions for bfloat16. The public way to ask is newer than torch 2.9."""
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return bool(_has_avx512_bf16())


def exporting() -> bool:
    """Tell whether `torch.export` is tracing. Under the compiler of torch 2.11, the public function always says so."""
    return bool(getattr(torch.compiler, "_is_exporting_flag", torch.compiler.is_exporting()))


def is_compiler_error(error: Exception) -> bool:
    """Tell whether `torch.compile` raised this, and not the code that it runs. Its classes of errors are private."""
    return type(error).__module__.startswith(("torch._dynamo", "torch._inductor"))


def is_fake(x: Tensor) -> bool:
    """Tell whether x is one of the tensors without values that PyTorch traces with. Their class is private."""
    return type(x) is not Tensor and any(kind.__name__ == "FakeTensor" for kind in type(x).__mro__)
