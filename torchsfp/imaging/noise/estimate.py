"""This module finds the kind and the size of an image's noise from the image itself."""

from dataclasses import dataclass, fields, replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pixel_unshuffle

from torchsfp.flags import may_be_any, reused
from torchsfp.imaging.noise.bands import BANDS, SIDE
from torchsfp.imaging.noise.blocks import Blocks, count, some_if_enough
from torchsfp.imaging.noise.cells import Cells
from torchsfp.imaging.noise.check import Claim, checked
from torchsfp.imaging.noise.differences import white_level
from torchsfp.imaging.noise.growth import Growth
from torchsfp.imaging.noise.model import Noise
from torchsfp.imaging.noise.spectrum import evened, noise_variances, total_variance
from torchsfp.imaging.windows import quantile
from torchsfp.linalg import full_precision, per_sample
from torchsfp.runtime import no_autocast

FEWEST_BLOCKS = 9
"""With fewer whole blocks than this, the noise is taken to be white, and found from differences."""
T = TypeVar("T", "_Fit", Claim)
MOST_UNEVEN = 8.0
"""The mean variance of grain is at most this multiple of its least. Ink on blank paper has far more."""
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
            fit = _where(fit.valid, fit, _Fit.of(*_raw_planes(image, seen), sharp=False))
        level = torch.where(fit.valid, fit.level, white_level(image, seen)) if may_be_any(~fit.valid) else fit.level
        correlated, growing = fit.valid & fit.correlated, fit.valid & (fit.gain != 0)
        spectrum = torch.where(correlated[:, None, None], fit.spectrum, 1.0) if may_be_any(correlated) else None
        if not may_be_any(growing):
            return Noise(level, spectrum=spectrum)
        gain = per_sample(torch.where(growing, fit.gain, 0.0), whole)
        bounds = fit.floor, fit.least, fit.most
        floor, least, most = (per_sample(torch.where(growing, v, level.square()), whole) for v in bounds)
        noise = Noise.of_photons(whole, gain, floor, whole_seen, (least, most))
        assert noise.photon is not None
        assert noise.brightest is not None
        return replace(
            noise, spectrum=spectrum, photon=noise.photon * fit.counted, brightest=noise.brightest * fit.counted
        )


@dataclass
class _Fit:
    """This holds what the blocks say, for each sample.

    If the gain is not 0, the variance is gain · light + floor, held between `least` and `most`.
    """

    valid: Tensor
    level: Tensor
    correlated: Tensor
    spectrum: Tensor
    gain: Tensor
    floor: Tensor
    least: Tensor
    most: Tensor
    counted: Tensor
    """Whether the noise is that of photons."""

    @staticmethod
    def of(image: Tensor, seen: Tensor | None, sharp: bool) -> "_Fit":
        zero, one = image.new_zeros(image.shape[0]), image.new_ones(image.shape[0])
        coloured = image.shape[1] == 3
        if min(image.shape[-2:]) < SIDE:
            return _Fit(
                zero > 0, zero, zero > 0, image.new_ones(image.shape[0], 2, BANDS), zero, zero, zero, zero, zero > 0
            )
        blocks = reused(lambda: Blocks.of(image, None if seen is None else ~seen))
        chosen = some_if_enough(blocks.unclipped, blocks.varied)
        claim = Claim(*reused(lambda: noise_variances(blocks.turned, chosen, one, sharp)), one, zero)
        growth = reused(lambda: Growth.of(blocks))
        uneven, expected = growth.found[:, 0], torch.ones_like(blocks.mean)
        if may_be_any(uneven):
            line = growth.at(blocks.mean.flatten(1)).reshape(blocks.mean.shape)
            line = line.mean(1, keepdim=True) if coloured else line
            relative, chosen_there = _along_line(blocks, growth, line, sharp)
            uneven = uneven & ((relative.photon > 0) | _is_grain(relative, claim, line, coloured))
            claim = _where(uneven, relative, claim)
            expected = torch.where(per_sample(uneven, line), line, expected)
            chosen = torch.where(per_sample(uneven, chosen), chosen_there, chosen)

        whole, varied, usable = (count(_shared(marks)) for marks in (blocks.whole, blocks.varied, chosen))
        cells = Cells.of(blocks, _shared(chosen), expected[:, 0] if coloured else expected.flatten(1))
        variances, doubted = checked(claim, cells, usable, 3 * varied > whole, coloured=coloured, sharp=sharp)
        variances, correlated = evened(variances)
        total = total_variance(variances, coloured)
        spectrum = (variances / total[:, None, None]).sqrt()
        size = blocks.scale * (uneven | (usable > 0))
        gain = uneven * total * growth.slope[:, 0] * size
        # A line that is in doubt counts only as far as the cells have seen.
        most = cells.expected / (doubted + 1e-6)
        floor, least, most = (total * v * size.square() for v in (growth.intercept[:, 0], growth.least[:, 0], most))
        is_valid, counted = whole >= FEWEST_BLOCKS, claim.photon > 0
        return _Fit(is_valid, total.sqrt() * size, correlated, spectrum, gain, floor, least, most, counted)


def _along_line(blocks: Blocks, growth: Growth, line: Tensor, sharp: bool) -> tuple[Claim, Tensor]:
    """Read the blocks in units of the variance that the line gives each, and choose those to check that in.

    Counts are checked where they are high, since in the dark any line fits.
    """
    unit = line.flatten(1).mean(1)
    variances, correlated = noise_variances(blocks.turned / line[..., None, None], blocks.usable, unit, sharp)
    nearly_white = (variances[:, :, 3] > NEARLY_WHITE * variances[:, :1, 1]).all(1)
    photon = growth.slope[:, 0].relu() * nearly_white
    median = quantile(line.expand_as(blocks.mean).flatten(1), blocks.usable.flatten(1), 0.5)
    chosen = blocks.usable & ((line >= median[..., None]) | per_sample(photon == 0, line))
    return Claim(variances, correlated, unit, photon), chosen


def _is_grain(uneven: Claim, even: Claim, line: Tensor, coloured: bool) -> Tensor:
    """Tell whether a line that is not that of counts varies mildly, and shows more noise than a constant does."""
    is_mild = MOST_UNEVEN * line.flatten(1).amin(1) > uneven.unit
    return is_mild & (
        uneven.unit * total_variance(uneven.variances, coloured) > total_variance(even.variances, coloured)
    )


def _shared(marks: Tensor) -> Tensor:
    """Return marks (B, blocks) for the channels of a colour image together, or else for one channel after another."""
    return some_if_enough(marks.all(1), marks.any(1)) if marks.shape[1] == 3 else marks.flatten(1)


def _where(flags: Tensor, some: T, other: T) -> T:
    """Take each sample's fields from the first dataclass where it has a flag, and else from the second."""
    pairs = ((getattr(some, field.name), getattr(other, field.name)) for field in fields(some))
    return type(some)(*(torch.where(per_sample(flags, own), own, spare) for own, spare in pairs))


def _raw_planes(image: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Split off the four planes of a Bayer mosaic. Pixels that have not exactly one colour count as missing."""
    height, width = image.shape[-2] // 2 * 2, image.shape[-1] // 2 * 2
    raw, colours = (v[..., :height, :width].sum(1, keepdim=True) for v in (image, seen.to(image.dtype)))
    return pixel_unshuffle(raw, 2), pixel_unshuffle(colours, 2) == 1
