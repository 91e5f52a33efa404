"""This module turns a restorer's parts into plain data, and builds a restorer from such data."""

import math
from typing import TYPE_CHECKING, Any

from torchsfp.imaging.network import Cascade
from torchsfp.imaging.unrolled import Denoiser
from torchsfp.methods import Method
from torchsfp.methods.description import describe, rebuild

if TYPE_CHECKING:
    from torchsfp.imaging.restorer import Restorer

PRIOR_FLAGS = ("feedback", "colour", "real_noise", "complex", "jpeg")
RESTORER_FLAGS = ("from_adjoint", "refines", "flattens")
EARLIER_REFINING_GAIN = 3.0
"""Before format 4, every model that refines did so at this gain."""


def name_of(function: object) -> str:
    """Return the name of a user's function or module."""
    return str(getattr(function, "__name__", type(function).__name__))


def describe_parts(restorer: "Restorer") -> dict[str, Any]:
    prior = restorer.denoiser
    config: dict[str, Any] = {"iterations": restorer.iterations}
    if type(prior) is Cascade and len(prior.stages) == restorer.iterations:
        config |= {"widths": list(prior.widths), "learnable": list(restorer.learnable)}
        config |= {name: True for name in PRIOR_FLAGS if getattr(prior, name)}
    elif prior is not None:
        config |= {"denoiser": name_of(prior), "learnable": list(restorer.learnable)}
    config |= {name: value for name in RESTORER_FLAGS if (value := getattr(restorer, name))}
    if restorer.has_own_method and restorer.method is not None:
        config |= {"method": describe(restorer.method), "whiten": restorer.whiten}
    return config


def build(
    kind: type["Restorer"],
    config: dict[str, Any],
    method: Method | None = None,
    denoiser: Denoiser | None = None,
    tensors: float = math.inf,
) -> "Restorer":
    """Build an untrained restorer from its description. The number of `tensors` in its weights bounds what is built."""
    arguments = dict(config)
    flags = {name: bool(arguments.pop(name, False)) for name in PRIOR_FLAGS}
    own = {name: type(getattr(kind, name))(arguments.pop(name, 0)) for name in RESTORER_FLAGS}
    if "method" in arguments:
        arguments["method"] = rebuild(arguments["method"]) if method is None else method
    if "denoiser" in arguments:
        arguments["denoiser"] = denoiser
    if "widths" in arguments:
        count, widths = arguments["iterations"], arguments.pop("widths")
        if not isinstance(count, int) or not 0 < count * len(widths) <= tensors:
            raise ValueError(f"{count!r} iterations with U-Nets of {len(widths)} scales do not fit {tensors} tensors")
        arguments["denoiser"] = Cascade(count, widths, **flags)
    restorer = kind(**arguments)
    for name, value in own.items():
        setattr(restorer, name, value)
    return restorer
