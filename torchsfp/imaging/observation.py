"""This module makes a measurement ready for any strategy, by handling its gaps, units, noise and highlights."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.gaps import marking_factor, measured_entries, with_hidden_pixels, without_gaps
from torchsfp.imaging.highlights import Highlights, lamps, lone_pixels, makes_lone_pixels
from torchsfp.imaging.kernel_checks import warn_if_suspect
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.noise import Noise, NoiseLike, noise_of
from torchsfp.imaging.noise.model import LEAST_VARIANCE
from torchsfp.imaging.planes import Planes, first_guess, smooth_phase, white_of
from torchsfp.imaging.scenes import Scene, take_apart
from torchsfp.imaging.scenes.general import check_real_images
from torchsfp.linalg import peak, per_sample, safe_divide
from torchsfp.operators import Compose, Fourier, Function, Identity, Mask, Operator
from torchsfp.operators.base import factors_of
from torchsfp.operators.blur import last_dims
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.mosaic import mosaic_as_mask
from torchsfp.parts import Data, to_tensor
from torchsfp.runtime import readable
from torchsfp.sets import Box

LEAST_NOISE = 1e-3
"""This much noise is always added in quadrature.

It is about the rounding of 8-bit pixels, and keeps the data step well conditioned.
"""


@dataclass
class Measurement:
    """A measurement is y = Ax + noise, with y finite, in floats, and without an offset."""

    y: Tensor
    A: Operator
    noise: Noise
    exact: bool = False
    """This is set if the user said that there is no noise."""
    lone_pixels: Highlights | None = None
    lamps: Highlights | None = None
    planes: Planes | None = None
    """This is, for a complex image, the last factor of A. The user's image is white · planes(x)."""
    white: Tensor | None = None
    spacing: tuple[float, ...] | None = None
    """These are a pixel's length along each side, over the shortest of them."""

    @staticmethod
    def of(
        y: Data, operator: Any, noise: NoiseLike, *, x0: Tensor | None = None, scaled: bool = False
    ) -> "Measurement":
        """Check and convert a user's input.

        `x0` gives its shape to a function that has none, and `scaled` says that a complex image's white is 1.
        """
        y = unit_range(to_tensor(y, "y"))
        A = mosaic_as_mask(Identity() if operator is None else as_operator(operator), y)
        A = A if x0 is None else with_input_shape(A, for_batch(x0, y.shape[0]))
        is_complex = takes_complex_images(A, y)
        y, A = without_gaps(y, _with_one_fourier(A, y) if is_complex else A)
        parts, seen = take_apart(A), measured_entries(y, A)
        blur = None if parts is None else parts[1]
        # A `Noise` comes from within the package, with a tile or a patch whose kernel needs no second look.
        if blur is not None and not isinstance(noise, Noise) and readable(blur.kernel):
            warn_if_suspect(blur.kernel, blur.dims)
        k_space = first.dims if isinstance(first := factors_of(A)[0], Fourier) else 0
        kernel = blur.kernel_for(y) if noise is None and blur is not None and blur.factor == 1 else None
        y, found = noise_of(
            y, noise, seen, image=parts is not None, blurred=blur is not None, k_space=k_space, kernel=kernel
        )
        exact = isinstance(noise, (int, float)) and noise == 0
        if is_complex:
            return Measurement(y if seen is None else y * seen, A, found, exact).in_planes(scaled)
        if (factor := marking_factor(y, A)) is not None:
            y, found = y * per_sample(factor, y), found.times(factor)
        return Measurement(y, A, found, exact)

    def is_of_volumes(self) -> bool:
        if take_apart(self.A) is not None or self.y.ndim == 4:
            return self.y.ndim == 5
        return self.A.adjoint(self.y.detach()).ndim == 5

    def is_of_blurred_volumes(self) -> bool:
        parts = take_apart(self.A)
        return self.y.ndim == 5 and parts is not None and parts[1] is not None

    def in_planes(self, scaled: bool) -> "Measurement":
        """Restate a complex image's measurement for real planes, which do not depend on the data's scale and global
        phase.
        """
        back = self.A.adjoint(self.y)
        check_real_images(back.real)
        guess = first_guess(back, self.A.bind(back))
        planes, white = Planes(smooth_phase(guess)), torch.ones_like(peak(guess)) if scaled else white_of(guess)
        inverse = safe_divide(1.0, white).flatten()
        y, A = self.y * per_sample(inverse, self.y), Compose(*factors_of(self.A), planes)
        return replace(self, y=y, A=A, noise=self.noise.times(inverse), planes=planes, white=white)

    def from_image(self, image: Tensor) -> Tensor:
        """Convert one of the user's images to the form that a strategy takes."""
        if self.planes is None or self.white is None:
            return image
        return self.planes.adjoint(image * safe_divide(1.0, self.white))

    def to_image(self, x: Tensor) -> Tensor:
        return x if self.planes is None or self.white is None else self.white * self.planes(x)

    def without_highlights(self) -> "Measurement":
        """Set outliers and saturating lamps aside, and hide the measurements that they spoil."""
        if (parts := take_apart(self.A)) is None:
            return self
        rest, blur = self, parts[1]
        if (outlying := self.noise.outlying) is not None:
            if blur is not None and blur.factor == 1:  # Light that came through the blur is no outlier.
                outlying = outlying & ~makes_lone_pixels(blur, self.y)
            else:  # It may be a star, and so is kept.
                lone = lone_pixels(self.y, outlying, self.A)
                rest = replace(rest, noise=rest.noise.reaching(lone.light), lone_pixels=lone)
            y, A = with_hidden_pixels(self.y, self.A, outlying)
            rest = replace(rest, y=y, A=A)
        if self.noise.saturated is not None and self.y.ndim == 5:
            # Most sources in a volume outshine its blurred image, so none is a lamp to set aside.
            y, A = with_hidden_pixels(rest.y, rest.A, self.noise.saturated)
            rest = replace(rest, y=y, A=A)
        elif self.noise.saturated is not None and blur is not None and max(blur.kernel.shape[-2:]) > blur.factor:
            seen = measured_entries(rest.y, rest.A)
            saturated = self.noise.saturated if seen is None else self.noise.saturated & seen
            if (found := lamps(rest.y, saturated, seen, rest.A, blur)) is not None:
                sources, glare, spoiled = found
                y, A = with_hidden_pixels(rest.y - glare, rest.A, spoiled)
                rest = replace(rest, y=y, A=A, noise=rest.noise.reaching(self.y * (saturated & spoiled)), lamps=sources)
        return rest

    def tempered(self, power: float) -> "Measurement":
        return replace(self, noise=self.noise.tempered(power, measured_entries(self.y, self.A)))

    def with_its_light(self, x: Tensor) -> Tensor:
        """Return x plus the constant in each channel that best fits y, for a blur or a mask.

        A prior may shift a dark sky by a thousandth of white, which over the whole image is more than its stars hold.
        """
        if self.is_of_blurred_volumes():
            return x  # Much of a volume's light may lie past its faces, where only the scene knows of it.
        weights, variance, photon = torch.ones_like(self.y), self.noise.variance, self.noise.photon
        if variance is not None:  # Weights that were found from the counts would favour the low ones.
            weights = 1 / (variance + LEAST_VARIANCE)
            weights = weights if photon is None else torch.where(per_sample(photon, x) > 0, 1.0, weights)
        flat, image = self.A(torch.ones_like(x)), self.A(x)
        lack, size = ((weights * flat * v).mean(last_dims(x.ndim - 2), keepdim=True) for v in (self.y - image, flat))
        blind = peak(flat) * peak(x) <= 1e-3 * peak(image)  # The kernel is a filter that sums to 0.
        return x + safe_divide(lack, size.masked_fill(blind, 0.0))

    def with_highlights(self, x: Tensor) -> Tensor:
        for highlights in (self.lamps, self.lone_pixels):
            x = x if highlights is None else highlights.put_back(x)
        return x


