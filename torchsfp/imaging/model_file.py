"""Tensors with a versioned description, as safetensors. Reading runs no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchsfp.atomic import write_atomically
from torchsfp.imaging.architecture import build
from torchsfp.methods import Method
from torchsfp.methods.description import is_foreign

if TYPE_CHECKING:
    from torchsfp.imaging.restorer import Restorer

FORMAT = "torchsfp.restorer"
FORMAT_VERSION = 3
TRAINING_PREFIX = "optimizer."
"""Of the tensors that only a checkpoint has."""


def save_model(restorer: "Restorer", path: str | Path) -> None:
    config = restorer.config()
    if is_foreign(config.get("method")):
        raise ValueError("a file cannot rebuild your own method or rule: save this restorer's state_dict() instead")
    write_model_file(path, restorer.state_dict(), {"config": config})


def load_model(kind: type["Restorer"], path: str | Path, method: Method | None) -> "Restorer":
    tensors, description = read_model_file(path)
    weights = {name: tensor for name, tensor in tensors.items() if not name.startswith(TRAINING_PREFIX)}
    config = description["config"]
    if is_foreign(config.get("method")) != (method is not None):
        raise ValueError(
            f"{path} was trained on a method of your own, {config['method']['foreign']}: pass one as method="
            if method is None
            else f"{path} records its own method: leave out method="
        )
    try:
        with torch.device("meta"):  # Nothing is allocated or drawn at random before the weights are known to fit.
            restorer = build(kind, config, method, len(weights))
        restorer.load_state_dict(weights, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} does not match its own configuration: {' '.join(str(error).split())}") from error
    return restorer


def write_model_file(path: str | Path, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
    """Each entry of `description` is stored as JSON in the header."""
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is not finite, so {path} was not written")
    metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION)} | {
        k: json.dumps(v) for k, v in description.items()
    }
    write_atomically(path, save({name: t.detach().cpu().contiguous() for name, t in tensors.items()}, metadata))


def read_model_file(path: str | Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata = dict(file.metadata() or {})
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
    except SafetensorError as error:
        raise ValueError(f"{path} is not a safetensors file, or is damaged ({error})") from error
    if metadata.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a torchsfp model: its header does not name the format {FORMAT}")
    if (version := metadata.pop("format_version", None)) not in ("1", "2", "3"):
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {FORMAT_VERSION}: upgrade torchsfp"
        )
    try:
        description = {key: json.loads(value) for key, value in metadata.items()}
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} has a damaged header ({error})") from error
    config = description.get("config")
    if not isinstance(config, dict):
        raise ValueError(f"{path} has a damaged header: its config is missing, or is no JSON object")
    if version == "1" and "widths" in config:
        config["from_adjoint"] = True
    return tensors, description
