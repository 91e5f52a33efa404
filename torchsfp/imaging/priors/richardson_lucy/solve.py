"""The iteration of Richardson (1972) and Lucy (1974), with Nesterov's inertia and a step on the penalty."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.constraints.background import DARK_SHARE, background_of
from torchsfp.imaging.noise.differences import MEDIAN_OF_NORMAL
from torchsfp.imaging.priors.richardson_lucy.roughness import Roughness, Weighting
from torchsfp.imaging.priors.richardson_lucy.settings import SETTINGS
from torchsfp.imaging.problem import InverseProblem
from torchsfp.imaging.windows import sampled_quantile, smoothed
from torchsfp.linalg import per_sample, safe_divide
from torchsfp.operators.blur import Convolution, convolve

SIDES = (2, 3, 4)
DETAIL_GAIN = 6 * (3 / 8) ** 2
"""A second difference in depth, smoothed within the slice, multiplies the variance of white noise by this."""
LEAST_REACH = 1e-3
"""A voxel counts as sending at least this share of its light into the stack."""


@dataclass
class _Estimate:
    """The volume is background + light."""

    background: Tensor
    light: Tensor


class _Deconvolution:
    """The problem on its canvas, in units of the noise, and the steps on it."""

    def __init__(self, problem: InverseProblem) -> None:
        fidelity, variance = problem.fidelity, problem.variance()
        assert isinstance(fidelity.operator, Convolution)
        assert problem.range is not None
        self.A, self.doubts_noise = fidelity.operator, problem.noise.estimated
        self.unit = per_sample(problem.floored(problem.noise.level), fidelity.data)
        self.y, ones = fidelity.data / self.unit, torch.ones_like(fidelity.data)
        self.observed = ones if fidelity.observed is None else fidelity.observed
        self.variance = ones if variance is None else 0.99 * variance + 0.01
        self.reach = self.A.adjoint(self.observed).clamp(min=LEAST_REACH)
        self.adjoint = self.A.spectrum.conj().resolve_conj()
        self.weighting = Weighting(self.A, self.variance, problem.measurement.spacing)

        start, self.lowest = fidelity.start / self.unit, problem.range.lower / self.unit
        dark_noise = sampled_quantile(self.variance, DARK_SHARE, self.observed > 0).sqrt()
        self.highest = background_of(start, dark_noise, fidelity.interior).maximum(self.lowest)
        light, self.pedestal = (smoothed(start) - self.highest).relu(), SETTINGS.pedestal * dark_noise
        self.start = _Estimate(self.highest, light + SETTINGS.least_start * dark_noise)
        # The ratio weighs a measurement as if its variance were its light.
        self.factor = self.variance / (light + self.pedestal) * self.reach**SETTINGS.reach_power

    def step(self, x: _Estimate, roughness: Roughness) -> _Estimate:
        """Multiply the light by Richardson–Lucy's ratio, less the penalty's pull, and fit the background."""
        blurred = self.A(x.light).relu()
        weights = self.observed / (blurred + self.pedestal)
        misfit = (self.y - blurred).sub_(x.background) * weights
        descent = convolve(misfit, self.adjoint).sub_(roughness.gradient(x.light))
        ratio = (descent / torch.addcmul(self.reach, x.light, roughness.bound)).add_(1)
        shift = safe_divide(misfit.sum(SIDES, keepdim=True), weights.sum(SIDES, keepdim=True))
        background = self._allowed(x.background + SETTINGS.background_step * shift)
        return _Estimate(background, x.light * ratio.clamp(min=SETTINGS.least_factor))

    def extrapolated(self, x: _Estimate, earlier: _Estimate, inertia: float) -> _Estimate:
        light = x.light.lerp(earlier.light, -inertia).maximum((SETTINGS.least_extrapolation * x.light).add_(1e-6))
        return _Estimate(self._allowed(x.background.lerp(earlier.background, -inertia)), light)

    def noise_factor(self, x: _Estimate) -> Tensor | float:
        """Return by how much the misfit shows an estimate of the noise to be too low.

        Noise is often correlated within a slice, and is then strongest at the low frequencies that the blur passes. So
        it is read there, in the differences between slices, which the blur keeps nearly free of the scene.
        """
        if not self.doubts_noise or self.y.shape[2] < 3:
            return 1.0
        misfit = self.observed * (self.y - self.A(x.light) - x.background) * self.variance.rsqrt()
        detail = smoothed(misfit.diff(2, 2).flatten(1, 2)).reshape(*misfit.shape[:2], -1, *misfit.shape[3:])
        counted = self.observed[:, :, 2:] * self.observed[:, :, :-2] > 0
        return (
            (sampled_quantile(detail.square(), 0.5, counted) / (DETAIL_GAIN * MEDIAN_OF_NORMAL**2)).clamp(min=1).sqrt()
        )

    def volume(self, x: _Estimate) -> Tensor:
        """Return it in the data's units, with as much light above the background as was measured."""
        measured = (self.observed * (self.y - x.background)).sum(SIDES, keepdim=True)
        held = (self.A.adjoint(self.observed) * x.light).sum(SIDES, keepdim=True)
        return self.unit * (x.background + x.light * safe_divide(measured.relu(), held).clamp(max=2))

    def _allowed(self, background: Tensor) -> Tensor:
        return background.clamp(self.lowest, self.highest)


def richardson_lucy(problem: InverseProblem, iterations: int, every: bool) -> Iterator[Tensor]:
    """Yield the blurred volume restored on its whole canvas, after `every` iteration or after the last."""
    task = _Deconvolution(problem)
    x = ahead = task.start
    for n in range(SETTINGS.repeats * iterations):
        if n % SETTINGS.period == 0:
            roughness = task.weighting.fitted(ahead.light, task.factor, task.noise_factor(x))
        earlier, x = x, task.step(ahead, roughness)
        ahead = task.extrapolated(x, earlier, n / (n + 3))
        if (n + 1) % (SETTINGS.repeats * (1 if every else iterations)) == 0:
            yield task.volume(x)
