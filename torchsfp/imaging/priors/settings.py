"""How a network was trained to meet its data. A model file records what differs from the defaults."""

from dataclasses import dataclass, fields
from typing import Any

from torchsfp.imaging.fidelity import Start


@dataclass(frozen=True)
class Settings:
    """The settings of a whitened restorer with a denoiser."""

    start: Start = "smoothest"
    """The start under other operators than blurs, masks and blocks: the smoothest image that fits y, or A*y."""
    stretches: bool = True
    """Whether the prior sees every image at the usual contrast."""
    ends_on_data: bool = True
    """Whether data with next to no noise gets a few data steps at the end."""
    effort: float = 1.0
    """Under an operator with no fast path, the start and the data steps take this many times the usual iterations."""
    refining_gain: float = 0.0
    """This is positive for a network that was trained on blurs and masks alone.

    Under other operators it starts from the classical result, which it sees at this gain, and the two are averaged.
    """

    def __post_init__(self) -> None:
        if self.start not in ("smoothest", "adjoint") or not (
            0 <= self.refining_gain < 1e3 and 0.25 <= self.effort <= 100
        ):
            raise ValueError(f"no restorer has {self}")

    def changed(self) -> dict[str, Any]:
        """Return the values that are not the default."""
        return {field.name: value for field in fields(self) if (value := getattr(self, field.name)) != field.default}


def refining_settings(gain: float) -> dict[str, Any]:
    """Return those of a network that refines. Its data steps are longer, since the classical result fits closely."""
    return {"refining_gain": gain, "effort": 1.75}
