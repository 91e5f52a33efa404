"""This module lists the shipped models, and the architectures that they had in earlier releases.

A user's own `state_dict` of one of those loads into today's model, which then becomes that earlier one.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.imaging.models.migrations import migrated
from torchsfp.methods.description import describe
from torchsfp.methods.presets import preset

NAMES = ("photos", "sensing", "mri")
PARTS = ("denoiser", "method", "schedule", "iterations", "learnable", "has_own_method", "whiten", "settings")


def shipped_file(name: str) -> Path:
    if name not in NAMES:
        raise ValueError(f"there is no pretrained model {name!r}: the models are {', '.join(NAMES)}")
    return Path(__file__).with_name(f"{name}.safetensors")


def earlier_configs(name: str) -> list[dict[str, Any]]:
    with torch.device("meta"):
        short, long = (
            {"iterations": n, "method": describe(preset("dang", iterations=n, learnable=True)), "whiten": True}
            for n in (5, 10)
        )
    released: dict[str, dict[int, dict[str, Any]]] = {
        "photos": {
            1: {"iterations": 5, "widths": [16, 32, 64], "learnable": ["step", "inertia"]},
            2: {"widths": [24, 48, 64], "learnable": ["step"], "colour": True, "refines": True} | short,
        },
        "mri": {2: {"widths": [16, 32, 32], "learnable": ["step"], "feedback": True} | long},
    }
    return [migrated(config, {}, version)[0] for version, config in released.get(name, {}).items()]


def fit_architecture(
    restorer: nn.Module, weights: Mapping[str, Any], configs: Iterable[Any], build: Callable[[Any], nn.Module]
) -> None:
    """Give the restorer that one of the architectures which has these weights' shapes, if it has another now."""
    shapes = {name: getattr(value, "shape", None) for name, value in weights.items()}
    if _shapes(restorer) == shapes:
        return
    for config in configs:
        with torch.device("meta"):
            other = build(config)
        if _shapes(other) == shapes:
            _take_over(restorer, other)
            return


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in module.state_dict().items() if name != "misfit"}


def _take_over(restorer: nn.Module, other: nn.Module) -> None:
    """Give the restorer the other's parts.

    Parameters of the same name stay the same objects, so that an optimiser that holds them goes on working.
    """
    kept = dict(restorer.named_parameters())
    like: Tensor = next(iter(kept.values()))
    other.to(like.dtype).to_empty(device=like.device).train(restorer.training).requires_grad_(like.requires_grad)
    for name, fresh in list(other.named_parameters()):
        if (weight := kept.get(name)) is not None:
            weight.data, weight.grad = fresh.data, None
            owner, _, leaf = name.rpartition(".")
            setattr(other.get_submodule(owner), leaf, weight)
    for name in PARTS:
        setattr(restorer, name, getattr(other, name))
