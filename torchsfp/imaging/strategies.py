"""A strategy leads from an observation to an image. A restorer's parts decide which one it takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging import classical
from torchsfp.imaging.exposure import MOST_NOISE, Exposure, warn_if_light_is_lost, warn_if_signed
from torchsfp.imaging.levels import Levels, context_of
from torchsfp.imaging.network import Cascade
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.observation import LEAST_NOISE, Measurement, Observation
from torchsfp.imaging.roughness import least_roughness
from torchsfp.imaging.scenes import Scene, build_scene, take_apart
from torchsfp.imaging.scenes.base import FIT, NoiseBall
from torchsfp.imaging.scenes.convolved import with_cells
from torchsfp.imaging.unrolled import Denoiser, Prior, View, WithPrior
from torchsfp.linalg import per_sample
from torchsfp.methods import Method
from torchsfp.operators import Identity
from torchsfp.problem import Problem
from torchsfp.runtime import readable
from torchsfp.sets import Ball, Box, ConvexSet, Point

CLOSING_STEPS, CLOSING_NOISE, LEAST_DAMPING = 3, 3e-3, 1e-4
"""A result ends on this many steps onto the data, if its noise is below the second number.

The third keeps those steps finite.
"""


class Strategy:
    """A strategy has each step of a restoration that differs between restorers."""

    postprocesses = True
    """If this is set, highlights are set aside, and `deblur` may put a spline in the place of smooth shading."""

    def observe(self, measurement: Measurement, exposure: Exposure | None = None, clip: bool = True) -> Observation:
        """Make the measurement ready. The exposure is found from the start, unless one is given."""
        measurement = measurement.without_highlights() if self.postprocesses else measurement
        scene = self.scene(measurement)
        if measurement.noise.quantization is not None:
            scene = with_cells(scene, measurement.noise.quantization)
        noise = measurement.noise.times(1 / scene.gain.flatten())
        if measurement.planes is not None:
            return Observation(measurement, scene, replace(Exposure.plain(scene.start), clips=False, paired=True))
        if exposure is None:
            exposure = self.expose(scene.crop(scene.start), noise)
        if scene.local:
            warn_if_signed(scene.start, noise.level, exposure)
        warns = exposure.warns and (noise.saturated is None or not may_be_any(noise.saturated))
        exposure = replace(exposure.dimmed(noise, self.knows_real_noise), clips=clip, warns=warns)
        return Observation(measurement, scene, exposure)

    @property
    def knows_real_noise(self) -> bool:
        return False

    def scene(self, measurement: Measurement) -> Scene:
        return build_scene(measurement.y, measurement.A, measurement.noise.level, measurement.noise.variance)

    def expose(self, image: Tensor, noise: Noise) -> Exposure:
        """Find the exposure. By default the image's range is brought to [0, 1], and a dim image stays dim."""
        white = Exposure.of(image, noise).white
        return Exposure(1 / white, white)

    def restore(self, observation: Observation, views: Sequence[View]) -> Tensor:
        """Return the image, not yet clipped."""
        raise NotImplementedError


@dataclass
class LeastVariation(Strategy):
    """This finds, among the images that fit the data to within the noise, one of low total variation.

    Under a blur, the variation of a volume counts for less where it is bright.
    """

    iterations: int

    def scene(self, measurement: Measurement) -> Scene:
        if measurement.is_of_blurred_volumes():
            return super().scene(measurement)
        parts = take_apart(measurement.A)
        return super().scene(measurement.tempered(classical.WEIGHTING[parts is None or parts[1] is not None]))

    def expose(self, image: Tensor, noise: Noise) -> Exposure:
        return Exposure.of(image, noise)

    def restore(self, observation: Observation, views: Sequence[View]) -> Tensor:
        _warn_if_start_exceeds_white(observation)
        solve = least_roughness if observation.measurement.is_of_blurred_volumes() else classical.least_variation
        return observation.scene.crop(solve(observation, self.iterations))


@dataclass
class NoPrior(Strategy):
    """This runs a method on the same constraints, with no prior."""

    method: Method

    def restore(self, observation: Observation, views: Sequence[View]) -> Tensor:
        _warn_if_start_exceeds_white(observation)
        A, fits = observation.scene.constraint(observation.floored(observation.noise.level), observation.variance())
        return observation.scene.crop(self.method(Problem(A, observation.box(), fits), observation.scene.start))


def _warn_if_start_exceeds_white(observation: Observation) -> None:
    """Warn if the photo exceeds white, since an iteration that keeps x below it never shows what that costs."""
    if observation.scene.local:
        noise = observation.noise.times(1 / observation.scene.gain.flatten())
        warn_if_light_is_lost(
            observation.scene.start, observation.exposure, noise.level + (0 if noise.photon is None else noise.photon)
        )


@dataclass
class Unrolled(Strategy):
    """This runs a method with a prior in the place of P_C, on the user's own operator, as its paper has it."""

    method: Method
    denoiser: Denoiser
    schedule: Tensor | None

    @property
    def knows_real_noise(self) -> bool:
        return isinstance(self.denoiser, Cascade) and self.denoiser.real_noise

    def levels(self, observation: Observation) -> Levels:
        return Levels.of(observation, self.method.iterations, self.schedule, local=isinstance(self.denoiser, Cascade))

    def restore(self, observation: Observation, views: Sequence[View]) -> Tensor:
        problem = Problem(observation.measurement.A, observation.box(), _fits(observation, observation.scene.count()))
        return self.run(problem, observation.scene.crop(observation.scene.start), observation, views, whitened=False)

    def run(
        self, problem: Problem, start: Tensor, observation: Observation, views: Sequence[View], whitened: bool
    ) -> Tensor:
        """Return the method's result, averaged over the views."""
        levels, context, x = self.levels(observation), context_of(observation) if self.knows_real_noise else None, None
        for count, view in enumerate(views, 1):
            prior = Prior(self.denoiser, observation.exposure.gain, view, context, observation.exposure.paired)
            found = WithPrior(self.method, prior, levels, observation.scene, whitened)(problem, start)
            x = found if x is None else torch.lerp(x, found, 1 / count)
        assert x is not None
        warn_if_light_is_lost(x, observation.exposure)
        return x


