"""Pure functions that take a model of each format to the next."""

import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsfp.imaging.priors import unet
from torchsfp.imaging.priors.settings import Settings, refining_settings

Config = dict[str, Any]
Model = tuple[Config, dict[str, Tensor]]
FIRST_SETTINGS = {"start": "adjoint", "stretches": False, "ends_on_data": False}
"""The networks of format 1 were trained under these."""
EARLIER_EFFORT = 3.0
"""Before format 5, networks were trained with data steps this much longer."""
EARLIER_REFINING_GAIN = 3.0
"""Before format 4, every model that refines did so at this gain."""


def _from_1(config: Config, tensors: dict[str, Tensor]) -> Model:
    renamed = {"schedule" if name == "method.schedule" else name: tensor for name, tensor in tensors.items()}
    return config | {"from_adjoint": "widths" in config}, renamed


def _from_2(config: Config, tensors: dict[str, Tensor]) -> Model:
    return config, tensors  # Format 3 only has more keys.


def _from_3(config: Config, tensors: dict[str, Tensor]) -> Model:
    return config | {"refines": EARLIER_REFINING_GAIN * bool(config.get("refines"))}, tensors


def _from_4(config: Config, tensors: dict[str, Tensor]) -> Model:
    kept = {key: value for key, value in config.items() if key not in ("from_adjoint", "refines", "flattens")}
    settings = refining_settings(config["refines"]) if config.get("refines") else {"effort": EARLIER_EFFORT}
    settings |= FIRST_SETTINGS if config.get("from_adjoint") else {}
    return kept | {"settings": settings if "learnable" in config else {}}, tensors


STEPS: tuple[Callable[[Config, dict[str, Tensor]], Model], ...] = (_from_1, _from_2, _from_3, _from_4)
VERSION = len(STEPS) + 1


def migrated(config: Config, tensors: dict[str, Tensor], version: int) -> Model:
    """Bring a model of this format to today's."""
    for step in STEPS[version - 1 :]:
        config, tensors = step(config, tensors)
    return config, tensors


def upgraded_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a restorer that `torch.save` stored whole, before format 5."""
    version = 4 if isinstance(state.get("refines"), float) else 3
    state = migrated(state, {}, version)[0]
    architectures = tuple(migrated(config, {}, version)[0] for config in state.get("architectures", ()))
    return state | {"settings": Settings(**state["settings"]), "architectures": architectures}


# Such a pickle finds the classes of its U-Nets under this name.
sys.modules["torchsfp.imaging.network"] = unet
