"""An easily inverted M ⪰ Σ kⱼKⱼ*WⱼKⱼ, for the operator Kⱼ, weight Wⱼ and penalty kⱼ of each block."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, add_all, as_tensor, inner, norm, per_sample, probe, safe_divide
from torchsfp.methods.graph import Graph
from torchsfp.operators import Coils, Compose, Fourier, Identity, Mask, Operator
from torchsfp.operators.blur import convolve
from torchsfp.problem import BoundProblem
from torchsfp.solvers.scaling import is_explicit, splitting_weights

POWER_ITERATIONS, POWER_MARGIN = 12, 1.1
RIDGE = 1e-7
EQUALITY = 20.0
"""An equation's weight. A heavier one magnifies rounding errors, which a reflection does not damp."""


@dataclass
class Factorized:
    """M is that sum itself. One factorisation serves only penalties that are all the same."""

    graph: Graph

    @property
    def weights(self) -> list[Scalar]:
        return self.graph.weights

    def inverse(self, rhs: Tensor, penalties: Tensor) -> Tensor:
        assert self.graph.inverse is not None
        return self.graph.inverse(rhs) / per_sample(penalties[:, 0], rhs)

    def ratios(self, multipliers: list[Tensor], dx: Tensor, moves: list[Tensor]) -> Tensor:
        """The penalties (B, blocks) that balance these changes of the multipliers, of x and of the blocks' points."""
        dual = add_all(inner(y, y / W).flatten() for y, W in zip(multipliers, self.weights, strict=True))
        primal = add_all(inner(v, W * v).flatten() for v, W in zip(moves, self.weights, strict=True))
        return safe_divide(dual, primal).sqrt()[:, None].expand(-1, len(moves))


@dataclass
class Spectral:
    """Each Kⱼ*Kⱼ is bounded by a number or a convolution, so each block can have a penalty of its own."""

    bounds: tuple[Tensor, ...]
    """With the dimensions of x; `Wⱼ` is 1 over the largest value, so that all blocks have norm 1."""
    sizes: tuple[Tensor, ...]
    fourier: bool

    @property
    def weights(self) -> list[Scalar]:
        return [1 / size for size in self.sizes]

    def inverse(self, rhs: Tensor, penalties: Tensor) -> Tensor:
        total = add_all(per_sample(k, rhs) * bound for k, bound in zip(penalties.unbind(1), self.bounds, strict=True))
        total = total + RIDGE * per_sample(penalties.amax(1), rhs)
        return convolve(rhs, 1 / total) if self.fourier else rhs / total

    def ratios(self, multipliers: list[Tensor], dx: Tensor, moves: list[Tensor]) -> Tensor:
        primal = [inner(dx, convolve(dx, b) if self.fourier else b * dx).flatten() for b in self.bounds]
        dual = [inner(y, y * size).flatten() for y, size in zip(multipliers, self.sizes, strict=True)]
        return safe_divide(torch.stack(dual, 1), torch.stack(primal, 1)).sqrt()


def choose_metric(problem: BoundProblem, x: Tensor) -> Factorized | Spectral:
    """Exact for matrices that can be factorised. The problem has an operator for each Q."""
    if is_explicit(problem):
        graph = Graph.factorized(problem, x, splitting_weights(problem, x, scale_columns=False, equality=EQUALITY))
        if graph.inverse is not None:
            return Factorized(graph)
    bounds, sizes, fourier = [], [], False
    for A, point in zip([*[Identity()] * len(problem.C), *problem.operators], problem.points(x), strict=True):
        bound = _bound(A, x)
        size = per_sample(bound.flatten(1).amax(1), x)
        size = size.masked_fill(size == 0, 1.0)
        bounds.append(bound / size)
        sizes.append(per_sample(size.flatten(), point))
        fourier = fourier or bound[0].numel() > 1
    return Spectral(tuple(bounds), tuple(sizes), fourier)


def _bound(A: Operator, x: Tensor) -> Tensor:
    """A spectrum or a number that is at least A*A, with the dimensions of x."""
    gram = A.gram(x)
    if gram is not None and gram.basis == "fourier":
        bound = cast(Tensor, gram.values)
    elif (product := _product_of_norms(A, x)) is not None:
        return product.square()
    elif x.ndim < 3 or (shape := A.envelope(x)) is None:
        return per_sample(as_tensor(A.norm_bound(x), x), x).square()
    else:
        bound = shape * _largest_ratio(A, shape, x[:1] if A.is_shared(x) else x)
    return bound.reshape(*[1] * (x.ndim - bound.ndim), *bound.shape)


def _product_of_norms(A: Operator, x: Tensor) -> Tensor | None:
    """Where at most one factor is not a mask, coils or the FFT, this is about as tight as power iteration."""
    if (
        not isinstance(A, Compose)
        or A.customized
        or sum(not isinstance(f, (Mask, Coils, Fourier)) for f in A.factors) > 1
    ):
        return None
    product, point = per_sample(x.real.new_ones(()), x), x
    for factor in A.factors[::-1]:
        product = product * per_sample(as_tensor(factor.norm_bound(point), x), x)
        point = point if factor is A.factors[0] else factor(point)
    return product


def _largest_ratio(A: Operator, shape: Tensor, x: Tensor) -> Tensor:
    """The least c with A*A ⪯ c·shape, by power iteration with a margin."""
    root, v = torch.where(shape > 0, shape, torch.inf).rsqrt(), probe(x)
    for _ in range(POWER_ITERATIONS):
        v = safe_divide(v, norm(v))
        v = A.adjoint(A(convolve(v, root)))
        v = convolve(v if x.is_complex() else v.real, root)
    return POWER_MARGIN * norm(v)
