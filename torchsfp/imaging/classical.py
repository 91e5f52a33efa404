"""Among the images in [0, 1] that fit the data to within the noise, one of low total variation."""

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
RELAXATION = 1.7
SHRINKAGE = 0.04
BOX_WEIGHT = 0.05
DATA_WEIGHT = 0.6
"""Weights against the gradient's 1. The data's is divided by the noise. They set the speed, not the limit."""
MOST_WEIGHT = 300
WEIGHTING = {False: 0.6, True: 0.8}
"""The power of its variance that a squared misfit is divided by, by whether the operator mixes pixels.

The best threshold for an edge grows as the noise does, and not as its variance, so 1 would flatten the noisiest parts.
"""
COARSENESS = 0.2
"""Coarse noise is costly to remove, so less of it is: by this power of its level over that of white noise as strong."""
EDGE = 0.05
"""A step of this size costs half as much as a gentle one, if edges are spared."""
GENTLE, FLAT = 0.01, (0.066, 0.08)
"""Steps cut off at the first of these hold a share of the variation below this range in a phantom, above in a scan."""


class _Times(Proximal):
    factor: Tensor

    def __init__(self, g: Proximal, factor: Tensor) -> None:
        super().__init__()
        self.g = g
        self.hold("factor", factor)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.g.prox(v, stiffness / self.factor)


def least_variation(seen: Observation, iterations: int, weights: Tensor | None = None) -> Tensor:
    """The image on the scene's whole canvas. `weights` (B, 1, 1, H, W) multiply each pixel's variation."""
    scene, exposure, noise = seen.scene, seen.exposure, seen.floored(seen.noise.level)
    if seen.noise.spectrum is not None:
        noise = noise * (noise / seen.floored(seen.noise.as_white())).clamp(max=1) ** COARSENESS
    A, fits = scene.constraint(noise, seen.variance())
    weight = scene.stiffness(DATA_WEIGHT / (exposure.gain * noise.detach())).clamp(1, MOST_WEIGHT)
    weight = per_sample(weight, scene.start if isinstance(A, Identity) else scene.data)

    def graph(problem: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(problem, x, [BOX_WEIGHT, weight, 1.0])

    # A fixed count of iterations with tuned weights, and so not `minimize`, since it must be differentiable.
    dims, box = scene.start.ndim - 2, seen.box()
    objective = TotalVariation(joint=True, border="circular", dims=dims, spacing=seen.measurement.spacing)
    method = DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION)
    factor = (SHRINKAGE * math.sqrt(scene.start.shape[1]) / exposure.gain).reshape(-1, 1, 1, *[1] * dims)
    method.maps = box, fits, _Times(objective, factor if weights is None else factor * weights)
    # Without clipping, the caller removes what is still negative, in a way that keeps the light.
    return method(
        Problem([A, objective.transform], box if exposure.clips else Box(), [fits, Everywhere()]), scene.start
    )


def sparing_edges(x: Tensor) -> Tensor:
    """Weights for `least_variation` that are small where x, in [0, 1], jumps."""
    return EDGE / (EDGE + _steps(x))


def flatness(x: Tensor) -> Tensor:
    """1 for an image of flat regions, and 0 for one with shading or texture, (B, 1, 1, 1)."""
    magnitude = x.square().sum(1, keepdim=True).sqrt()
    steps = _steps(magnitude / peak(magnitude)).flatten(1)
    gentle = safe_divide(steps.clamp(max=GENTLE).sum(1), steps.sum(1), 1.0)
    return per_sample(((FLAT[1] - gentle) / (FLAT[1] - FLAT[0])).clamp(0, 1), x)


def _steps(x: Tensor) -> Tensor:
    return (Gradient("circular")(x).square().sum((1, 2), keepdim=True) + 1e-12).sqrt()
