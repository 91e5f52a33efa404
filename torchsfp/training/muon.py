"""Muon is the optimiser of the hidden convolutions."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

MOMENTUM, WEIGHT_DECAY = 0.95, 0.05
"""More momentum averages the gradients of more steps, and more decay keeps the filters smaller."""


class Muon(Optimizer):
    """This is Nesterov momentum with each matrix's update made nearly orthogonal (Jordan et al. 2024).

    `torch.optim.Muon` takes one matrix at a time in bfloat16, which doubles the time of a training step on a CPU that
    lacks that type. This takes all matrices of one shape at once, in their own precision or that of autocast.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            used = [weight for weight in group["params"] if weight.grad is not None]
            for shape in dict.fromkeys(weight.shape for weight in used):
                weights = [weight for weight in used if weight.shape == shape]
                updates = orthogonalized(torch.stack([self._direction(weight) for weight in weights]))
                decay = 1 - group["lr"] * WEIGHT_DECAY
                for weight, change in zip(weights, group["lr"] * updates.to(weights[0].dtype), strict=True):
                    weight.mul_(decay).sub_(change)

    def _direction(self, weight: Any) -> Tensor:
        state = self.state[weight]
        if "momentum" not in state:
            state["momentum"] = torch.zeros_like(weight)
        return torch.lerp(weight.grad, state["momentum"].lerp_(weight.grad, 1 - MOMENTUM), MOMENTUM)


def orthogonalized(matrices: Tensor) -> Tensor:
    """Take five Newton–Schulz steps, which bring all but the smallest singular values near 1."""
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x
