"""These are the papers' small examples, whose sets are quadrics.

The origin solves each of them, and the starts lie elsewhere.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsfp.collection.case import Case
from torchsfp.collection.draws import Draws
from torchsfp.operators import Mask
from torchsfp.problem import Problem
from torchsfp.sets import Ball, Hyperplane, LevelSet, Point

ZHANG_LI_STARTS = (
    *((1, 2, 3), (5, 1, 9), (0.1, -2, -1), (-1, -1, 3), (0.2785, 0.547, 0.9575), (0, 0.06, 1.005)),
    *((0.05, 0.01, 0.02), (-7, -1, 0), (-0.4, 0.555, 0.888), (-5, -10, 6), (-24, -42, -10), (0.1, 0.1, 0.1)),
)
"""These are the six starts of Zhang and Li's Table 2, and then the six of their Table 3."""


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _quadric_value(v: Tensor, H: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return ((v @ H) * v).sum(1) / 2 + v @ b + c


def _quadric_gradient(v: Tensor, H: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return v @ H + b


def _quadric(H: Tensor, b: Tensor, c: float) -> LevelSet:
    """Return the level set {½vᵀHv + bᵀv + c ≤ 0}."""
    return LevelSet(_quadric_value, _quadric_gradient, (H, b, _tensor(c)))


def _upright(squares: Sequence[float], slopes: Sequence[float], constant: float) -> LevelSet:
    """Return the level set {Σ squaresᵢvᵢ² + Σ slopesᵢvᵢ + constant ≤ 0}."""
    return _quadric(2 * _tensor(squares).diag(), _tensor(slopes), constant)


def _solved_by_origin(problem: Problem, x0: Tensor, x1: Tensor | None = None, *, only: bool = False) -> Case:
    return Case(problem, x0, x1, solution=torch.zeros_like(x0), truth=torch.zeros_like(x0) if only else None)


def zhang_li_3d(draws: Draws, n: int) -> Case:
    """Build Zhang and Li's Example 4.2, which has a parabolic cylinder and an ellipsoid on each side."""
    C = [_upright([0, 1, 0], [1, 0, 2], 0), _upright([1 / 16, 1 / 9, 1 / 4], [0, 0, 0], -1)]
    Q = [_upright([1, 0, 0], [0, 1, -1], 0), _upright([1 / 4, 1 / 4, 1 / 9], [0, 0, 0], -1)]
    A = _tensor([[2, -1, 3], [4, 2, 5], [2, 0, 2]]).repeat(draws.batch, 1, 1)
    return _solved_by_origin(Problem(A, C, Q), draws.starts(_tensor(ZHANG_LI_STARTS)))


def zhang_li_quadrics(draws: Draws, n: int, *, count: int = 10) -> Case:
    """Build their Example 4.3, with balls as C, and as Q random quadrics that are shifted to be convex.

    Past 20 unknowns the radii grow with √n.
    """
    A, identity, C, Q = draws.uniform(n, n), torch.eye(n, dtype=torch.float64), [], []
    for _ in range(count):
        H = draws.uniform(n, n, low=2, high=10).triu()
        H = H + H.triu(1).T
        H = H - torch.linalg.eigvalsh(H)[0].clamp(max=0) * identity
        Q.append(_quadric(H, draws.uniform(n, low=-30, high=-20), float(draws.uniform(low=-60, high=-50))))
        center, radius = draws.uniform(n, high=16), draws.uniform(low=100, high=120) * max(n / 20, 1) ** 0.5
        C.append(_quadric(2 * identity, -2 * center, float(center.square().sum() - radius**2)))
    starts = torch.stack([identity.diag(), identity.diag() / 10, draws.uniform(n, high=10)])
    return _solved_by_origin(Problem(A.repeat(draws.batch, 1, 1), C, Q), draws.starts(starts))


def zhang_ma_function(draws: Draws, n: int) -> Case:
    """Build Zhang and Ma's Example 2, in L²[0, 1].

    A function is stored as its values at Gauss's nodes times the roots of the weights, which keeps its norm.
    """
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(n))
    t, roots = (nodes + 1) / 2, (weights / 2).sqrt()
    problem = Problem(Mask(_tensor(0.5)), Ball(0, t.new_ones(draws.batch)), Hyperplane(roots * t, 0))
    x0 = draws.starts(roots * torch.stack([3 * t**4 + t**6, t.exp() / 8]))
    return _solved_by_origin(problem, x0, (roots * 5 * t).repeat(draws.batch, 1))


def zhang_ma_paraboloids(draws: Draws, n: int, *, rows: int = 20) -> Case:
    """Build their Example 3, which asks that x₁ ≥ x₂² + x₃² + …, and for y = Ax that 1 - y₁ ≥ y₂² + y₃² + …."""
    C = _upright([0] + [1] * (n - 1), [-1] + [0] * (n - 1), 0)
    Q = _upright([0] + [1] * (rows - 1), [1] + [0] * (rows - 1), -1)
    return _solved_by_origin(Problem(draws.uniform(draws.batch, rows, n), C, Q), *draws.uniform(2, draws.batch, n))


def _sine_map(x: Tensor) -> Tensor:
    return x - x.sin() / 2


def wu_fixed_point(draws: Draws, n: int) -> Case:
    """Ask for x in the unit ball with Ax = 0 and x = x - sin(x)/2. Each sample has its own matrix."""
    problem = Problem(draws.normal(draws.batch, n, n), Ball(0, 1), Point(0), fixed_point=_sine_map)
    return _solved_by_origin(problem, *draws.uniform(2, draws.batch, n), only=True)
