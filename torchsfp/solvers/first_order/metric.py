"""The splitting's metric is an easily inverted M ⪰ Σ ρⱼKⱼ*WⱼKⱼ, for each block's operator, weight and penalty."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torchsfp.cache import Cache
from torchsfp.linalg import Scalar, add_all, as_tensor, inner, norm, per_sample, probe, safe_divide
from torchsfp.methods.graph import RIDGE, Graph
from torchsfp.operators import Coils, Compose, Fourier, Gradient, Mask, Operator
from torchsfp.operators.blur import convolve
from torchsfp.parts import Part
from torchsfp.problem import BoundProblem
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.first_order.weights import column_scales, is_explicit, splitting_weights
from torchsfp.solvers.run.driver import Run, per_run

_INVERSES: Cache[Part | None] = Cache()


@dataclass
class ExactMetric:
    """Here M is that sum itself, inverted as the operators allow.

    So all blocks share one penalty, which M scales with.
    """

    graph: Graph
    units: Tensor
    """This is 1 over the size of each entry of x in balanced units."""

    @property
    def weights(self) -> list[Scalar]:
        return self.graph.weights

    def scale(self, penalties: Tensor, x: Tensor) -> Tensor:
        """Return what `inverse` needs to know of the penalties (B, blocks)."""
        return 1 / per_sample(penalties[:, 0], x)

    def inverse(self, blocks: BoundProblem, rhs: Tensor, scale: Tensor) -> Tensor:
        return self.graph.solve(blocks, rhs) * scale

    def sizes(self, multipliers: list[Tensor], dx: Tensor, *points: list[Tensor]) -> list[Tensor]:
        """Return the norms (B, 1) of a change of the multipliers, of one of the points, and of the
        points themselves.
        """
        scaled = [m / W for m, W in zip(multipliers, self.weights, strict=True)]
        squares = (
            [inner(v, W * v).flatten() for v, W in zip(vs, self.weights, strict=True)] for vs in (scaled, *points)
        )
        return [add_all(parts).sqrt()[:, None] for parts in squares]


@dataclass
class SpectralMetric:
    """Each Kⱼ*Kⱼ is bounded by a number or a convolution, so each block can have a penalty of its own."""

    bounds: list[Tensor]
    """Each bound has the dimensions of x, and a largest value of 1."""
    weights: list[Tensor]
    """Each weight is 1 over what that value was, so that all blocks have norm 1."""
    fourier: bool
    units = 1.0

    def scale(self, penalties: Tensor, x: Tensor) -> Tensor:
        total = add_all(per_sample(k, x) * bound for k, bound in zip(penalties.unbind(1), self.bounds, strict=True))
        return 1 / (total + SETTINGS.spectral_ridge * per_sample(penalties.amax(1), x))

    def inverse(self, blocks: BoundProblem, rhs: Tensor, scale: Tensor) -> Tensor:
        return convolve(rhs, scale) if self.fourier else rhs * scale

    def sizes(self, multipliers: list[Tensor], dx: Tensor, *points: list[Tensor]) -> list[Tensor]:
        """Return what `ExactMetric.sizes` does, for each block, with the change of x in the place of
        that of the points.
        """
        dual = [inner(m, m / W) for m, W in zip(multipliers, self.weights, strict=True)]
        primal = [inner(dx, convolve(dx, b) if self.fourier else b * dx) for b in self.bounds]
        whole = [inner(v, W * v) for v, W in zip(points[1], self.weights, strict=True)]
        return [torch.stack([part.flatten() for part in parts], 1).abs().sqrt() for parts in (dual, primal, whole)]


Metric = ExactMetric | SpectralMetric


@per_run
def choose_metric(run: Run) -> Metric:
    """Choose the exact metric for matrices that can be factorised, and for projections, which need many digits."""
    program, x, blocks = run.program, run.x, replace(run.program.blocks, tally=None)
    if program.curvature or is_explicit(blocks):
        columns = None if program.curvature else column_scales(blocks, x)
        weights = splitting_weights(blocks, x, columns, light=not program.curvature)
        units = x.real.new_ones(()) if columns is None else columns.rsqrt()

        def factorize() -> Part | None:
            return Graph.factorized(blocks, x, weights, RIDGE * units.square()).inverse

        if program.owners and is_explicit(blocks):
            inputs = [t for A in blocks.operators for t in A.tensors()] + [as_tensor(W, x) for W in weights]
            inverse = _INVERSES.get(program.owners[0], [*inputs, x.new_zeros(len(blocks.C), x.shape[1])], factorize)
        else:
            inverse = factorize()
        if program.curvature or inverse is not None:
            return ExactMetric(Graph(blocks.points(x), weights, inverse), units)
    bounds = [_bound(program.operator(k), x) for k in range(len(blocks.sets))]
    sizes = [safe_divide(1.0, bound.flatten(1).amax(1), 1.0) for bound in bounds]
    return SpectralMetric(
        [bound * per_sample(size, x) for bound, size in zip(bounds, sizes, strict=True)],
        [per_sample(size, v) for size, v in zip(sizes, blocks.points(x), strict=True)],
        any(bound[0].numel() > 1 for bound in bounds),
    )


def _bound(A: Operator, x: Tensor) -> Tensor:
    """Return a spectrum or a number that is at least A*A, with the dimensions of x."""
    gram = A.gram(x)
    if gram is not None and gram.basis == "fourier":
        bound = cast(Tensor, gram.values)
    elif A.acts_as(Gradient):  # Its other border only leaves differences out.
        bound = cast(Tensor, A.envelope(x))
    elif (product := _product_of_norms(A, x)) is not None:
        return product.square()
    elif x.ndim < 3 or (shape := A.envelope(x)) is None:
        return per_sample(as_tensor(A.norm_bound(x), x), x).square()
    else:
        bound = shape * _largest_ratio(A, shape, x[:1] if A.is_shared(x) else x)
    return bound.reshape(*[1] * (x.ndim - bound.ndim), *bound.shape)


def _product_of_norms(A: Operator, x: Tensor) -> Tensor | None:
    """Bound a product's norm by its factors'.

    If at most one is not a mask, coils or the FFT, that is about as tight as power iteration.
    """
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
    """Return the least c with A*A ⪯ c·shape, by power iteration with a margin."""
    root, v = torch.where(shape > 0, shape, torch.inf).rsqrt(), probe(x)
    for _ in range(SETTINGS.power_iterations):
        v = safe_divide(v, norm(v))
        v = A.adjoint(A(convolve(v, root)))
        v = convolve(v if x.is_complex() else v.real, root)
    return SETTINGS.power_margin * norm(v)
