"""A model file holds tensors and a versioned description, as safetensors. Reading runs no pickle."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchsfp.atomic import write_atomically
from torchsfp.imaging.architecture import build
from torchsfp.imaging.unrolled import Denoiser
from torchsfp.methods import Method
from torchsfp.methods.description import is_foreign

if TYPE_CHECKING:
    from torchsfp.imaging.restorer import Restorer

FORMAT = "torchsfp.restorer"
FORMAT_VERSION = 3
DENOISER_PREFIX = "denoiser."
TRAINING_PREFIX = "optimizer."
"""The tensors that only a checkpoint has are named with this prefix."""
MOST_REPEATS = 10**6
"""A file may ask for at most this many passes of any loop, so that a damaged one cannot run for ever."""
REPEATS = ("iterations", "max_trials", "steps")
"""These keys of a configuration count the passes of a loop."""


def save_model(restorer: "Restorer", path: str | Path) -> None:
    config = restorer.config()
    if is_foreign(config.get("method")):
        raise ValueError("a file cannot rebuild your own method or rule: save this restorer's state_dict() instead")
    if "denoiser" in config and not isinstance(restorer.denoiser, nn.Module):
        raise ValueError(
            "a file cannot rebuild your own denoiser, and holds the weights only of an nn.Module: make it one, or save "
            "this restorer's state_dict() instead"
        )
    write_model_file(path, restorer.state_dict(), {"config": config})


def load_model(
    kind: type["Restorer"], path: str | Path, method: Method | None, denoiser: Denoiser | None
) -> "Restorer":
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
            restorer = build(kind, config, method, None if denoiser is None else nn.Identity(), len(weights))
        restorer.load_state_dict(weights, assign=True)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} does not match its own configuration: {' '.join(str(error).split())}") from error
    if denoiser is not None:
        del restorer.denoiser
        restorer.denoiser = denoiser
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


def write_model_file(path: str | Path, tensors: Mapping[str, Tensor], description: Mapping[str, Any]) -> None:
    """Write the tensors, with each entry of `description` as JSON in the header."""
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(f"{name} is not finite, so {path} was not written")
    _check_repeats(description.get("config"), path)
    if pairs := [name for name, tensor in tensors.items() if tensor.is_complex()]:
        description = {**description, "complex": pairs}
    metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION)} | {
        k: json.dumps(v) for k, v in description.items()
    }
    write_atomically(path, save({name: _stored(tensor) for name, tensor in tensors.items()}, metadata))


def _check_repeats(config: object, path: str | Path) -> None:
    pending = [config]
    while pending:
        if isinstance(part := pending.pop(), dict):
            pending += part.values()
            for name in REPEATS:
                if isinstance(count := part.get(name), int | float) and count > MOST_REPEATS:
                    raise ValueError(f"{path}: {name} is {count}, but a model file allows at most {MOST_REPEATS:,}")


def _stored(tensor: Tensor) -> Tensor:
    """Return a real copy, since the format takes no two tensors that share memory, as tied weights do."""
    tensor = tensor.detach().to("cpu", copy=True).contiguous()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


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
        tensors |= {name: torch.view_as_complex(tensors[name]) for name in description.pop("complex", ())}
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} has a damaged header ({error})") from error
    config = description.get("config")
    if not isinstance(config, dict):
        raise ValueError(f"{path} has a damaged header: its config is missing, or is no JSON object")
    _check_repeats(config, path)
    if version == "1" and "widths" in config:
        config["from_adjoint"] = True
    return tensors, description
