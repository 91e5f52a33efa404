"""Among the images in [0, 1] that fit the data to within the noise, one of low total variation."""

import math

import torch
from torch import Tensor

from torchsfp.imaging.scene import Scene
from torchsfp.linalg import add_scaled, norm, per_sample, safe_divide, total
from torchsfp.methods import DouglasRachford, Method
from torchsfp.methods.graph import Graph
from torchsfp.operators import Gradient, Operator
from torchsfp.operators.blur import Convolution, spread
from torchsfp.problem import BoundProblem, Problem
from torchsfp.sets import Box, ConvexSet
from torchsfp.sets.balls import group_norms

ITERATIONS = 30
RELAXATION = 1.7
FIT = 0.92
"""The misfit allowed, as a share of the noise: a good restoration reproduces some of the noise too."""
SHRINKAGE = 0.04
BOX_WEIGHT = 0.05
DATA_WEIGHT = 0.6
"""Weights against the gradient's 1. The data's is divided by the noise. They set the speed, not the limit."""


class _NoiseBall(ConvexSet):
    """{‖observed · (v - data)‖ ≤ radius}. Unobserved pixels are free."""

    data: Tensor
    observed: Tensor

    def __init__(self, data: Tensor, observed: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.hold("data", data)
        self.hold("observed", observed)
        count = total(observed.expand_as(data))
        self.hold("radius", (FIT * per_sample(noise, data) * count.sqrt()).flatten(), rank=0)

    def nearest(self, x: Tensor) -> Tensor:
        misfit = self.observed * (x - self.data)
        return add_scaled(x, safe_divide(self.value("radius", x), norm(misfit), 1.0).clamp(max=1) - 1, misfit)


class _TowardFlat(ConvexSet):
    """A bounded move of each pixel's gradient towards 0, with the channels taken together.

    This is the proximal map of total variation. Put in the place of a projection, it makes Douglas–Rachford
    converge to the feasible image of least total variation.
    """

    def nearest(self, x: Tensor) -> Tensor:
        shrinkage = SHRINKAGE * math.sqrt(x.shape[2])
        return x * (1 - shrinkage / group_norms(x, (1, 2)).clamp(min=shrinkage))


def _data_constraint(scene: Scene, noise: Tensor) -> tuple[Operator, ConvexSet]:
    A, data = scene.operator, scene.data
    observed = torch.ones_like(data[:1].real) if scene.observed is None else scene.observed
    if isinstance(A, Convolution) and A.factor > 1:  # Pixels that downsampling drops are simply unobserved.
        A, data, observed = Convolution(A.spectrum, A.size), spread(data, A.factor), spread(observed, A.factor)
    return A, _NoiseBall(data, observed, noise)


def least_variation(scene: Scene, noise: Tensor, iterations: int) -> Tensor:
    A, fits = _data_constraint(scene, noise)
    # A heavy weight slows the unobserved pixels, so it falls with their share.
    weight = per_sample(
        DATA_WEIGHT / noise.detach() * scene.density.square() * (1 if scene.blurred else 0.1), scene.data
    )

    def graph(problem: BoundProblem, x: Tensor) -> Graph:
        return Graph.factorized(problem, x, [BOX_WEIGHT, weight.clamp(1, 300), 1.0])

    problem = Problem([A, Gradient("circular")], Box(0, 1), [fits, _TowardFlat()])
    return DouglasRachford(graph=graph, iterations=iterations, relaxation=RELAXATION)(problem, scene.start)


def feasible_image(scene: Scene, noise: Tensor, method: Method) -> Tensor:
    """What a method reaches from the photo, on the same constraints and with no prior."""
    A, fits = _data_constraint(scene, noise)
    return method(Problem(A, Box(0, 1), fits), scene.start)
