"""This module defines what every scene offers to the restorers."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.imaging.tiles import taken
from torchsfp.linalg import Scalar, add_scaled, norm, peak, per_sample, safe_divide, total
from torchsfp.operators import Operator
from torchsfp.operators.blur import padding, power_of
from torchsfp.sets import ConvexSet

FIT = 0.92
"""The misfit may be this share of the noise, since a good restoration reproduces some of the noise too."""
DETAIL = 0.04
"""Typical detail in a photo has this size."""
NEWTON_STEPS = 6
"""A projection onto an ellipsoid takes this many steps. The count is fixed, so that nothing waits for the host."""


def photo_spectrum(squared_frequency: Tensor, reach: float) -> Tensor:
    """Return the variance at each frequency of an image whose pixels correlate as exp(-distance/reach)."""
    return 3 * DETAIL**2 * (reach**-2 + squared_frequency) ** -1.5


@dataclass(kw_only=True)
class Scene:
    """A scene says that data = operator(x) + noise, on a canvas of which `window` is the image that the
    user asked for.
    """

    operator: Operator
    """The operator has a norm of about 1."""
    data: Tensor
    start: Tensor
    gain: Tensor
    """The user's noise over this is the noise on `data`. It is shaped to broadcast against that."""
    density: Tensor
    """There are this many measurements for each pixel."""
    sharpness: Tensor | None = None
    """This is the Euclidean norm of the kernel, if there is one: 1 for no blur, and smaller for more."""
    variance: Tensor | None = None
    """This is each entry's variance over the mean variance, on the data's grid. Only a local scene has one."""
    window: tuple[slice, ...] = ()
    observed: Tensor | None = None
    """This is 1 for the entries of the data that count and 0 for the others, or `None` if all count."""
    local = False
    """This is set if each measurement sees only pixels near one another, as under a blur or a mask."""

    def correction(self, x: Tensor, damping: Tensor, unevenness: Tensor | None = None) -> Tensor:
        """Return A*(AA* + damping · unevenness)⁻¹(Ax - data), for a damping (B,) and a factor for each entry of the
        data.
        """
        raise NotImplementedError

    def constraint(self, noise: Tensor, variance: Tensor | None = None) -> tuple[Operator, ConvexSet]:
        """Return an operator and a set which say that x fits the data to within the noise, whose level is (B,)."""
        observed = torch.ones_like(self.data[:1].real)
        return self.operator, NoiseBall(self.data, observed, noise, total(observed))

    def count(self) -> Tensor:
        """Count the user's measurements."""
        return self.density * self.crop(self.start)[0].numel()

    def on_canvas(self, values: Tensor) -> Tensor:
        """Move a map from the data's grid to the image's."""
        return values

    def starting_from(self, start: Tensor) -> Self:
        return replace(self, start=start)

    def stiffness(self, usual: Tensor) -> Tensor:
        """Return the constraint's weight in a splitting. A heavy one slows the pixels that are not observed."""
        return usual * self.density.square()

    def crop(self, x: Tensor) -> Tensor:
        return taken(x, self.window)

    def embed(self, image: Tensor) -> Tensor:
        """Extend an image of the window's size over the canvas."""
        if not self.window:
            return image
        sides = zip(self.window, self.start.shape[2:], strict=True)
        return pad(image, padding((span.start, length - span.stop) for span, length in sides), mode="replicate")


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
    for _ in range(NEWTON_STEPS):
        inverse = 1 / (variance + multiplier)
        terms = energy * inverse.square()
        squared = total(terms).clamp(min=1e-12)
        step = squared / total(terms * inverse).clamp(min=1e-24) * (squared.sqrt() / target - 1)
        multiplier = (multiplier + step).relu()
    return multiplier / (variance + multiplier)


def start_damping(noise: Tensor, x: Tensor) -> Tensor:
    """Return the damping of an inverse that amplifies the noise to no more than a photo's detail."""
    return per_sample((noise / DETAIL).square() + 1e-6, x)
