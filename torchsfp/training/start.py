"""The network that a run starts with: a new one, a checkpoint's, or one that goes on from a trained model."""

import copy
from pathlib import Path
from typing import Any, cast

from torchsfp.imaging import Restorer
from torchsfp.imaging.network import Cascade
from torchsfp.methods import Method
from torchsfp.methods.description import describe, is_foreign
from torchsfp.training.data import seeded
from torchsfp.training.settings import Settings


def agreed(given: dict[str, Any], own: dict[str, Any], owner: str) -> dict[str, Any]:
    for name, value in own.items():
        if given.get(name, value) != value:
            raise ValueError(f"{owner} has {name}={value}, not {given[name]}: leave it out")
    return given | own


def continued(model: Restorer, given: dict[str, Any], resuming: bool) -> dict[str, Any]:
    """The settings of a run that goes on from `model`: its architecture, but for what the run adds to it."""
    own = _architecture(model)
    widths = given.get("widths", own["widths"])
    wider = len(widths) == len(own["widths"]) and all(a >= b for a, b in zip(widths, own["widths"], strict=True))
    free = {"widths": wider, "method": own["method"] is None}
    free |= {name: not own[name] for name in ("colour", "real_noise")}
    fixed = {name: value for name, value in own.items() if not free.get(name)}
    return ({} if resuming else own) | agreed(given, fixed, "the model to start from")


def _architecture(model: Restorer) -> dict[str, Any]:
    config = model.config()
    if "widths" not in config or "step" not in config["learnable"] or model.method is None:
        raise ValueError("only a restorer with a CNN and learned steps can be fine-tuned, such as the pretrained one")
    return {
        "iterations": config["iterations"],
        "widths": tuple(config["widths"]),
        "colour": config.get("colour", False),
        "real_noise": config.get("real_noise", False),
        "inertia": "inertia" in model.method.learned.names,
        "method": model.method.name if model.has_own_method else None,
    }


def model_for(
    settings: Settings,
    method: str | Method | None,
    start_from: Restorer | None,
    checkpoint: Path | None,
    photos: bool,
) -> Restorer:
    """`photos` says that the run draws the degradations of photos, and so will know no other operator."""
    own = copy.deepcopy(method) if isinstance(method, Method) else None
    inherited = copy.deepcopy(start_from.method) if start_from is not None and start_from.has_own_method else None
    if checkpoint is not None:
        own = inherited if own is None else own
        model = Restorer.load(checkpoint, method=own if own is not None and is_foreign(describe(own)) else None)
    elif start_from is None:
        model = _untrained(settings, own)
    else:
        model = copy.deepcopy(start_from).float().requires_grad_().train()
        model.from_adjoint = False
        if any(getattr(settings, name) != value for name, value in _architecture(model).items()):
            model = _grown(model, _untrained(settings, own if inherited is None else model.method))
    if checkpoint is None:
        model.refines = photos
    if own is not None and describe(own) != model.config().get("method"):
        raise ValueError(f"the method differs from that of the model to go on with, {model.method}: leave it out")
    return model


def _untrained(settings: Settings, method: Method | None) -> Restorer:
    offered = ("step", "inertia") if settings.method is None else Method.can_learn
    with seeded(settings.seed, "weights"):
        return Restorer.untrained(
            iterations=settings.iterations,
            widths=settings.widths,
            learnable=[name for name in offered if settings.inertia or name != "inertia"],
            method=settings.method if method is None else method,
            colour=settings.colour,
            real_noise=settings.real_noise,
        )


def _grown(old: Restorer, new: Restorer) -> Restorer:
    cast(Cascade, new.denoiser).inherit(cast(Cascade, old.denoiser))
    new.schedule = old.schedule
    if not new.has_own_method:
        new.method = old.method
    return new
