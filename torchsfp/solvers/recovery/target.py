"""Some stages need Q to be a point or a ball, and fit Ax to its center by least squares."""

import torch
from torch import Tensor

from torchsfp.linalg import norm
from torchsfp.problem import BoundProblem
from torchsfp.sets import Ball, ConvexSet, Point


def has_round_target(problem: BoundProblem) -> bool:
    """Tell whether the one Q is a point or a ball, and there is no fixed-point map."""
    target, *others = problem.Q
    return not others and problem.fixed_point is None and (target.acts_as(Point) or target.acts_as(Ball))


def center_and_radius(target: ConvexSet, origin: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q's center and radius for each sample, given zeros shaped like Ax. A point has the radius 0."""
    zeros = torch.zeros_like(norm(origin))
    if isinstance(target, Ball):
        return origin + target.value("center", origin), zeros + target.value("radius", origin)
    return target.nearest(origin), zeros
