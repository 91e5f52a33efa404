"""Blurs, masks, downsampling and Fourier sampling are restated as a circular convolution, which FFTs invert."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsfp.imaging.fidelity.balls import NoiseBall
from torchsfp.imaging.fidelity.base import Fidelity, WarmStart, in_own_units, magnification_of, start_damping
from torchsfp.imaging.measurement.structure import check_real_images
from torchsfp.linalg import match_precision, peak, per_sample, safe_divide, total
from torchsfp.operators import Blur, Fourier, Mask, Operator
from torchsfp.operators.blur import Convolution, convolve, fast_size, last_dims, padding, power_of, spectrum_of, spread
from torchsfp.operators.conjugate_gradients import conjugate_gradients
from torchsfp.sets import ConvexSet

LEAST_MARGIN = 8
"""At least this many unobserved pixels lie between opposite edges, so that they do not bleed into each other."""
UNSHARED_MARGIN = 24
"""In a volume, opposite faces have margins of their own up to this many voxels in all. Wider ones cost memory."""
BORDER_ITERATIONS = 4
"""A data step with unknown borders or holes takes this many conjugate gradients, each of which costs four FFTs."""


@dataclass(kw_only=True)
class _Convolved(Fidelity):
    """A convolution, in which only the `observed` entries of the data count.

    Unknown borders become unobserved pixels of a canvas larger than the photo, which is what keeps them from ringing.
    """

    operator: Convolution
    local = True

    def __post_init__(self) -> None:
        A = self.operator
        self.gram = power_of(A.spectrum)
        if A.factor > 1:  # AA* is a convolution on the coarse grid, by the kernel's subsampled autocorrelation.
            correlation = torch.fft.irfft2(self.gram, s=A.size)[..., :: A.factor, :: A.factor]
            self.gram = torch.fft.rfft2(correlation).real.relu()
        self.transform = torch.fft.rfftn(self.data, A.size) if A.factor == 1 and self.observed is None else None

    def correction(
        self, x: Tensor, damping: Tensor, unevenness: Tensor | None = None, warm: WarmStart | None = None
    ) -> Tensor:
        A, damping = self.operator, per_sample(damping, x)
        if not self.mixes:
            misfit = x - self.data if self.observed is None else self.observed * (x - self.data)
            return misfit / (1 + (damping if unevenness is None else damping * unevenness))
        if self.transform is None or unevenness is not None:
            return A.adjoint(self._whitened(A(x) - self.data, damping, unevenness))
        residual = A.spectrum * torch.fft.rfftn(x, A.size) - self.transform
        return torch.fft.irfftn(A.spectrum.conj() * residual * (1 / (self.gram + damping)), A.size)

    def magnification(self, damping: Tensor) -> Tensor:
        return magnification_of(self.gram, damping) if self.mixes else torch.ones_like(damping)

    def _whitened(self, residual: Tensor, damping: Tensor, unevenness: Tensor | None) -> Tensor:
        """Return (AA* + damping · unevenness)⁻¹ residual, on the observed pixels."""
        spectrum = self.gram + damping
        inverse = 1 / spectrum
        if self.observed is None and unevenness is None:
            return convolve(residual, inverse)
        observed = residual.new_ones(()) if self.observed is None else self.observed
        excess = None if unevenness is None else damping * (unevenness - 1)

        def apply(v: Tensor) -> Tensor:
            return observed * (convolve(v, spectrum) if excess is None else convolve(v, spectrum) + excess * v)

        return conjugate_gradients(
            apply, observed * residual, BORDER_ITERATIONS, precondition=lambda v: observed * convolve(v, inverse)
        )

    def constraint(self, noise: Tensor, variance: Tensor | None = None) -> tuple[Operator, ConvexSet]:
        A, data = self.operator, self.data
        observed = torch.ones_like(data[:1]) if self.observed is None else self.observed
        count = total(observed.expand_as(data))
        if A.factor > 1:  # Pixels that downsampling drops are simply unobserved.
            variance = None if variance is None else 1 + spread(variance - 1, A.factor)
            A, data, observed = Convolution(A.spectrum, A.size), spread(data, A.factor), spread(observed, A.factor)
        return A, NoiseBall(data, observed, noise, count, variance)

    def on_canvas(self, values: Tensor) -> Tensor:
        return values if self.operator.factor == 1 else _enlarged(values, self.operator.size)

    def stiffness(self, usual: Tensor) -> Tensor:
        return usual * (self.density.square() * (1 if self.mixes else 0.1))


@dataclass(kw_only=True)
class _Sampled(_Convolved):
    local = False

    def constraint(self, noise: Tensor, variance: Tensor | None = None) -> tuple[Operator, ConvexSet]:
        return self.operator, NoiseBall(self.data, self.data.new_ones(()), noise, self.density * self.data[0].numel())


def fourier_fidelity(y: Tensor, operator: Fourier, noise: Tensor) -> Fidelity:
    """Restate it for a real image, which has conjugate values at opposite frequencies, so A*A is a convolution."""
    back = operator.adjoint(y)
    check_real_images(back)
    power = operator.real_gram(back)
    scale, density = peak(power), (power > 0).to(back.dtype).flatten(1).mean(1)
    power, back = (power / scale)[..., : back.shape[-1] // 2 + 1], back / scale
    inverse = power.masked_fill(power == 0, 1.0).rsqrt() * (power > 0)
    gain = (2 * scale).sqrt()  # Half of the complex noise lies in directions that no real image has.
    noise = in_own_units(noise / gain.flatten(), back)
    return _Sampled(
        operator=Convolution(power * inverse, tuple(back.shape[2:])),
        data=convolve(back, inverse),
        start=convolve(back, (power > 0) / (power + start_damping(noise, back) / 10)),
        gain=gain,
        density=density,
    )


def convolution_fidelity(y: Tensor, mask: Mask | None, blur: Blur | None, variance: Tensor | None) -> Fidelity:
    if y.ndim not in (4, 5) or y.is_complex():
        raise ValueError(
            f"y must be real images of shape (B, C, H, W) or volumes (B, C, D, H, W), but has shape {tuple(y.shape)} "
            f"and {y.dtype}"
        )
    if y.ndim == 5 and blur is not None and blur.factor > 1:
        raise ValueError(f"Downsample takes images (B, C, H, W), but y has shape {tuple(y.shape)}: enlarge each slice")
    sides = last_dims(y.ndim - 2)
    observed, weight = None, y.new_ones(())
    if mask is not None:
        mask.check_fits(y)
        weights = match_precision(mask.mask, y)
        observed = (weights != 0).to(y.dtype).expand_as(y)
        y = torch.where(weights != 0, y, 0.0) / weights.masked_fill(weights == 0, 1.0)
        weight = peak(weights.expand_as(y)).masked_fill(total(observed) == 0, 1.0)
    kernel = y.new_ones(1, 1) if blur is None else blur.kernel_for(y)
    kernel = kernel.reshape(*[1] * (y.ndim - kernel.ndim), *kernel.shape)
    gain = kernel.sum(sides, keepdim=True).mean(1, keepdim=True)
    gain = torch.where(gain.abs() > 1e-3 * peak(kernel), gain, 1.0)
    kernel, y = kernel / gain, y / gain
    factor, border = (1, "valid") if blur is None else (blur.factor, blur.border)
    start = y if observed is None else fill_holes(y, observed)
    if variance is not None:
        variance = variance.expand(-1, -1, *y.shape[2:])
        variance = variance if observed is None else fill_holes(variance.expand_as(y), observed)
    density = y.new_ones(1) if observed is None else observed.flatten(1).mean(1)
    window: tuple[slice, ...] = ()
    interior = window
    if border != "circular":
        axes = [_Axis(y.shape[d], kernel.shape[d], factor, border == "valid", y.ndim == 5) for d in sides]
        margins, window = padding(axis.margins for axis in axes), tuple(axis.window for axis in axes)
        interior = tuple(axis.interior for axis in axes)
        observed = pad(torch.ones_like(y[:1, :1]) if observed is None else observed, margins)
        y, start = pad(y, margins), pad(start, margins, mode="replicate")
        variance = None if variance is None else pad(variance, margins, mode="replicate")
    if factor > 1:
        start = _enlarged(start, (factor * start.shape[-2], factor * start.shape[-1]))
    canvas = tuple(start.shape[2:])
    convolution = Convolution(spectrum_of(kernel, canvas), canvas)
    convolution.factor = factor
    sharpness = kernel.square().sum(sides).mean(1).sqrt()
    return _Convolved(
        operator=convolution,
        data=y,
        start=start,
        gain=gain.abs() * weight,
        sharpness=sharpness,
        density=density / factor**2,
        variance=variance,
        window=window,
        interior=interior,
        observed=observed,
        mixes=blur is not None,
    )


def shared_margin(kernel: int) -> int:
    """Count the unobserved voxels between opposite faces, for a kernel of this side.

    Voxels are costly, so under a wide kernel both faces share one margin, which keeps each out of the other's reach.
    """
    return min(kernel - 1, max(kernel // 2, UNSHARED_MARGIN))


class _Axis:
    """This says where the measured pixels and the wanted image lie along one side of the canvas."""

    def __init__(self, measured: int, kernel: int, factor: int, whole_scene: bool, volume: bool) -> None:
        kernel = 1 + shared_margin(kernel) if volume and not whole_scene else kernel
        reach = (kernel - 1) // 2
        before = -(-max(reach, LEAST_MARGIN // 2) // factor)
        after = -(-max(kernel // 2, LEAST_MARGIN // 2) // factor)
        self.margins = (before, fast_size(before + measured + after) - before - measured)
        first, end = before * factor, (before + measured) * factor
        self.interior = slice(first, end)
        self.window = slice(first - reach, end + kernel // 2) if whole_scene else self.interior


def fill_holes(image: Tensor, observed: Tensor) -> Tensor:
    """Give each unobserved pixel the mean of the observed ones around it, at the finest scale that has any."""
    if max(image.shape[2:]) == 1:
        return image
    count = _pair_sums(observed)
    coarse = safe_divide(_pair_sums(image * observed), count)
    filled = _enlarged(fill_holes(coarse, (count > 0).to(count.dtype)), image.shape[2:])
    return torch.where(observed > 0, image, filled)


def _enlarged(image: Tensor, size: tuple[int, ...]) -> Tensor:
    return interpolate(image, size, mode="bilinear" if image.ndim == 4 else "trilinear")


def _pair_sums(image: Tensor) -> Tensor:
    """Return the sums over blocks with a side of 2."""
    image = pad(image, padding((0, side % 2) for side in image.shape[2:]))
    for dim in range(2, image.ndim):
        image = torch.add(*torch.unflatten(image, dim, (-1, 2)).unbind(dim + 1))
    return image
