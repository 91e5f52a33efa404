"""Image restoration as a layer."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.imaging import classical
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.model_file import read_model_file, write_model_file
from torchsfp.imaging.network import Cascade
from torchsfp.imaging.noise import estimate_noise
from torchsfp.imaging.plug_and_play import PlugAndPlay
from torchsfp.imaging.scene import build_scene, take_apart
from torchsfp.methods import Method
from torchsfp.operators import Identity, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.parts import Data, forbid, to_tensor
from torchsfp.runtime import readable

LEAST_NOISE = 1e-3
"""Added in quadrature: about the rounding of 8-bit pixels, which keeps the data step well conditioned."""
DENOISER_ITERATIONS = 8
TRAINING_PREFIX = "optimizer."


class Restorer(nn.Module):
    """Restores images in [0, 1] from y = Ax + noise, differentiably.

    `Restorer()` is classical: among the images that fit y to within the noise, one of low total variation.
    `Restorer.pretrained()`, `Restorer.load(path)` and `Restorer.untrained()` have a CNN as their prior.

    Args:
        denoiser: A prior of your own, `denoiser(x, sigma)`, for x (B, C, H, W) and sigma (B,).
        iterations: By default 30 for total variation, and 8 for a denoiser.
        learnable: With a denoiser, `True` or some of "step" and "inertia", to learn them for each iteration.
        method: A method of `torchsfp.methods`, to run on the classical constraints with no prior.
    """

    def __init__(
        self,
        *,
        denoiser: Callable[[Tensor, Tensor], Tensor] | None = None,
        iterations: int | None = None,
        learnable: bool | Sequence[str] = False,
        method: Method | None = None,
    ) -> None:
        super().__init__()
        names = (("step", "inertia") if learnable else ()) if isinstance(learnable, bool) else tuple(learnable)
        if not set(names) <= {"step", "inertia"}:
            raise ValueError(f"learnable must be True, False or some of ('step', 'inertia'), but is {learnable!r}")
        if denoiser is None and names:
            raise ValueError("learnable needs a denoiser: the classical restorer has nothing to learn")
        if denoiser is not None and not callable(denoiser):
            raise TypeError(f"denoiser must be a function of (x, sigma), but is {type(denoiser).__name__}")
        if method is not None and (not isinstance(method, Method) or denoiser is not None or iterations is not None):
            raise ValueError(
                "method must be a Method, such as torchsfp.preset(name), with no denoiser or iterations beside it"
            )
        if iterations is not None and (not isinstance(iterations, int) or iterations < 1):
            raise ValueError(f"iterations must be a positive integer, but is {iterations!r}")
        self.iterations = iterations or (classical.ITERATIONS if denoiser is None else DENOISER_ITERATIONS)
        self.denoiser, self.learnable = denoiser, names
        self.method = method if denoiser is None else PlugAndPlay(self.iterations, names)

    @classmethod
    def untrained(
        cls, *, iterations: int = 5, widths: Sequence[int] = (16, 32, 64), learnable: bool | Sequence[str] = True
    ) -> "Restorer":
        """A restorer with a new U-Net for each iteration, of `widths` channels at 1/2, 1/4, … of the resolution."""
        if not widths or not all(isinstance(width, int) and width > 0 for width in widths):
            raise ValueError(f"widths must be positive integers, but is {widths!r}")
        return cls(denoiser=Cascade(iterations, widths), iterations=iterations, learnable=learnable)

    @classmethod
    def pretrained(cls) -> "Restorer":
        """The model that ships with the package."""
        return cls.load(Path(__file__).with_name("pretrained.safetensors"))

    @classmethod
    def load(cls, path: str | Path) -> "Restorer":
        """Rebuild a restorer, on the CPU, from a model file or a training checkpoint."""
        tensors, description = read_model_file(path)
        weights = {name: tensor for name, tensor in tensors.items() if not name.startswith(TRAINING_PREFIX)}
        try:
            config = dict(description["config"])
            with torch.device("meta"):  # Nothing is allocated or drawn at random before the weights are known to fit.
                restorer = cls.untrained(**config) if "widths" in config else cls(**config)
            restorer.load_state_dict(weights, assign=True)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} does not match its own configuration: {' '.join(str(error).split())}") from error
        return restorer

    def config(self) -> dict[str, Any]:
        """The arguments that rebuild this restorer."""
        if type(self.denoiser) is Cascade:
            return {
                "iterations": self.iterations,
                "widths": list(self.denoiser.widths),
                "learnable": list(self.learnable),
            }
        if self.method is not None:
            raise ValueError(
                "a file cannot rebuild your own denoiser or method: save this restorer's state_dict() instead"
            )
        return {"iterations": self.iterations}

    def save(self, path: str | Path) -> None:
        """Write the weights and configuration as one safetensors file, atomically."""
        write_model_file(path, self.state_dict(), {"config": self.config()})

    def forward(self, y: Data, operator: Any = None, noise: Data = None) -> Tensor:
        """Restore x (B, C, H, W) from y.

        Args:
            y: The measurements, on the scale of x.
            operator: A, by default the identity. `Blur`, `Downsample`, `Mask` and `Mask @ Blur` take a fast path; any
                other operator or deepinv physics goes through conjugate gradients. With "valid" borders x is larger
                than y.
            noise: The noise's standard deviation, a number or (B,). By default it is estimated from y.
        """
        y = unit_range(to_tensor(y, "y"))
        A = Identity() if operator is None else as_operator(operator)
        scene = build_scene(y, A)
        level = ((noise_level(y, A, noise) / scene.gain.flatten()).square() + LEAST_NOISE**2).sqrt()
        if self.method is None:
            x = classical.least_variation(scene, level, self.iterations)
        elif isinstance(self.method, PlugAndPlay) and self.denoiser is not None:
            x = self.method.restore(
                scene, level, self.denoiser() if isinstance(self.denoiser, Cascade) else self.denoiser
            )
        else:
            x = classical.feasible_image(scene, level, self.method)
        return scene.crop(x).clamp(0, 1)


def noise_level(y: Tensor, A: Operator, noise: Data) -> Tensor:
    """The user's noise, or an estimate, of shape (B,)."""
    if noise is None:
        mask = (take_apart(A) or (None, None))[0]
        return estimate_noise(y, None if mask is None else mask.mask)
    if isinstance(noise, (int, float)):
        forbid(not 0 <= noise < float("inf"), f"noise must be finite and not negative, but is {noise}")
        return y.real.new_full((y.shape[0],), noise)
    level = to_tensor(noise, "noise").flatten().to(y.real)
    if level.shape[0] != 1 and level.shape[0] != y.shape[0]:
        raise ValueError(f"noise must be a number or have shape ({y.shape[0]},), but has {level.shape[0]} entries")
    if readable(level):
        forbid(level < 0, "noise must not be negative, but an entry is")
    return level.expand(y.shape[0])
