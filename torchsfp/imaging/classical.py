"""The classical restorer finds, among the images in [0, 1] that fit the data, one of low total variation."""

import math

from torch import Tensor

from torchsfp.imaging.observation import Observation
from torchsfp.linalg import Scalar, peak, per_sample, safe_divide
from torchsfp.methods import DouglasRachford
from torchsfp.methods.graph import Graph
from torchsfp.objectives import TotalVariation
from torchsfp.operators import Gradient, Identity
from torchsfp.problem import BoundProblem, Problem
from torchsfp.proximal import Proximal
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
EDGE = 0.05
"""A step of this size costs half as much as a gentle one, if edges are spared."""
GENTLE, FLAT = 0.01, (0.066, 0.08)
"""With every step cut off at `GENTLE`, a phantom keeps a share of its variation below `FLAT`, and a scan one above."""


class _Times(Proximal):
    factor: Tensor

    def __init__(self, g: Proximal, factor: Tensor) -> None:
        super().__init__()
        self.g = g
        self.hold("factor", factor)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.g.prox(v, stiffness / self.factor)


def least_variation(observation: Observation, iterations: int, weights: Tensor | None = None) -> Tensor:
    """Return the image on the scene's whole canvas. `weights` (B, 1, 1, H, W) multiply each pixel's variation."""
    scene, exposure, noise = observation.scene, observation.exposure, observation.floored(observation.noise.level)
    if observation.noise.spectrum is not None:
        # Dividing by the density leaves out the blur that only averages over a larger pixel.
        passed = 1.0 if scene.sharpness is None else safe_divide(scene.sharpness**2, scene.density, 1.0).clamp(max=1)
        power = BLURRED_COARSENESS + (COARSENESS - BLURRED_COARSENESS) * passed
        noise = noise * (noise / observation.floored(observation.noise.as_white())).clamp(max=1) ** power
    A, fits = scene.constraint(noise, observation.variance())
    weight = scene.stiffness(DATA_WEIGHT / (exposure.gain * noise.detach())).clamp(1, MOST_WEIGHT)
    weight = per_sample(weight, scene.start if isinstance(A, Identity) else scene.data)

    def graph(problem: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(problem, x, [BOX_WEIGHT, weight, 1.0])

    # A fixed count of iterations with tuned weights, and so not `minimize`, since it must be differentiable.
    dims, box = scene.start.ndim - 2, observation.box()
    objective = TotalVariation(joint=True, border="circular", dims=dims, spacing=observation.measurement.spacing)
    method = DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION)
    factor = (SHRINKAGE * math.sqrt(scene.start.shape[1]) / exposure.gain).reshape(-1, 1, 1, *[1] * dims)
    method.maps = box, fits, _Times(objective, factor if weights is None else factor * weights)
    # Without clipping, the caller removes what is still negative, in a way that keeps the light.
    return method(
        Problem([A, objective.transform], box if exposure.clips else Box(), [fits, Everywhere()]), scene.start
    )


def sparing_edges(x: Tensor) -> Tensor:
    """Return weights for `least_variation` that are small where x, in [0, 1], jumps."""
    return EDGE / (EDGE + _steps(x))


def flatness(x: Tensor) -> Tensor:
    """Return 1 for an image of flat regions, and 0 for one with shading or texture, (B, 1, 1, 1)."""
    magnitude = x.square().sum(1, keepdim=True).sqrt()
    steps = _steps(magnitude / peak(magnitude)).flatten(1)
    gentle = safe_divide(steps.clamp(max=GENTLE).sum(1), steps.sum(1), 1.0)
    return per_sample(((FLAT[1] - gentle) / (FLAT[1] - FLAT[0])).clamp(0, 1), x)


def _steps(x: Tensor) -> Tensor:
    return (Gradient("circular")(x).square().sum((1, 2), keepdim=True) + 1e-12).sqrt()