def for_batch(start: Tensor, count: int) -> Tensor:
    """Expand an image (C, H, W), or a batch of images or volumes, to a batch of this size."""
    return start.expand(count, *start.shape[start.ndim > 3 :])


def with_input_shape(A: Operator, x: Tensor) -> Operator:
    """Give the shape of x to a function with neither an adjoint nor a shape, so that autograd can find its adjoint."""
    lacks = any(isinstance(f, Function) and f.shape is None and f.transpose is None for f in factors_of(A))
    return A.bind(x) if lacks else A


def takes_complex_images(A: Operator, y: Tensor) -> bool:
    return y.is_complex() and not A.real_input and A.adjoint(y.detach()).is_complex()


def _with_one_fourier(A: Operator, y: Tensor) -> Operator:
    """Flatten a product of operators, and move the masks that follow a `Fourier` into it."""
    factors, masks = _flattened(A), []
    while len(factors) > 1 and factors[0].acts_as(Mask):
        masks.append(factors.pop(0))
    first = factors[0]
    if not isinstance(first, Fourier) or first.customized:
        return A
    if masks:
        first = Fourier(Compose(*masks, first.sampling or Identity())(torch.ones_like(y.real)), dims=first.dims)
    return Compose(first, *factors[1:]) if factors[1:] else first


def _flattened(A: Operator) -> list[Operator]:
    factors = factors_of(A)
    return factors if factors[0] is A else [inner for factor in factors for inner in _flattened(factor)]


@dataclass
class Observation:
    """An observation is a measurement, with the scene that inverts its operator and the exposure at which a prior sees
    it.
    """

    measurement: Measurement
    scene: Scene
    exposure: Exposure

    @property
    def noise(self) -> Noise:
        return self.measurement.noise

    def box(self) -> Box:
        """Return the range of the image."""
        return self.exposure.box(self.scene.start)

    def floored(self, level: Tensor) -> Tensor:
        """Convert a level of the user's noise, (B,), to the units of the scene's data, and add `LEAST_NOISE`."""
        return ((level / self.scene.gain.flatten()).square() + (LEAST_NOISE / self.exposure.gain) ** 2).sqrt()

    def variance(self) -> Tensor | None:
        """Return each entry's variance on the scene's data, over the floored level's square, or `None` if all are 1."""
        if (variance := self.scene.variance) is None:
            return None
        floor = (LEAST_NOISE / self.exposure.gain / self.floored(self.noise.level)).square()
        return torch.lerp(variance, variance.new_ones(()), per_sample(floor, variance))
