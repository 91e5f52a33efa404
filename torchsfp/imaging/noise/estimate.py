"""This module finds the kind and the size of an image's noise from the image itself."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pixel_unshuffle

from torchsfp.flags import may_be_any, reused
from torchsfp.imaging.noise.bands import BANDS, SIDE
from torchsfp.imaging.noise.blocks import Blocks, count, some_if_enough
from torchsfp.imaging.noise.differences import white_level
from torchsfp.imaging.noise.growth import Growth
from torchsfp.imaging.noise.model import Noise
from torchsfp.imaging.noise.spectrum import noise_variances, total_variance
from torchsfp.linalg import full_precision, per_sample
from torchsfp.runtime import no_autocast

FEWEST_BLOCKS = 16
"""With fewer whole blocks than this, the noise is taken to be white, and found from differences."""
NEARLY_WHITE = 0.25
"""Photon noise has at least this share of the middle band's variance in the finest band."""


def estimate_noise(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """Estimate the standard deviation of the noise in each image (B, C, H, W) or volume (B, C, D, H, W), of shape (B,).

    It is read from the flattest blocks of 16 × 16 pixels, and is the root mean square over the image if the noise is
    correlated between pixels or grows with the signal. Constant and clipped areas are left out, and so are pixels where
    `mask` is 0. With too few whole blocks, the noise is taken to be white.

    A restorer that is given no `noise=` finds the kind of noise as well, and so does better than with this number.

    Raises:
        ValueError: If the input is not a batch of real images.
    """
    return found_noise(image, None if mask is None else mask != 0).level


def found_noise(image: Tensor, seen: Tensor | None, *, sharp: bool = True, volumes: bool = True) -> Noise:
    """Estimate the noise from the pixels that are `seen`.

    A `sharp` image was not blurred, and with `volumes` it may be 3-D.
    """
    if image.ndim not in (4, 4 + volumes) or image.is_complex():
        raise ValueError(
            "the noise can be estimated only from real images (B, C, H, W) or volumes, or by a restorer under a "
            f"Fourier operator, not from {tuple(image.shape)} of {image.dtype}: pass noise="
        )
    image = full_precision(image)
    if may_be_any(~(finite := image.isfinite())):
        seen = finite if seen is None else finite & seen
    if seen is not None:
        seen = seen.expand(image.shape)
        image = torch.where(seen, image, 0.0)
    whole, whole_seen = image, seen
    # The slices of a volume, one below the other, are an image with the same noise.
    image, seen = image.flatten(2, -2), None if seen is None else seen.flatten(2, -2)
    with no_autocast(image):
        fit = _Fit.of(image, seen, sharp)
        if seen is not None and image.shape[1] == 3 and min(image.shape[-2:]) >= 2 and may_be_any(~fit.valid):
            fit = fit.or_else(_Fit.of(*_raw_planes(image, seen), sharp=False))
        level = torch.where(fit.valid, fit.level, white_level(image, seen)) if may_be_any(~fit.valid) else fit.level
        correlated, growing = fit.valid & fit.correlated, fit.valid & (fit.gain > 0)
        spectrum = torch.where(correlated[:, None, None], fit.spectrum, 1.0) if may_be_any(correlated) else None
        if not may_be_any(growing):
            return Noise(level, spectrum=spectrum)
        gain = per_sample(torch.where(growing, fit.gain, 0.0), whole)
        floor, least = (per_sample(torch.where(growing, v, level.square()), whole) for v in (fit.floor, fit.least))
        noise = Noise.of_photons(whole, gain, floor, whole_seen, least)
        noise.spectrum = spectrum
        return noise


@dataclass
class _Fit:
    """This holds what the blocks say, for each sample.

    Under photon noise the variance is max(gain · light + floor, least).
    """

    valid: Tensor
    level: Tensor
    correlated: Tensor
    spectrum: Tensor
    gain: Tensor
    floor: Tensor
    least: Tensor

    def or_else(self, other: "_Fit") -> "_Fit":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return _Fit(*(torch.where(per_sample(self.valid, own), own, spare) for own, spare in pairs))

    @staticmethod
    def of(image: Tensor, seen: Tensor | None, sharp: bool) -> "_Fit":
        zero, coloured = image.new_zeros(image.shape[0]), image.shape[1] == 3
        if min(image.shape[-2:]) < SIDE:
            return _Fit(zero > 0, zero, zero > 0, image.new_ones(image.shape[0], 2, BANDS), zero, zero, zero)
        blocks = reused(lambda: Blocks.of(image, None if seen is None else ~seen))
        chosen = some_if_enough(blocks.unclipped, blocks.varied)
        variances, correlated = reused(lambda: noise_variances(blocks.turned, chosen, torch.ones_like(zero), sharp))
        total = total_variance(variances, coloured)

        growth = reused(lambda: Growth.of(blocks))
        factor, growing = torch.ones_like(zero), growth.found[:, 0]
        if may_be_any(growing):
            expected = growth.at(blocks.mean.flatten(1)).reshape(blocks.mean.shape)
            shared = expected.mean(1, keepdim=True) if coloured else expected
            unit = expected.flatten(1).mean(1)
            relative, uneven = noise_variances(blocks.turned / shared[..., None, None], blocks.usable, unit, sharp)
            growing = growing & (relative[:, :, 3] > NEARLY_WHITE * relative[:, :1, 1]).all(1)
            factor = total_variance(relative, coloured)
            variances = torch.where(growing[:, None, None], relative, variances)
            correlated = torch.where(growing, uneven, correlated)
        spectrum = (variances / total_variance(variances, coloured)[:, None, None]).sqrt()

        whole = count(blocks.whole.all(1) if coloured else blocks.whole)
        size = blocks.scale * (growing | (count(chosen) > 0))
        gain = growing * factor * growth.slope[:, 0] * size
        floor, least = (factor * v[:, 0] * size.square() for v in (growth.intercept, growth.least))
        return _Fit(whole >= FEWEST_BLOCKS, total.sqrt() * size, correlated, spectrum, gain, floor, least)


def _raw_planes(image: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Split off the four planes of a Bayer mosaic. Pixels that have not exactly one colour count as missing."""
    height, width = image.shape[-2] // 2 * 2, image.shape[-1] // 2 * 2
    raw, colours = (v[..., :height, :width].sum(1, keepdim=True) for v in (image, seen.to(image.dtype)))
    return pixel_unshuffle(raw, 2), pixel_unshuffle(colours, 2) == 1
