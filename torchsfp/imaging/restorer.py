"""`Restorer` is image restoration as a layer."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.flags import checkable, never_waiting, with_flags
from torchsfp.imaging import classical, strategies
from torchsfp.imaging.architecture import describe_parts
from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.levels import FEATURES
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.model_file import load_model, save_model
from torchsfp.imaging.network import Cascade
from torchsfp.imaging.noise import NoiseLike
from torchsfp.imaging.observation import Measurement, Observation, for_batch
from torchsfp.imaging.released import earlier_configs, fit_architecture, shipped_file
from torchsfp.imaging.unrolled import VIEWS, Denoiser
from torchsfp.linalg import empty_result, norm, per_sample
from torchsfp.methods import CQ, Method
from torchsfp.methods.presets import preset
from torchsfp.operators import Identity
from torchsfp.operators.dot_test import adjoint_mismatch
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.gradient import checked_spacing
from torchsfp.parts import Data, is_literal, to_tensor
from torchsfp.runtime import tracked, transformed

DENOISER_ITERATIONS, CASCADE_ITERATIONS = 8, 5
"""A user's denoiser and the U-Nets get these iterations by default. More restore a little better, and take longer."""
NO_VOLUMES = (
    "this network is for photos, and does worse on a volume's slices than the classical restorer: use Restorer(), "
    "which is --model classical, or a denoiser of volumes"
)


