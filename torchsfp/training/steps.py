"""This module has one step of training: the loss, the optimisers and their rates."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from torchsfp import capture
from torchsfp.flags import never_waiting
from torchsfp.imaging import Restorer
from torchsfp.internals import cpu_has_bfloat16
from torchsfp.operators.blur import power_of
from torchsfp.parts import known
from torchsfp.training.degradations import Batch
from torchsfp.training.muon import Muon
from torchsfp.training.settings import Settings

Loss = Callable[[Tensor, Tensor], Tensor]
LOSS_FLOOR = 3e-5
"""This is added to the squared error, so that patches already at 45 dB stop drawing effort."""
OWN_PACE = 5.0
"""The method's own numbers learn this many times as fast as a user's denoiser."""


def log_error(found: Tensor, truth: Tensor) -> Tensor:
    """Return the mean of the patches' squared errors in dB."""
    return 10 * (power_of(found - truth).mean((1, 2, 3)) + LOSS_FLOOR).log10().mean()


def optimizers_for(model: Restorer, operators: Iterable[Tensor], settings: Settings) -> list[Optimizer]:
    """Use Muon for the U-Nets' hidden convolutions, which it trains in far fewer steps than Adam, and Adam for the
    rest.
    """
    named = dict(model.named_parameters())
    adam = partial(
        torch.optim.Adam, betas=(0.9, 0.99), capturable=capture.recorder_for(next(model.parameters())) is not None
    )
    schedule = [named.pop(name) for name in list(named) if not name.startswith("denoiser.")]
    # The entries of a matrix with rows of unit length are about 1/√columns.
    sampling = [{"params": [w], "pace": 0.5 / (1, *w.shape)[-1] ** 0.5} for w in operators]
    if settings.denoiser is not None:
        groups = [{"params": list(named.values()), "pace": 1.0}, {"params": schedule, "pace": OWN_PACE}]
        return [adam(groups + sampling)]
    ends = [named.pop(name) for name in list(named) if name.endswith(("head.weight", "tail.weight", "thresholds"))]
    groups = [{"params": ends, "pace": 0.2}, {"params": schedule, "pace": 0.7}]
    return [Muon([{"params": list(named.values()), "pace": 1.0}]), adam(groups + sampling)]


def set_learning_rates(optimizers: list[Optimizer], step: int, settings: Settings, device: torch.device) -> None:
    """Set the rates, which rise for a hundredth of the run and then fall to 0. A CUDA graph needs them in tensors."""
    warm_up = min(1.0, step / max(1.0, 0.01 * settings.steps))
    rate = settings.learning_rate * warm_up * (1 - (step - 1) / settings.steps)
    in_tensors = any(optimizer.defaults.get("capturable") for optimizer in optimizers)
    for group in (group for optimizer in optimizers for group in optimizer.param_groups):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(group["pace"] * rate)
        else:
            group["lr"] = torch.full((), group["pace"] * rate, device=device) if in_tensors else group["pace"] * rate


def take_step(
    network: nn.Module, optimizers: list[Optimizer], settings: Settings, loss: Loss, batch: Batch
) -> float | Tensor:
    """Return the loss, or NaN if the gradient is not finite, which all ranks agree on.

    On the CPU such a step changes nothing. A device is never waited for, so there its gradient counts as 0, and the
    loss stays a tensor.
    """
    device = batch.y.device
    mixed = partial(torch.autocast, device.type, torch.bfloat16, settings.mixed_precision and _has_bfloat16(device))
    with mixed(), never_waiting():
        x = batch.restored(network)
    value = loss(*batch.compared(x))
    _check(value)
    weights = [weight for optimizer in optimizers for group in optimizer.param_groups for weight in group["params"]]
    for optimizer in optimizers:
        optimizer.zero_grad()
    value.backward()
    if isinstance(network, nn.parallel.DistributedDataParallel):  # It averages its own gradients, not the operator's.
        for weight in batch.operator.parameters():
            if weight.grad is not None:
                dist.all_reduce(weight.grad.div_(dist.get_world_size()))
    broken = ~nn.utils.clip_grad_norm_(weights, 1.0).isfinite()
    if not broken.is_cpu:
        for gradient in known(weight.grad for weight in weights):
            gradient.masked_fill_(broken, 0.0)
    elif broken:
        return math.nan
    for optimizer in optimizers:
        with mixed():
            optimizer.step()
    return float(value.detach()) if broken.is_cpu else value.detach().float().reshape(()).masked_fill(broken, math.nan)


def _check(value: object) -> None:
    if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
        got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"loss(found, truth) must return one real number as a tensor, but returned {got}: end it with .abs().mean()"
        )
    if not value.requires_grad:
        raise ValueError("loss(found, truth) has no gradient: compute it with torch, and do not detach `found`")


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()
