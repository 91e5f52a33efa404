"""A model file holds tensors and a versioned description, as safetensors. Reading runs no pickle."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchsfp.imaging.models.migrations import VERSION, migrated
from torchsfp.imaging.priors.denoiser import Denoiser
from torchsfp.methods import Method
from torchsfp.methods.description import is_foreign
from torchsfp.tensor_file import Format

M = TypeVar("M", bound=nn.Module)
MODEL_FILE = Format("torchsfp.restorer", VERSION, "model")
DENOISER_PREFIX = "denoiser."
TRAINING_PREFIX = "optimizer."
"""The tensors that only a checkpoint has are named with this prefix."""


def save_model(restorer: nn.Module, config: dict[str, Any], path: str | Path) -> None:
    if is_foreign(config.get("method")):
        raise ValueError("a file cannot rebuild your own method or rule: save this restorer's state_dict() instead")
    if "denoiser" in config and not isinstance(restorer.denoiser, nn.Module):
        raise ValueError(
            "a file cannot rebuild your own denoiser, and holds the weights only of an nn.Module: make it one, or save "
            "this restorer's state_dict() instead"
        )
    MODEL_FILE.write(path, restorer.state_dict(), {"config": config})


def load_model(build: Callable[..., M], path: str | Path, method: Method | None, denoiser: Denoiser | None) -> M:
    """Read a restorer, which `build` makes from the arguments of `parts_of`."""
    tensors, description = read_model_file(path)
    weights = {name: tensor for name, tensor in tensors.items() if not name.startswith(TRAINING_PREFIX)}
    config = description["config"]
    foreign = config["method"]["foreign"] if is_foreign(config.get("method")) else None
    for part, given, name in (("method", method, foreign), ("denoiser", denoiser, config.get("denoiser"))):
        if given is None and name is not None:
            raise ValueError(f"{path} was trained on a {part} of your own, {name}: pass one as {part}=, in Python")
        if given is not None and name is None:
            raise ValueError(f"{path} records its own {part}: leave out {part}=")
    own = {} if denoiser is None else {n: weights.pop(n) for n in list(weights) if n.startswith(DENOISER_PREFIX)}
    own = {name.removeprefix(DENOISER_PREFIX): tensor for name, tensor in own.items()}
    _check_denoiser(denoiser, own, path)
    try:
        with torch.device("meta"):  # Nothing is allocated or drawn at random before the weights are known to fit.
            restorer = build(config, method, None if denoiser is None else nn.Identity(), len(weights))
        restorer.load_state_dict(weights, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} does not match its own configuration: {' '.join(str(error).split())}") from error
    if denoiser is not None:
        del restorer.denoiser
        restorer.denoiser = denoiser  # type: ignore[assignment]
    if isinstance(denoiser, nn.Module):
        denoiser.load_state_dict(own)
    return restorer.eval()


def _check_denoiser(denoiser: Denoiser | None, weights: Mapping[str, Tensor], path: str | Path) -> None:
    """Raise unless the denoiser fits the file, before any of its weights is overwritten."""
    if denoiser is not None and (isinstance(denoiser, type) or not callable(denoiser)):
        raise TypeError(f"denoiser must be an instance of your module, but is {denoiser!r}")
    held = denoiser.state_dict() if isinstance(denoiser, nn.Module) else {}
    for name in sorted(held.keys() | weights.keys()):
        if name in weights and name in held and is_lazy(held[name]):
            continue
        has, needs = (tuple(side[name].shape) if name in side else "missing" for side in (held, weights))
        if has != needs:
            raise ValueError(
                f"the denoiser is not built like the one in {path}: its {name} is {has}, and there {needs}"
            )


def read_model_file(path: str | Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors, description, version = MODEL_FILE.read(path)
    config, tensors = migrated(description["config"], tensors, version)
    return tensors, description | {"config": config}
