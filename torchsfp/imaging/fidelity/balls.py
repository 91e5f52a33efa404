"""The measurements that lie within the noise of y: the set Q, where a user states none."""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, add_scaled, norm, peak, safe_divide, total
from torchsfp.operators import Operator
from torchsfp.operators.blur import power_of
from torchsfp.sets import ConvexSet

FIT = 0.92
"""The misfit may be this share of the noise, since a good restoration reproduces some of the noise too."""
NEWTON_STEPS = 6
"""A projection onto an ellipsoid takes this many steps. The count is fixed, so that nothing waits for the host."""
DERIVED_STEPS = 2
"""Only the last steps keep a graph. At the root, two give the first and the second derivative."""


class NoiseBall(ConvexSet):
    """This is the set {‖observed · (v - data) / √variance‖ ≤ the size of the noise on `count` measurements}.

    Unobserved entries are free. With a `variance` for each entry the set is an ellipsoid.
    """

    data: Tensor
    observed: Tensor
    variance: Tensor | None

    def __init__(
        self, data: Tensor, observed: Tensor, noise: Tensor, count: Tensor, variance: Tensor | None = None
    ) -> None:
        super().__init__()
        self.hold("data", data)
        self.hold("observed", observed)
        self.hold("radius", FIT * noise * count.flatten().sqrt(), rank=0)
        if variance is None:
            self.variance = None
        else:
            self.hold("variance", variance)

    def excess(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the misfit, and the share of it that lies beyond the radius."""
        misfit, radius = self.observed * (v - self.data), self.value("radius", v)
        if self.variance is None:
            return misfit, 1 - safe_divide(radius, norm(misfit), 1.0).clamp(max=1)
        return misfit, _share_beyond(misfit, self.variance, radius)

    def nearest(self, x: Tensor) -> Tensor:
        misfit, share = self.excess(x)
        return add_scaled(x, -share, misfit)


class Preimage(ConvexSet):
    """This is the set {x : Ax in the ball}, for an A with orthonormal rows."""

    def __init__(self, A: Operator, ball: NoiseBall) -> None:
        super().__init__()
        self.A, self.ball = A, ball

    def nearest(self, x: Tensor) -> Tensor:
        misfit, share = self.ball.excess(self.A(x))
        return x - self.A.adjoint(share * misfit)


def _share_beyond(misfit: Tensor, variance: Tensor, radius: Scalar) -> Tensor:
    """Return λ / (variance + λ), for the λ ≥ 0 at which the rest of the misfit has the weighted length `radius`.

    The length's reciprocal is concave in λ and nearly linear, so Newton's method rises to the root in a few steps
    (Moré and Sorensen 1983).
    """
    scale = peak(misfit).clamp(min=1e-12)
    energy, target = variance * power_of(misfit / scale), (radius / scale).clamp(1e-6, 1e9)
    multiplier = torch.zeros_like(target)
    with torch.no_grad():
        for _ in range(NEWTON_STEPS - DERIVED_STEPS):
            multiplier = _newton_step(multiplier, energy, variance, target)
    for _ in range(DERIVED_STEPS):
        multiplier = _newton_step(multiplier, energy, variance, target)
    return multiplier / (variance + multiplier)


def _newton_step(multiplier: Tensor, energy: Tensor, variance: Tensor, target: Tensor) -> Tensor:
    inverse = 1 / (variance + multiplier)
    terms = energy * inverse.square()
    squared = total(terms).clamp(min=1e-12)
    step = squared / total(terms * inverse).clamp(min=1e-24) * (squared.sqrt() / target - 1)
    return (multiplier + step).relu()