def _fits(observation: Observation, count: Tensor) -> ConvexSet:
    """Return the set of measurements that are within the noise of y."""
    y, noise = observation.measurement.y, observation.noise
    if observation.measurement.exact:
        return Point(y)
    if noise.variance is None:
        return Ball(y, FIT * noise.level * count.sqrt())
    return NoiseBall(y, y.real.new_ones(()), noise.level, count, noise.variance + LEAST_NOISE**2)


@dataclass
class Whitened(Unrolled):
    """This does the same on the equations with orthonormal rows, ending on steps onto data that has
    next to no noise.
    """

    closes_photos: bool
    """If this is set, those last steps are taken under blurs and masks too."""

    def expose(self, image: Tensor, noise: Noise) -> Exposure:
        return Exposure.of(image, noise, by_contrast=isinstance(self.denoiser, Cascade))

    def restore(self, observation: Observation, views: Sequence[View]) -> Tensor:
        return observation.scene.crop(self.on_canvas(observation, views))

    def on_canvas(self, observation: Observation, views: Sequence[View]) -> Tensor:
        problem = Problem(Identity(), observation.box(), Box())
        return self.closed(self.run(problem, observation.scene.start, observation, views, whitened=True), observation)

    def closed(self, x: Tensor, observation: Observation) -> Tensor:
        """Step onto the data and into the range, in turn. They fade out as the noise passes that of 8-bit pixels."""
        scene, exposure = observation.scene, observation.exposure
        if scene.local and not self.closes_photos:
            return x
        level = exposure.gain * observation.noise.level / scene.gain.flatten()
        share = per_sample((1 - (level / CLOSING_NOISE).square()).relu(), x)
        if not may_be_any(share != 0):
            return x
        damping, unevenness = CLOSING_STEPS * (level / LEAST_NOISE).square() + LEAST_DAMPING, observation.variance()
        for _ in range(CLOSING_STEPS):
            x = torch.where(share > 0, exposure.clip(x), x)
            x = x - share * scene.correction(x, damping, unevenness)
        return x


@dataclass
class Refining(Whitened):
    """This serves a network that was trained on blurs and masks alone.

    Under other operators the result is halfway between the classical one and what the network makes of that.
    """

    gain: float
    """The prior sees the classical result this much brighter, and so smooths it less."""

    def scene(self, measurement: Measurement) -> Scene:
        local = take_apart(measurement.A) is not None
        return super().scene(measurement if local else measurement.tempered(classical.WEIGHTING[True]))

    def on_canvas(self, observation: Observation, views: Sequence[View]) -> Tensor:
        if observation.scene.local:
            return super().on_canvas(observation, views)
        start, exposure = classical.least_variation(observation, classical.ITERATIONS), observation.exposure
        most = MOST_NOISE / observation.floored(observation.noise.level).detach()
        gain = torch.maximum(most.clamp(max=self.gain * exposure.gain), exposure.gain)
        brighter = Observation(
            observation.measurement, observation.scene.starting_from(start), replace(exposure, gain=gain)
        )
        return self.closed((start + super().on_canvas(brighter, views)) / 2, observation)


class Flattening(Whitened):
    """This serves a network that was trained on anatomy.

    Total variation is far better on flat regions, as in a phantom.

    So the result is tried as the start of a total variation that spares its edges (Candès, Wakin and Boyd 2008). If
    next to all that is then left of the variation is in jumps, the image is flat, and that result is taken.
    """

    def on_canvas(self, observation: Observation, views: Sequence[View]) -> Tensor:
        x = super().on_canvas(observation, views)
        if observation.scene.local:
            return x
        # Most images turn out not to be flat, so the trial keeps no graph where its verdict can be read.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not readable(x)):
            flat = self._flattened(x, observation)
            share = classical.flatness(flat.detach())
        if not may_be_any(share != 0):
            return x
        return torch.lerp(x, self._flattened(x, observation) if x.requires_grad > flat.requires_grad else flat, share)

    def _flattened(self, x: Tensor, observation: Observation) -> Tensor:
        restarted = replace(observation, scene=observation.scene.starting_from(x))
        weights = classical.sparing_edges(per_sample(observation.exposure.gain, x) * x)
        return self.closed(classical.least_variation(restarted, classical.ITERATIONS, weights), observation)


class FirstFormat(Whitened):
    """This is the iteration of models of format 1: it takes images as they are, starts from A*y, and
    ends on its prior.
    """

    postprocesses = False

    def scene(self, measurement: Measurement) -> Scene:
        noise = measurement.noise
        return build_scene(measurement.y, measurement.A, noise.level, noise.variance, from_adjoint=True)

    def expose(self, image: Tensor, noise: Noise) -> Exposure:
        return Exposure.plain(image)

    def closed(self, x: Tensor, observation: Observation) -> Tensor:
        return x
