"""The convolution that is nearest to a positive map, found from two products, to precondition with."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.linalg import inner, norm, peak, per_sample, probe, safe_divide, squared_norm
from torchsfp.operators.blur import convolve, power_of, spectrum_of
from torchsfp.operators.conjugate_gradients import Map


class Detail(NamedTuple):
    """How much of a response is believed."""

    reach: float
    """A tapered response ends at this share of each side. A shorter one gives a smoother spectrum."""
    clearly_better: float
    """The whole response is taken if it leaves less than this share of what the tapered one misses."""


OF_MEASUREMENTS, OF_IMAGES = Detail(0.2, 0.6), Detail(0.3, 0.9)
"""Sparse views make AA* far less like a convolution than A*A, whose streaks are real."""
FLOOR = 0.03
"""The inverse adds this share of the miss to the spectrum, whose smallest values are not to be trusted."""


@dataclass
class Circulant:
    """A convolution over the last two dimensions of samples, or the only one. For other maps it is a number."""

    spectrum: Tensor
    """It multiplies the `rfft2` of samples as planes, (B, n, H, W)."""
    miss: Tensor
    """The size of what it leaves of the map on white noise, (B, 1, 1, 1)."""
    shape: torch.Size
    image_of_noise: Tensor
    """What the map made of that noise."""

    @staticmethod
    def nearest(apply: Map, like: Tensor, detail: Detail = OF_MEASUREMENTS) -> "Circulant":
        """Take the response to one entry in the middle, as far as it predicts the response to noise."""
        noise = probe(like)
        image_of_noise = apply(noise)
        scale = per_sample(peak(image_of_noise), _planes(like))
        noise, image = _planes(noise), _planes(image_of_noise) / scale
        down, across = (torch.arange(side, device=like.device) - side // 2 for side in noise.shape[-2:])
        point = ((down[:, None] == 0) & (across == 0)).to(like.dtype).expand_as(noise)
        response = _planes(apply(point.reshape(like.shape).contiguous())).real / scale
        down, across = ((1 - places.abs() / (detail.reach * places.shape[0])).relu() for places in (down, across))
        tapered, whole = (_fitted(kernel, noise, image) for kernel in (response * down[:, None] * across, response))
        is_better = whole[1] < detail.clearly_better * tapered[1]
        spectrum, miss = (scale * torch.where(is_better, *pair) for pair in zip(whole, tapered, strict=True))
        return Circulant(spectrum, miss, like.shape, image_of_noise)

    def times(self, factor: Tensor) -> "Circulant":
        factor = per_sample(factor, self.miss)
        return replace(self, spectrum=factor * self.spectrum, miss=factor * self.miss)

    def inverse(self, damping: Tensor) -> Map:
        """Return the inverse of the convolution plus a damping for each sample."""
        floor = FLOOR * torch.minimum(self.miss, self.spectrum.mean((1, 2, 3), keepdim=True))
        inverse = 1 / (self.spectrum + floor + per_sample(damping, floor))
        return lambda v: convolve(_planes(v), inverse).reshape(v.shape)


def _planes(v: Tensor) -> Tensor:
    return v[:, None, None] if v.ndim == 2 else v.reshape(v.shape[0], -1, *v.shape[-2:])


def _fitted(kernel: Tensor, noise: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the image of the noise by a multiple of the kernel plus a number. Return their spectrum, and the misfit."""
    spectrum = (power_of(spectrum_of(kernel, tuple(kernel.shape[-2:]))) + 1e-12).sqrt()
    blurred, mean = convolve(noise, spectrum), inner(noise, image)
    own = inner(noise, blurred)
    rest = blurred - own * noise
    share = safe_divide(inner(rest, image), squared_norm(rest) + 1e-6 * mean.square()).clamp(0, 1)
    number = (mean - share * own).relu()
    return number + share * spectrum, norm(image - number * noise - share * blurred)