class Restorer(nn.Module):
    """A restorer finds images in [0, 1] from y = Ax + noise, differentiably.

    `Restorer()` is classical: among the images that fit y to within the noise, one of low total variation. With a
    `denoiser` it is an unrolled network: the iterations of `method`, with the denoiser in the place of P_C, or of T if
    the method has one. `Restorer.pretrained()`, `Restorer.load(path)` and `Restorer.untrained()` have a CNN there.

    Args:
        denoiser: A prior of your own, `denoiser(x, sigma)`, for x (B, C, H, W) and sigma (B,). It gets a complex
            image as two real ones, unless it has complex weights or a true attribute `takes_complex`.
        iterations: By default the method's; without one, 30 for total variation and 8 for a denoiser.
        learnable: With a denoiser, `True` or some of "step" and "inertia", to learn them for each iteration. Beside a
            `method`, which learns what it was built to learn, "step" is the prior's strength and the damping.
        method: A preset or any other `Method`. With no denoiser it runs on the classical constraints with no prior.
            With a denoiser and no method, the iteration is CQ with a step of 1, whitened: half-quadratic splitting.
        whiten: With a method and a denoiser, run on the equations with orthonormal rows, damped by the noise, and end
            on a step onto the data if it has next to no noise. That needs far fewer iterations. Without it, the method
            sees A as it is, and Q is {y} or a ball of the noise's size.

    Raises:
        ValueError: If `learnable` or `whiten` has no denoiser, or `iterations` differs from the method's.

    Example:
        >>> imaging.Restorer.pretrained()(torch.rand(1, 3, 16, 16), operators.Downsample(2), noise=0.01).shape
        torch.Size([1, 3, 32, 32])
    """

    schedule: nn.Parameter | None
    misfit: Tensor | None
    """A model trained on pairs also allows for this error beyond their noise, such as stripes."""
    from_adjoint = False
    """This is set in models of format 1, which keep the start that they were released with."""
    refines = 0.0
    """This is positive in a model trained on blurs and masks alone.

    Under other operators it refines the classical result, which it sees at this gain.
    """
    flattens = False
    """This is set in a model trained on simulated scans. Total variation then finishes an image that turns out flat."""
    architectures: tuple[dict[str, Any], ...] = ()
    """A shipped model lists here the architectures that it has had, any of which a `state_dict` may bring back."""

    def __init__(
        self,
        *,
        denoiser: Denoiser | None = None,
        iterations: int | None = None,
        learnable: bool | Sequence[str] = False,
        method: Method | None = None,
        whiten: bool = False,
    ) -> None:
        super().__init__()
        names = _learnable_names(learnable, ("step", "inertia"))
        if denoiser is None and (names or whiten):
            raise ValueError(f"{'learnable' if names else 'whiten'} needs a denoiser, but there is none")
        if denoiser is not None and not callable(denoiser):
            raise TypeError(f"denoiser must be a function of (x, sigma), but is {type(denoiser).__name__}")
        if method is not None and not isinstance(method, Method):
            raise ValueError(f"method must be a Method, such as torchsfp.preset(name), but is {method!r}")
        default = classical.ITERATIONS if denoiser is None else DENOISER_ITERATIONS
        self.iterations = _iterations(iterations, method, default, least=int(denoiser is not None))
        if isinstance(denoiser, Cascade) and len(denoiser.stages) < self.iterations:
            raise ValueError(
                f"the denoiser has {len(denoiser.stages)} U-Nets, too few for {self.iterations} iterations"
            )
        self.has_own_method = method is not None
        if method is None and denoiser is not None:
            method = CQ(iterations=self.iterations, step=1.0, learnable=[name for name in names if name == "inertia"])
        self.denoiser, self.method, self.learnable = denoiser, method, names
        self.whiten = whiten or not self.has_own_method
        self.schedule = nn.Parameter(torch.zeros(self.iterations, FEATURES, 2)) if "step" in names else None
        self.register_buffer("misfit", None)

    @classmethod
    def untrained(
        cls,
        *,
        iterations: int | None = None,
        widths: Sequence[int] = (16, 32, 64),
        learnable: bool | Sequence[str] = True,
        method: str | Method | None = None,
        colour: bool = False,
        real_noise: bool = False,
        complex: bool = False,
    ) -> "Restorer":
        """Build a whitened restorer with a new U-Net for each iteration, of `widths` channels at 1/2, 1/4, … of the
        size.

        `method` is a `Method`, or the name of a preset, which gets `iterations` (5 by default) and `learnable`. With
        `colour` the U-Nets see red, green and blue together, and otherwise one channel at a time. With `real_noise`
        they are also told the noise's spectrum, and whether it comes from counting photons. With `complex` they see the
        two planes of a complex image together.
        """
        if not widths or not all(isinstance(width, int) and width > 0 for width in widths):
            raise ValueError(f"widths must be positive integers, but is {widths!r}")
        count = _iterations(iterations, method if isinstance(method, Method) else None, CASCADE_ITERATIONS, least=1)
        if method is not None:
            names = _learnable_names(learnable, Method.can_learn)
            method = preset(method, iterations=count, learnable=names) if isinstance(method, str) else method
            learnable = [name for name in names if name == "step"]
        prior = Cascade(
            count, widths, feedback=method is not None, colour=colour, real_noise=real_noise, complex=complex
        )
        return cls(denoiser=prior, iterations=count, learnable=learnable, method=method, whiten=True)

    @classmethod
    def pretrained(cls, name: str = "photos") -> "Restorer":
        """Load a model that ships with the package: "photos" for blur, noise, holes and enlarging; "sensing"; or "mri".

        Loading a `state_dict` that was saved from this call in an earlier release turns it into that release's model.
        """
        restorer = cls.load(shipped_file(name))
        restorer.architectures = (restorer.config(), *earlier_configs(name))
        return restorer

    @classmethod
    def load(cls, path: str | Path, *, method: Method | None = None, denoiser: Denoiser | None = None) -> "Restorer":
        """Rebuild a restorer, on the CPU and in evaluation mode, from a model file or a training checkpoint.

        A network that was trained on a `Method` of your own needs a new instance of it as `method`, and one with your
        own denoiser needs one as `denoiser`. That module takes the file's weights, and stays on its device.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If it is damaged, is no model, comes from a later release, or does not fit the denoiser.
        """
        return load_model(cls, path, method, denoiser)

    def config(self) -> dict[str, Any]:
        """Return what a model file records of this restorer."""
        return describe_parts(self)

    def save(self, path: str | Path) -> None:
        """Write the weights and configuration as one safetensors file, atomically.

        Raises:
            ValueError: If a weight is not finite, the method is your own code, or the denoiser is no module.
        """
        save_model(self, path)

    @property
    def strategy(self) -> strategies.Strategy:
        """Return the way in which these parts restore an image."""
        if self.method is None:
            return strategies.LeastVariation(self.iterations)
        if self.denoiser is None:
            return strategies.NoPrior(self.method)
        if not self.whiten:
            return strategies.Unrolled(self.method, self.denoiser, self.schedule)
        parts = self.method, self.denoiser, self.schedule, self.has_own_method
        if self.from_adjoint:
            return strategies.FirstFormat(*parts)
        if self.refines:
            return strategies.Refining(*parts, gain=self.refines)
        return strategies.Flattening(*parts) if self.flattens else strategies.Whitened(*parts)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (self.architectures or not self.has_own_method) and f"{prefix}method.schedule" in state_dict:
            state_dict[f"{prefix}schedule"] = state_dict.pop(f"{prefix}method.schedule")  # Its name in format 1.
        own = {name.removeprefix(prefix): value for name, value in state_dict.items() if name.startswith(prefix)}
        if "misfit" in own or "schedule" in own:  # It belongs to the weights, and comes and goes with them.
            misfit, like = own.pop("misfit", None), next(self.parameters(), torch.empty(()))
            self.register_buffer("misfit", None if misfit is None else like.real.new_empty(()))
        if self.architectures:
            fit_architecture(self, own)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def forward(
        self,
        y: Data,
        operator: Any = None,
        noise: NoiseLike = None,
        *,
        x0: Data = None,
        ensemble: bool = False,
        clip: bool | None = None,
        spacing: Sequence[float] | None = None,
        _exposure: Exposure | None = None,
    ) -> Tensor:
        """Restore images x (B, C, H, W), or volumes (B, C, D, H, W), from y.

        If y is complex and the operator is not one of real images, x is complex, in the data's own units and phase.

        Args:
            y: The measurements. A dim image is brightened for the prior, and one that runs far past 1, such as floats
                up to 255, comes back on its own scale. Under a blur or mask, pixels that are not finite are missing.
            operator: A, by default the identity. `Blur`, `Downsample`, `Mask`, `Bayer`, either of those two `@ Blur`,
                `Blockwise`, `Fourier` and `Fourier @ Coils` take a fast path; any other operator or deepinv physics
                goes through conjugate gradients. With "valid" borders x is larger than y.
            noise: The noise's standard deviation: a number, (B,), or a map that broadcasts against y, such as
                (B, 1, H, W). Or a `Poisson`. By default its kind and size are found from y, if that is an image or
                k-space. Of complex noise it is the root mean square of the magnitude.
            x0: The start. By default it is y under a blur or mask, and otherwise the smoothest image that fits y.
            ensemble: Average the results for the eight flips and turns of the image, with its kernel and mask. That
                takes eight times as long, and needs a denoiser.
            clip: Keep the result at or below white, with a warning if that removes much light. Without it, stars and
                lamps keep their brightness. By default images are clipped, and volumes are not. The result is never
                negative.
            spacing: A voxel's lengths in depth, height and width, for the classical prior. Only their ratios count.

        Raises:
            ValueError: If y does not fit the operator, has NaN that no mask hides under a general operator, or is
                neither an image nor k-space and `noise` is not given; or if a CNN of the package is given volumes.
        """
        if ensemble and self.denoiser is None:
            raise ValueError("ensemble averages a denoiser over flips and turns, but this restorer has none")
        start = None if x0 is None else _as_image(x0, to_tensor(y, "y"))
        if (y := to_tensor(y, "y")).ndim > 1 and y.shape[0] == 0:
            A = Identity() if operator is None else as_operator(operator)
            x = A.adjoint(unit_range(y)) if start is None else for_batch(start, 0)
            return empty_result(x, [y, *self.parameters()])
        trains = not (y.is_cpu or transformed()) and self.training and tracked(y, *self.parameters())
        with never_waiting() if trains else nullcontext():
            measurement, observation = with_flags(
                lambda: self._observe(y, operator, noise, start, clip, spacing, _exposure), y
            )
            x = self.strategy.restore(observation, VIEWS if ensemble else VIEWS[:1])
            if not observation.measurement.A.selectable() and checkable(x):
                _check_adjoint(observation.measurement, x)
        if (cells := measurement.noise.quantization) is not None:
            x = x - cells.excess(x - measurement.y)
        if observation.scene.local and not (measurement.y.ndim != 5 if clip is None else clip):
            x = observation.measurement.with_its_light(x)
        return measurement.to_image(observation.exposure.clip(observation.measurement.with_highlights(x)))

    def _observe(
        self,
        y: Tensor,
        operator: Any,
        noise: NoiseLike,
        start: Tensor | None,
        clip: bool | None,
        spacing: Sequence[float] | None,
        exposure: Exposure | None,
    ) -> tuple[Measurement, Observation]:
        """Do all that comes before the iterations, which is where the input decides what work is needed."""
        measurement = Measurement.of(y, operator, noise, x0=start, scaled=exposure is not None)
        sides = 3 if measurement.is_of_volumes() else 2
        if sides == 3 and isinstance(self.denoiser, Cascade):
            raise ValueError(NO_VOLUMES)
        if spacing is not None:
            lengths = checked_spacing(spacing, sides)
            measurement.spacing = tuple(length / min(lengths) for length in lengths)
        strategy, clip = self.strategy, sides == 2 if clip is None else clip
        observation = strategy.observe(measurement, exposure, clip)
        if (misfit := self._buffers.get("misfit")) is not None and observation.scene.local:
            gain = observation.exposure.gain
            error = misfit.to(gain.dtype) * observation.scene.gain.flatten() / gain
            measurement = replace(measurement, noise=measurement.noise.plus_white(error.square()), exact=False)
            observation = strategy.observe(measurement, observation.exposure, clip)
        if start is not None:
            like = measurement.to_image(observation.scene.crop(observation.scene.start))
            observation.scene.start = observation.scene.embed(measurement.from_image(_checked_start(start, like)))
        return measurement, observation


