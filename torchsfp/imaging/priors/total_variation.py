"""The classical priors: total variation, and none at all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.constraints.range import YieldingTop, is_starry
from torchsfp.imaging.measurement.exposure import Exposure
from torchsfp.imaging.measurement.model import Measurement
from torchsfp.imaging.measurement.structure import take_apart
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.noise.removable import removable_share
from torchsfp.imaging.noise.spectrum import ramp
from torchsfp.imaging.priors.base import Prior, run
from torchsfp.imaging.priors.richardson_lucy import richardson_lucy
from torchsfp.imaging.problem import InverseProblem
from torchsfp.linalg import Scalar, per_sample, safe_divide
from torchsfp.methods import DouglasRachford, Method
from torchsfp.methods.graph import Graph
from torchsfp.objectives import TotalVariation
from torchsfp.operators import Gradient, Identity
from torchsfp.operators.blur import Convolution, power_of
from torchsfp.problem import BoundProblem, Problem
from torchsfp.proximal import Proximal
from torchsfp.runtime import capturing, has_values, tracked, transformed
from torchsfp.sets import Box
from torchsfp.sets.boxes import Everywhere

ITERATIONS = 30
"""More iterations come nearer to the least variation, and take longer in proportion."""
RELAXATION = 1.7
"""Over-relaxation speeds the splitting up. At 2 it would no longer converge."""
SHRINKAGE = 0.04
"""Each iteration shrinks the gradient by this much. More is faster on flat regions, and slower on texture."""
BOX_WEIGHT = 0.05
"""This is the weight of the box against the gradient's 1. Like the next two, it sets the speed and not the limit."""
DATA_WEIGHT = 0.6
"""This over the noise is the data's weight. A heavier one fits the data sooner, and smooths more slowly."""
MOST_WEIGHT = 300
"""The data's weight stops here, so that noiseless data does not stall the smoothing."""
WEIGHTING = {False: 0.6, True: 0.8}
"""A squared misfit is divided by this power of its variance. The key says whether the operator mixes pixels.

The best threshold for an edge grows as the noise does, and not as its variance, so 1 would flatten the noisiest parts.
"""
COARSENESS, BLURRED_COARSENESS = 0.2, -0.33
"""Coarse noise is costly to remove, so less of it is: by this power of its level over that of white noise as strong.

Undoing a blur magnifies what is left of that noise, so there more is removed. A slight blur lies between the two.
"""
RECOMPUTED_PIXELS = 100_000
"""From this many pixels in a batch, the backward pass is checkpointed. Each would keep 1.5 to 3 kB."""
UNFITTED, DETERMINED = 0.055, (0.26, 0.1)
"""The misfit grows by the first number as the share of the frequencies that the data determines falls so low.

A result can then follow next to none of the noise, and would ring if it had to.
"""
LARGEST_STEP = 0.25
"""A frequency counts as determined if fitting its noise takes no larger steps between neighbouring pixels."""
ROUNDING = 0.6
"""This share of a rounding error is removed, where no blur magnifies the rest. More would take detail along."""
OVER_WIENER = 1.15
"""With no blur, the misfit is at most this multiple of a Wiener filter's. More would take texture along."""
LEAST_CORRELATED = 0.6
"""At least this share of correlated noise is removed, since its estimate errs on the low side already."""
FILLED, FEW_PHOTONS = (0.9, 0.6), (0.05, 0.25)
"""All of the noise is removed again as the share of known pixels falls so, or one photon's share of it grows so."""
STRONG_NOISE = (0.02, 0.08)
"""The latter counts only as the noise grows so, at the prior's exposure."""
STATED_WEIGHT = 1.0
"""Sets that a user states have this weight in the place of the box's, since they bind at many more pixels."""


@dataclass
class LeastVariation(Prior):
    """Among the images that fit the data to within the noise, one of low total variation.

    A blurred volume gets a regularised Richardson–Lucy instead, unless sets are stated.
    """

    iterations: int

    def weighted(self, measurement: Measurement) -> Measurement:
        if measurement.is_of_blurred_volumes():
            return measurement
        parts = take_apart(measurement.A)
        return measurement.tempered(WEIGHTING[parts is None or parts[1] is not None])

    def expose(self, image: Tensor, noise: Noise) -> Exposure:
        return Exposure.of(image, noise)

    def estimates(self, problem: InverseProblem, every: bool) -> Iterable[Tensor]:
        if problem.measurement.is_of_blurred_volumes() and problem.stated is None:
            volumes = richardson_lucy(problem, self.iterations, every)
            return volumes if every else list(volumes)  # Running it to its end frees its buffers.
        return least_variation(problem, self.iterations, every)


@dataclass
class NoPrior(Prior):
    """A method on the same constraints, which finds some image that fits."""

    method: Method

    def estimates(self, problem: InverseProblem, every: bool) -> Iterable[Tensor]:
        A, fits = problem.fidelity.constraint(problem.floored(problem.noise.level), problem.variance())
        return run(self.method, Problem(A, problem.constraint(), fits), problem.fidelity.start, every)


class _Times(Proximal):
    factor: Tensor

    def __init__(self, g: Proximal, factor: Tensor) -> None:
        super().__init__()
        self.g = g
        self.hold("factor", factor)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.g.prox(v, stiffness / self.factor)


