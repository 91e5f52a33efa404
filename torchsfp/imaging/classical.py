"""Among the images in [0, 1] that fit the data to within the noise, one of low total variation."""

import math

from torch import Tensor

from torchsfp.imaging.observation import Observation
from torchsfp.linalg import Scalar, per_sample
from torchsfp.methods import DouglasRachford
from torchsfp.methods.graph import Graph
from torchsfp.objectives import TotalVariation
from torchsfp.operators import Identity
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


class _Times(Proximal):
    def __init__(self, g: Proximal, factor: Tensor) -> None:
        super().__init__()
        self.g = g
        self.hold("factor", factor, rank=0)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.g.prox(v, stiffness / self.value("factor", v))


def least_variation(seen: Observation, iterations: int) -> Tensor:
    """The image on the scene's whole canvas."""
    scene, exposure, noise = seen.scene, seen.exposure, seen.floored(seen.noise.level)
    if seen.noise.spectrum is not None:
        noise = noise * (noise / seen.floored(seen.noise.as_white())).clamp(max=1) ** COARSENESS
    A, fits = scene.constraint(noise, seen.variance())
    weight = scene.stiffness(DATA_WEIGHT / (exposure.gain * noise.detach())).clamp(1, MOST_WEIGHT)
    weight = per_sample(weight, scene.start if isinstance(A, Identity) else scene.data)

    def graph(problem: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(problem, x, [BOX_WEIGHT, weight, 1.0])

    # A fixed count of iterations with tuned weights, and so not `minimize`, since it must be differentiable.
    objective, box = TotalVariation(joint=True, border="circular"), exposure.box()
    method = DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION)
    method.maps = box, fits, _Times(objective, SHRINKAGE * math.sqrt(scene.start.shape[1]) / exposure.gain)
    # Without clipping, the caller removes what is still negative, in a way that keeps the light.
    return method(
        Problem([A, objective.transform], box if exposure.clips else Box(), [fits, Everywhere()]), scene.start
    )
