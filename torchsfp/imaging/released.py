"""This module lists the shipped models, and the architectures that they had in earlier releases.

A user's own `state_dict` of one of those loads into today's model, which then becomes that earlier one.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchsfp.imaging.architecture import EARLIER_REFINING_GAIN, RESTORER_FLAGS, build
from torchsfp.methods.description import describe
from torchsfp.methods.presets import preset

if TYPE_CHECKING:
    from torchsfp.imaging.restorer import Restorer

FILES = {"photos": "pretrained", "sensing": "sensing", "mri": "mri"}
PARTS = ("denoiser", "method", "schedule", "iterations", "learnable", "has_own_method", "whiten")


def shipped_file(name: str) -> Path:
    if name not in FILES:
        raise ValueError(f"there is no pretrained model {name!r}: the models are {', '.join(FILES)}")
    return Path(__file__).with_name(f"{FILES[name]}.safetensors")


def earlier_configs(name: str) -> list[dict[str, Any]]:
    with torch.device("meta"):
        short, long = (
            {"iterations": n, "method": describe(preset("dang", iterations=n, learnable=True)), "whiten": True}
            for n in (5, 10)
        )
    return {
        "photos": [
            {"iterations": 5, "widths": [16, 32, 64], "learnable": ["step", "inertia"], "from_adjoint": True},
            {"widths": [24, 48, 64], "learnable": ["step"], "colour": True, "refines": EARLIER_REFINING_GAIN} | short,
        ],
        "mri": [{"widths": [16, 32, 32], "learnable": ["step"], "feedback": True} | long],
    }.get(name, [])


def fit_architecture(restorer: "Restorer", weights: Mapping[str, Any]) -> None:
    """Give the restorer that one of its `architectures` which has these weights' shapes, if it has another now."""
    shapes = {name: getattr(value, "shape", None) for name, value in weights.items()}
    if _shapes(restorer) == shapes:
        return
    for config in restorer.architectures:
        with torch.device("meta"):
            other = build(type(restorer), config)
        if _shapes(other) == shapes:
            _take_over(restorer, other)
            return


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in module.state_dict().items() if name != "misfit"}


def _take_over(restorer: "Restorer", other: "Restorer") -> None:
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
    for name in (*PARTS, *RESTORER_FLAGS):
        setattr(restorer, name, getattr(other, name))
