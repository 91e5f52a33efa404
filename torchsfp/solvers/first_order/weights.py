"""These weights even out badly scaled rows and columns.

A box's projection is the same in every diagonal metric, so the weights change the path of a run and not the problem.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, per_sample, safe_divide
from torchsfp.methods.splitting import norm_weights
from torchsfp.operators import Compose, Identity, Mask, Matrix, Operator
from torchsfp.operators.sparse import BoundSparse
from torchsfp.problem import BoundProblem
from torchsfp.sets import ConvexSet, Product
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.scaling import equilibrate


def is_explicit(problem: BoundProblem) -> bool:
    return all(A.explicit or A.acts_as(Identity) for A in problem.operators) and any(
        A.explicit for A in problem.operators
    )


def _squared_entries(problem: BoundProblem) -> BoundProblem:
    operators: list[Operator] = [
        BoundSparse(A.pattern, A.values.abs().square())
        if isinstance(A, BoundSparse)
        else Matrix(A.tensor.abs().square())
        if isinstance(A, Matrix)
        else A
        for A in problem.operators
    ]
    return replace(problem, operators=operators, tally=None)


def _unit_rows(squares: BoundProblem, columns: Tensor) -> list[Tensor]:
    """Return the squared factors that give rows norm 1: each row of a box, and the mean row of any other set."""
    return [safe_divide(1.0, S._pooled(y), 1.0) for S, y in zip(squares.Q, squares.images(columns), strict=True)]


def _ones(problem: BoundProblem, x: Tensor) -> Tensor:
    shared = all(A.batch_size() is None for A in problem.operators)
    return torch.ones_like((x[:1] if shared else x).real)


def _heavier(weight: Scalar, constraint: ConvexSet, point: Tensor, factor: float) -> Scalar:
    equal = constraint.equalities(point)
    if not isinstance(equal, Tensor):
        return weight * factor if equal else weight
    if equal.ndim == point.ndim and (equal == equal[:1]).all():  # One factorisation then serves the whole batch.
        equal = equal[:1]
    if equal.all() or not equal.any():
        return weight * factor if equal.all() else weight
    factors = torch.where(equal, factor, 1.0).to(point.real.dtype)
    return weight * factors.reshape(*[1] * (point.ndim - equal.ndim), *equal.shape)


def column_scales(problem: BoundProblem, x: Tensor) -> Tensor | None:
    """Return the squared size of each entry of x in balanced units, if the matrices are known and C lets them differ.

    A product of sets lets its pieces differ from each other.
    """
    if not (is_explicit(problem) and all(S.separable or S.acts_as(Product) for S in problem.C)):
        return None
    squares, ones = _squared_entries(problem), _ones(problem, x)
    shapes = [y.shape[1:] for y in squares.images(ones)]

    def pull(rows: list[Tensor]) -> Tensor:
        sums = squares.pull([r.expand(len(ones), *shape) for r, shape in zip(rows, shapes, strict=True)])
        for S in problem.C:
            sums = S._pooled(sums)
        return sums

    return equilibrate(partial(_unit_rows, squares), pull, ones, SETTINGS.sweeps)


def splitting_weights(
    problem: BoundProblem, x: Tensor, columns: Tensor | None = None, *, light: bool = False
) -> list[Scalar]:
    """Return a weight for each set, which gives its rows norm 1 where the entries are known, under these
    `column_scales`.
    """
    weights: list[Scalar]
    if is_explicit(problem):
        columns = _ones(problem, x) if columns is None else columns
        first = [1 / S._pooled(columns) for S in problem.C]
        weights = [*first, *_unit_rows(_squared_entries(problem), columns)]
    else:
        weights = norm_weights(problem, x, 1.0)
        for j, target in enumerate(problem.Q, len(problem.C)):
            weights[j] = weights[j] * (1.0 if target.equalities(x) is True else SETTINGS.round_weight)
    equality = SETTINGS.light_equality_weight if light else SETTINGS.equality_weight
    blocks = zip(weights, problem.sets, problem.points(x), strict=True)
    return [_heavier(weight, g, point, equality) for weight, g, point in blocks]


class _Stretched(ConvexSet):
    """This is the set factors · S, for a separable S."""

    factors: Tensor

    def __init__(self, inner: ConvexSet, factors: Tensor) -> None:
        super().__init__()
        self.inner = inner
        self.hold("factors", factors)

    def nearest(self, x: Tensor) -> Tensor:
        return self.factors * self.inner.nearest(x / self.factors)


def balanced(problem: BoundProblem, x: Tensor) -> BoundProblem | None:
    """Return an equivalent problem with rows or whole operators of equal norm, or `None` if that is this one."""
    if is_explicit(problem) and all(target.separable for target in problem.Q):
        squares = _squared_entries(problem)
        factors = [rows.sqrt() for rows in _unit_rows(squares, _ones(problem, x))]
        shared = factors[: len(problem.operators)]
        operators: list[Operator] = [Compose(Mask(f), A) for f, A in zip(shared, problem.operators, strict=True)]
        targets: list[ConvexSet] = [_Stretched(target, f) for target, f in zip(problem.Q, factors, strict=True)]
        scaled = replace(problem, operators=operators, Q=targets, known_lipschitz=None)
        return scaled if len(operators) == 1 else balanced(scaled, x)
    if len(problem.operators) == 1:
        return None
    weights: list[Scalar] = [per_sample(safe_divide(1.0, as_tensor(s, x)), x) for s in problem.squared_norms(x)]
    return replace(problem, weights=weights, known_lipschitz=float(len(weights)))
