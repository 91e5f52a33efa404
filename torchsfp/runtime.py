"""These functions tell what the current PyTorch execution mode allows: reading values, autocast and
nested derivatives.
"""

import inspect
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchsfp.internals import in_func_transform, is_fake

P = ParamSpec("P")
R = TypeVar("R")
USUAL_MEMORY, CHUNKS_IN_MEMORY = 2**35, 128
"""A device that does not tell is taken to have these bytes. A chunk takes one part in this many."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("torchsfp.", "torch.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def transformed() -> bool:
    """Tell whether the code runs under `torch.compile`, `torch.export` or `torch.func`."""
    return torch.compiler.is_compiling() or in_func_transform()


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Keep a function out of `torch.compile`, without the seconds that importing the compiler takes."""

    disabled = cache(lambda: torch.compiler.disable(function))

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        chosen: Callable[P, R] = function
        if "torch._dynamo" in sys.modules:
            chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else disabled()
        return chosen(*args, **kwargs)

    return call


def readable(x: Tensor) -> bool:
    """Tell whether Python can branch on the values of x for free: a real CPU tensor in eager mode."""
    return not transformed() and x.is_cpu and type(x) in (Tensor, torch.nn.Parameter)


def numpy_can_view(x: object) -> bool:
    """Tell whether it is a readable tensor that NumPy can view.

    A NumPy call on a small one takes a third of the time.
    """
    return isinstance(x, Tensor) and readable(x) and x.dtype in (torch.float32, torch.float64)


def interpreting() -> bool:
    """Tell whether CPU tensors are to take a GPU's plans, with its kernels in Triton's interpreter. It is for tests."""
    return os.environ.get("TORCHSFP_INTERPRET") == "1"


def on_accelerator(x: Tensor) -> bool:
    """Tell whether x takes the plans for a GPU, on which launches are dear and arithmetic is cheap."""
    return not x.is_cpu or interpreting()


def entries_at_once(x: Tensor, on_cpu: int) -> int:
    """Return the size of one chunk of a large computation: `on_cpu`, which suits a cache, or one that suits the device.

    There it is the float64 entries in a share of the memory, since some twenty such arrays may exist together.
    """
    if x.is_cpu:
        return on_cpu
    memory = torch.cuda.get_device_properties(x.device).total_memory if x.is_cuda else USUAL_MEMORY
    return max(on_cpu, int(memory) // (8 * CHUNKS_IN_MEMORY))


def has_values(x: Tensor) -> bool:
    """Tell whether x is a real tensor in eager mode, and no stand-in that a transform traces with."""
    return not (transformed() or x.is_meta or is_fake(x))


def capturing(x: Tensor) -> bool:
    """Tell whether operations on x are being recorded in a CUDA graph."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def has_float64(x: Tensor) -> bool:
    """Tell whether the device of x has it, as Apple's does not."""
    if x.is_cpu or x.is_cuda or x.is_meta:
        return True
    try:
        x.new_empty(0, dtype=torch.float64)  # It takes no memory, so a full device does not fail.
    except (TypeError, RuntimeError):
        return False
    return True


def default_device(device: str | torch.device) -> AbstractContextManager[object]:
    """Make new tensors on this device inside the block. If it is the default already, that slows no operation."""
    return nullcontext() if torch.get_default_device() == torch.device(device) else torch.device(device)


def tracked(*values: object) -> bool:
    """Tell whether a derivative may be asked of a result computed from these values."""
    if torch.is_grad_enabled():
        for value in values:
            if isinstance(value, Tensor) and value.requires_grad:
                return True
    return transformed()


def autocasting(x: Tensor) -> bool:
    return not x.is_meta and torch.is_autocast_enabled(x.device.type)


def no_autocast(x: Tensor) -> AbstractContextManager[object]:
    """Keep the products and factorisations inside the block in the precision of their inputs."""
    return torch.autocast(x.device.type, enabled=False) if autocasting(x) else nullcontext()


def pull_back(
    function: Callable[[Tensor], Tensor], x: Tensor, cotangent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return function(x) and its vector-Jacobian product, both differentiable. The cotangent defaults to ones.

    `torch.func` serves compile, `vmap` and inference mode but refuses to run under gradient checkpointing,
    so eager mode uses `autograd.grad`.
    """
    if transformed() or torch.is_inference_mode_enabled():
        # In inference mode, torch 2.9's product is 0.
        with nullcontext() if transformed() else torch.inference_mode(False):
            value, pull = torch.func.vjp(function, x)[:2]
            return value, pull(torch.ones_like(value) if cotangent is None else cotangent)[0]
    wanted = torch.is_grad_enabled()
    # The hooks hide this inner graph from an enclosing checkpoint, which would replay its segment to unpack it.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        if wanted and not tracked(x, cotangent):
            wanted = function(x).requires_grad  # Only the function's own parameters could need a graph.
        point = x.view_as(x) if wanted and x.requires_grad else x.detach().clone().requires_grad_()
        value = function(point)
        if not value.requires_grad:
            raise ValueError("autograd cannot differentiate the function: pass its subgradient= or adjoint= yourself")
        seed = torch.ones_like(value) if cotangent is None else cotangent
        (gradient,) = torch.autograd.grad(value, point, seed, create_graph=wanted)
    return (value if wanted else value.detach()), gradient


def last_derivative(derivative: Tensor, name: str, *inputs: Tensor) -> Tensor:
    """Return a first derivative that raises if it is differentiated by `inputs`, on which it depends in ways not
    recorded.
    """
    return _Final.apply(derivative, name, *inputs) if tracked(derivative, *inputs) else derivative


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, derivative: Tensor, name: str, *inputs: Tensor) -> Tensor:
        ctx.owner = name
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError(f"{ctx.owner} has no second derivative: detach its gradient, or unroll a method instead")


def differentiable_once(result: Tensor, name: str, *inputs: Tensor) -> Tensor:
    """Return a result of which only the first derivative by `inputs` is right, so that asking for the second raises."""
    return _Once.apply(result, name, *inputs) if tracked(*inputs) and not transformed() else result


class _Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, name: str, *inputs: Tensor) -> Tensor:
        ctx.owner = name
        ctx.save_for_backward(*inputs)
        return result.clone()

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Tensor) -> Tensor:
        return tangent

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return last_derivative(grad, ctx.owner, *ctx.saved_tensors), *[None] * (len(ctx.needs_input_grad) - 1)
