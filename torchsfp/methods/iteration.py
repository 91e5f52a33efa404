"""What a run carries from one iteration to the next, and what the rules of one iteration share."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, epsilon, norm
from torchsfp.parts import Part
from torchsfp.runtime import tracked


@dataclass
class State:
    """xₙ and xₙ₋₁, and in `memory` the rules' own values: per-sample tensors, parts or plain numbers."""

    n: int
    x: Tensor
    previous: Tensor
    memory: dict[str, Any] = field(default_factory=dict)

    def select(self, index: Tensor, ndim: int) -> "State":
        def pick(value: Any) -> Any:
            if isinstance(value, Part):
                return value.select(index, ndim)
            return value[index] if isinstance(value, Tensor) and value.ndim and len(value) == len(self.x) else value

        x = self.x[index]
        previous = x if self.previous is self.x else self.previous[index]
        return State(self.n, x, previous, {key: pick(value) for key, value in self.memory.items()})


class Iteration:
    """Iteration n. Rules read and write `memory`, which becomes the next state's."""

    def __init__(self, state: State, gain: Scalar) -> None:
        self.n, self.x, self.previous, self.memory = state.n, state.x, state.previous, dict(state.memory)
        self.gain = gain
        """The learned factor on the step."""
        self.base = state.x
        """The point that relaxation starts from, and that a viscosity anchor contracts."""
        self._delta: Tensor | None = None

    @property
    def delta(self) -> Tensor:
        """xₙ - xₙ₋₁."""
        if self._delta is None:
            self._delta = self.x - self.previous
        return self._delta

    def steady(self, ratio: Tensor) -> Tensor:
        """Treat a step length as a constant in the samples that have converged.

        There it is a quotient of rounding errors, whose derivative would grow without bound over many iterations.
        """
        if self.previous is self.x or not tracked(ratio):
            return ratio
        size = norm(self.x.detach()).clamp(min=torch.finfo(ratio.dtype).tiny ** 0.25)
        return torch.where(norm(self.delta.detach()) <= 1000 * epsilon(ratio) * size, ratio.detach(), ratio)
