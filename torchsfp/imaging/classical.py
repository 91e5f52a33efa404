"""Among the images in [0, 1] that fit the data to within the noise, one of low total variation."""

import math

from torch import Tensor

from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.scenes import Scene
from torchsfp.linalg import per_sample
from torchsfp.methods import DouglasRachford, Method
from torchsfp.methods.graph import Graph
from torchsfp.operators import Gradient, Identity
from torchsfp.problem import BoundProblem, Problem
from torchsfp.sets import ConvexSet
from torchsfp.sets.balls import group_norms

ITERATIONS = 30
RELAXATION = 1.7
SHRINKAGE = 0.04
BOX_WEIGHT = 0.05
DATA_WEIGHT = 0.6
"""Weights against the gradient's 1. The data's is divided by the noise. They set the speed, not the limit."""


class _TowardFlat(ConvexSet):
    """A bounded move of each pixel's gradient towards 0, with the channels taken together.

    This is the proximal map of total variation. Put in the place of a projection, it makes Douglas–Rachford
    converge to the feasible image of least total variation.
    """

    def __init__(self, gain: Tensor) -> None:
        super().__init__()
        self.hold("shrinkage", SHRINKAGE / gain, rank=0)

    def nearest(self, x: Tensor) -> Tensor:
        shrinkage = self.value("shrinkage", x) * math.sqrt(x.shape[2])
        return x * (1 - shrinkage / group_norms(x, (1, 2)).clamp(min=shrinkage))


def least_variation(scene: Scene, noise: Tensor, exposure: Exposure, iterations: int) -> Tensor:
    A, fits = scene.constraint(noise)
    weight = (DATA_WEIGHT / (exposure.gain * noise.detach()) * scene.stiffness()).clamp(1, 300)
    weight = per_sample(weight, scene.start if isinstance(A, Identity) else scene.data)

    def graph(problem: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(problem, x, [BOX_WEIGHT, weight, 1.0])

    problem = Problem([A, Gradient("circular")], exposure.box(), [fits, _TowardFlat(exposure.gain)])
    return DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION)(problem, scene.start)


def feasible_image(scene: Scene, noise: Tensor, exposure: Exposure, method: Method) -> Tensor:
    """What a method reaches from the photo, on the same constraints and with no prior."""
    A, fits = scene.constraint(noise)
    return method(Problem(A, exposure.box(), fits), scene.start)
