"""The base of the step and inertia rules."""

import inspect
from typing import Any

from torch import nn


class Rule(nn.Module):
    """A rule holds its arguments under their own names. What it remembers of a run is in that run's state."""

    def arguments(self) -> dict[str, Any]:
        """Return the values that the rule was built from."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters if hasattr(self, name)}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.arguments().items() if name not in self._modules)

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__init__(self)  # A pickle of release 0.3 or earlier holds the arguments alone.
        super().__setstate__(state)