@torch.no_grad()
def _check_adjoint(measurement: Measurement, x: Tensor) -> None:
    y, A = measurement.y, measurement.A
    if (mismatch := adjoint_mismatch([A.bind(x)], x)) is not None:
        allowed = 2 * per_sample(measurement.noise.level, y) * y[0].numel() ** 0.5 + 0.05 * norm(y)
        fits = bool((norm(A(x) - y) <= allowed).all())
        mismatch.report(fits, "the result fits y all the same" if fits else "the result does not fit y")


def _learnable_names(learnable: bool | Sequence[str], offered: tuple[str, ...]) -> tuple[str, ...]:
    names = (offered if learnable else ()) if isinstance(learnable, bool) else tuple(learnable)
    if not set(names) <= set(offered):
        raise ValueError(f"learnable must be True, False or some of {offered}, but is {learnable!r}")
    return names


def _iterations(given: int | None, method: Method | None, default: int, least: int) -> int:
    if method is None:
        given, least = default if given is None else given, 1
    elif given is not None and given != method.iterations:
        raise ValueError(f"iterations is {given}, but the method has {method.iterations}: leave it out")
    else:
        given = method.iterations
    if not isinstance(given, int) or given < least:
        raise ValueError(f"iterations must be a positive integer, but is {given!r}")
    return given


def _as_image(x0: Data, y: Tensor) -> Tensor:
    start = unit_range(to_tensor(x0, "x0").to(y.device) if is_literal(x0) else to_tensor(x0, "x0"))
    if start.ndim not in (3, 4, 5):
        raise ValueError(f"x0 must be images of the result's shape, (B, C, H, W), but has {tuple(start.shape)}")
    return start


def _checked_start(start: Tensor, like: Tensor) -> Tensor:
    if start.shape not in (like.shape, like.shape[1:], (1, *like.shape[1:])) or start.is_complex() > like.is_complex():
        kind = "" if like.is_complex() else "real "
        raise ValueError(
            f"x0 must be {kind}images of the result's shape {tuple(like.shape)}, but has {tuple(start.shape)}"
        )
    if start.device != like.device:
        raise ValueError(f"x0 is on {start.device}, but y is on {like.device}")
    return start.to(like.dtype).expand_as(like)
