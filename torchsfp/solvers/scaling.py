"""Weights that even out badly scaled rows and columns. A box's projection is the same in every diagonal metric, so
the weights change the path of a run and not the problem."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, per_sample, safe_divide
from torchsfp.methods.splitting import norm_weights
from torchsfp.operators import Compose, Identity, Mask, Matrix, Operator
from torchsfp.operators.sparse import BoundSparse
from torchsfp.problem import BoundProblem
from torchsfp.sets import ConvexSet

SWEEPS = 10
EQUALITY = 1e3
"""An equation is always active, so it can be enforced almost exactly at no cost to the rest."""
ROUND_SET = 30.0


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
    """The squared factors that give rows norm 1: each row of a box, and the mean row of any other set."""
    sizes = [
        y if target.separable else y.mean(1, keepdim=True)
        for target, y in zip(squares.Q, squares.images(columns), strict=True)
    ]
    return [safe_divide(1.0, size, 1.0) for size in sizes]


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


def splitting_weights(
    problem: BoundProblem, x: Tensor, *, scale_columns: bool = True, equality: float = EQUALITY
) -> list[Scalar]:
    """A weight for each set, by Ruiz's equilibration in the Euclidean norm where the entries are known."""
    weights: list[Scalar]
    if is_explicit(problem):
        squares, columns = _squared_entries(problem), _ones(problem, x)
        for _ in range(SWEEPS if scale_columns and all(S.separable for S in problem.C) else 0):
            rows = [r.expand_as(y) for r, y in zip(_unit_rows(squares, columns), squares.images(columns), strict=True)]
            sizes = columns * squares.pull(rows)
            columns = columns * safe_divide(sizes.mean(1, keepdim=True), sizes, 1.0).sqrt()
        weights = [*[1 / columns] * len(problem.C), *_unit_rows(squares, columns)]
    else:
        weights = norm_weights(problem, x, 1.0)
        for j, target in enumerate(problem.Q, len(problem.C)):
            weights[j] = weights[j] * (1.0 if target.equalities(x) is True else ROUND_SET)
    return [_heavier(*entry, equality) for entry in zip(weights, problem.sets, problem.points(x), strict=True)]


class _Stretched(ConvexSet):
    """factors · S, for a separable S."""

    factors: Tensor

    def __init__(self, inner: ConvexSet, factors: Tensor) -> None:
        super().__init__()
        self.inner = inner
        self.hold("factors", factors)

    def nearest(self, x: Tensor) -> Tensor:
        return self.factors * self.inner.nearest(x / self.factors)


def balanced(problem: BoundProblem, x: Tensor) -> BoundProblem | None:
    """An equivalent problem with rows or whole operators of equal norm, or `None` if that is this one."""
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