def least_variation(
    problem: InverseProblem, iterations: int, every: bool = False, rough: bool = False
) -> Iterable[Tensor]:
    """Run a fixed count of iterations with tuned weights, and so not `minimize`, since it must be differentiable."""
    fidelity, gain, noise = problem.fidelity, problem.exposure.gain, _allowed_noise(problem)
    A, fits = fidelity.constraint(noise, problem.variance())
    weight = fidelity.stiffness(DATA_WEIGHT / (gain * noise.detach())).clamp(1, MOST_WEIGHT)
    dims, spacing = fidelity.start.ndim - 2, problem.measurement.spacing
    on_box = BOX_WEIGHT if problem.stated is None else STATED_WEIGHT
    others = on_box + Gradient("circular", dims=dims, spacing=spacing).envelope(fidelity.start)
    weight, inverse = fidelity.splitting(weight, others, rough)
    weights: list[Scalar] = [
        on_box,
        per_sample(weight, fidelity.start if isinstance(A, Identity) else fidelity.data),
        1.0,
    ]

    def graph(bound: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(bound, x, weights) if inverse is None else Graph(bound.points(x), weights, inverse)

    objective = TotalVariation(joint=True, border="circular", dims=dims, spacing=spacing)
    method = DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION, checkpoint=_recomputes(problem))
    factor = (SHRINKAGE * math.sqrt(fidelity.start.shape[1]) / gain).reshape(-1, 1, 1, *[1] * dims)
    method.maps = _constraint(problem), fits, _Times(objective, factor)
    # The maps take the sets' place. With C left out here, the estimate still shows where the data goes beyond it.
    return run(method, Problem([A, objective.transform], Box(), [fits, Everywhere()]), fidelity.start, every)


def _recomputes(problem: InverseProblem) -> bool:
    """Tell whether the backward pass is to repeat the iterations, which would otherwise keep too much."""
    start = problem.fidelity.start
    if transformed() or start.numel() < RECOMPUTED_PIXELS or not has_values(start) or capturing(start):
        return False
    return tracked(start, problem.noise.level, *problem.measurement.A.tensors())


def _constraint(problem: InverseProblem) -> Proximal:
    """Return C. Under a blur, stars may turn out to need more than the range that the start has shown."""
    bounds, fidelity = problem.range, problem.fidelity
    if bounds is None or bounds.fixed or problem.stated is not None or not fidelity.mixes:
        return problem.constraint()
    return YieldingTop(bounds, starry) if may_be_any(starry := is_starry(fidelity.start)) else problem.constraint()


def _allowed_noise(problem: InverseProblem) -> Tensor:
    fidelity, noise = problem.fidelity, problem.floored(problem.noise.level)
    if not fidelity.mixes:
        return noise * _removed_share(problem, noise)
    allowed = noise * (1 + UNFITTED * ramp(_determined_share(problem, noise), DETERMINED))
    if problem.noise.spectrum is None:
        return allowed
    # Dividing by the density leaves out the blur that only averages over a larger pixel.
    sharpness = fidelity.sharpness
    passed = 1.0 if sharpness is None else safe_divide(sharpness**2, fidelity.density, 1.0).clamp(max=1)
    power = BLURRED_COARSENESS + (COARSENESS - BLURRED_COARSENESS) * passed
    coarse = noise * (noise / problem.floored(problem.noise.as_white())).clamp(max=1) ** power
    return torch.where(problem.noise.is_correlated(), coarse, allowed)


def _determined_share(problem: InverseProblem, noise: Tensor) -> Tensor:
    """Return the share of the frequencies that the blur passes well enough for a result to follow their noise, (B,)."""
    fidelity = problem.fidelity
    if not (fidelity.local and isinstance(A := fidelity.operator, Convolution) and A.factor == 1):
        return torch.ones_like(noise)
    passed, falling = power_of(A.spectrum), Gradient(dims=len(A.size)).envelope(fidelity.start) + 1e-6
    damping = per_sample((problem.exposure.gain * noise / LARGEST_STEP).square(), fidelity.start)
    return (passed / (passed + damping * falling)).flatten(1).mean(1)


def _removed_share(problem: InverseProblem, noise: Tensor) -> Tensor | float:
    """Return the share of the noise's level that is taken out where no blur would magnify the rest."""
    fidelity, rounded = problem.fidelity, problem.measurement.rounded
    if problem.noise.quantization is not None:
        return 1.0
    variance = None if fidelity.variance is None else fidelity.crop(fidelity.variance)
    removable = removable_share(fidelity.crop(fidelity.start), problem.noise, noise, variance)
    share = (OVER_WIENER * (removable + 1e-4).sqrt()).clamp(max=1)
    share = share.clamp(min=LEAST_CORRELATED * problem.noise.is_correlated().to(share.dtype))
    # Blocks tell little where many pixels were filled in, or where few photons make the variance uncertain.
    unsure = ramp(fidelity.density, FILLED)
    if problem.noise.photon is not None:
        is_sparse = ramp(safe_divide(problem.noise.photon, problem.noise.level), FEW_PHOTONS)
        unsure = torch.maximum(unsure, is_sparse * ramp(problem.exposure.gain * noise, STRONG_NOISE))
    share = share + unsure * (1 - share)
    return share if rounded is None else share.masked_fill(rounded, ROUNDING)
