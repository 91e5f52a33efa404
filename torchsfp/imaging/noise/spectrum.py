"""This module finds the noise's spectrum, from the flattest blocks of an image.

Fine texture looks much like noise that is correlated between pixels. So what those blocks hold is believed in full only
if it has a mark of noise: it is white, or is as strong in many blocks, or has as much colour as luminance. Without one,
no more is taken for noise than the grain of an ordinary photo, whose removal harms a texture little.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.imaging.noise.bands import luma_and_chroma
from torchsfp.imaging.noise.blocks import TINY, busyness, some_if_enough
from torchsfp.imaging.windows import quantile
from torchsfp.linalg import add_all


@dataclass(frozen=True)
class Thresholds:
    """These thresholds tell noise from texture.

    Each pair is where a measure says no, and where it says yes. Ratios are of standard deviations.
    """

    groups: tuple[float, float, float] = (0.12, 0.28, 0.45)
    """The flattest blocks, the next flattest and the ordinary ones end at these shares of all."""
    even: tuple[float, float] = (0.3, 0.16)
    """This measures how much more of a band's excess the next flattest blocks have, as a share of that excess."""
    blocks: tuple[float, float] = (50, 120)
    """It takes this many blocks to tell that."""
    flat: tuple[float, float] = (2.4, 2.05)
    """This measures the coarse band over the middle one.

    Where even the flattest blocks have more, they are an even texture.
    """
    white: tuple[float, float] = (1.45, 1.22)
    """This measures the fine band over the finest."""
    colourful: tuple[float, float] = (0.45, 0.6)
    """This measures chroma over luminance, in the coarse or the middle band."""
    processed: tuple[float, float] = (0.38, 0.27)
    """This measures the finest band over the middle one.

    A camera leaves less at the finest scale than a sharp photo has.
    """
    bent: tuple[float, float] = (1.9, 2.4)
    """This measures the fall from the fine band to the finest, over that from the coarse to the middle.

    A scene's are alike.
    """
    steep: tuple[float, float] = (2.8, 3.4)
    """This measures the middle band over the fine one.

    Past this, the fine band is the scene's, and says nothing of the noise.
    """
    unequal: tuple[float, float] = (1.15, 1.3)
    """This measures any band over the finest of the luminance, or its reciprocal.

    Below this the noise is called white.
    """
    rounding: tuple[float, float] = (0.003, 0.005)
    """This measures the finest band of the chroma, which is this strong from 8-bit rounding and JPEG alone."""
    unevenness: float = 1.5
    """A camera's noise varies with brightness, so that in the flattest blocks it may be this much below its mean."""
    steepest: float = 1.6
    """The noise's coarse band is at most this multiple of its middle one. What is beyond that is the scene's."""
    doubtful: tuple[float, float] = (0.014, 0.033)
    """With no mark of noise, at most this much is taken for it, white being 1: in all, and in the middle band."""


THRESHOLDS = Thresholds()
SAMPLING_ERROR = 0.02
"""A variance is never trusted to better than this share, since it comes from few blocks."""
MOST_CHROMA = 3.0
"""A band of the chroma has at most this multiple of the variance in the luminance's."""
BAND_SHARES = (15 / 256, 41 / 256, 67 / 256, 133 / 256)
"""Each band holds this share of all frequencies, those on the axes included."""


def noise_variances(energy: Tensor, chosen: Tensor, unit: Tensor, sharp: bool) -> tuple[Tensor, Tensor]:
    """Return the noise's variance in each band, (B, 2, bands), and whether it is other than white, (B,).

    `energy` and `chosen` are as in `Blocks`, and `unit` is the variance that an energy of 1 stands for, (B,).
    """
    coloured = energy.shape[1] == 3
    enough = ramp(chosen.any(1).sum(1).to(energy.dtype), THRESHOLDS.blocks)
    if coloured:
        energy, chosen = luma_and_chroma(energy), some_if_enough(chosen.all(1), chosen.any(1))
    else:
        energy, chosen = energy.flatten(1, 2)[:, None].expand(-1, 2, -1, -1, -1), chosen.flatten(1)
    return _believed(_group_means(energy, chosen), enough, unit, coloured, sharp)


def _believed(groups: list[Tensor], enough: Tensor, unit: Tensor, coloured: bool, sharp: bool) -> tuple[Tensor, Tensor]:
    """Return the part of the flattest blocks' variances (B, 2, bands) that is noise, and whether it is other than
    white.
    """
    found, following, ordinary = groups
    (coarse, middle, fine, finest), chroma = found[:, 0].unbind(1), found[:, 1]
    luma = torch.stack([coarse.minimum(THRESHOLDS.steepest**2 * middle), middle, fine, finest], 1)
    # White noise is plain to see in the chroma, where a scene has next to no fine detail.
    in_chroma = ramp(ratio(chroma[:, 2], chroma[:, 3]), THRESHOLDS.white) * coloured
    in_chroma = in_chroma * ramp((unit * chroma[:, 3]).sqrt(), THRESHOLDS.rounding)
    # With few blocks there is no telling, and all of the finest band counts.
    in_luma = torch.maximum(ramp(ratio(fine, finest), THRESHOLDS.white), (1 - enough) * (1 - in_chroma))
    white = torch.maximum(in_luma * finest, in_chroma * chroma[:, 3].minimum(finest))

    # Beside white noise in the chroma, what only the luminance has more of is the scene's.
    in_luma_alone = in_chroma * (1 - ramp(ratio(chroma[:, 1], chroma[:, 3]), THRESHOLDS.unequal))
    flat = ramp(ratio(coarse, middle), THRESHOLDS.flat)
    even = torch.stack([_even_part(luma, following[:, 0], white, enough * flat * (1 - in_luma_alone)), chroma], 1)
    processed = ramp(ratio(finest, middle), THRESHOLDS.processed) * (1 - white / finest)
    typical = ratio(ordinary[:, 0, 1], middle).clamp(1, THRESHOLDS.unevenness).square()[:, None, None]
    grain = typical * torch.stack([luma, chroma], 1)
    if not sharp:
        # A blurred scene has no fine texture to take for white noise. It has as little at the finest scale as a
        # camera's noise has, but it also falls steeply from the coarse band to the middle one, and that noise does not.
        least = torch.maximum(_within_doubt(even, unit, coloured), finest.lerp(white, in_chroma)[:, None])
        guess = least.lerp(_within_doubt(grain, unit, coloured), (flat * processed * (1 - in_chroma))[:, None])
        return _with_chroma(torch.maximum(least, guess), chroma, coloured)

    guess = found[:, :, 3:].lerp(grain, processed[:, None, None])
    guess = _within_doubt(guess, unit, coloured).lerp(white[:, None], in_chroma[:, None])
    in_coarse, in_middle = ramp(ratio(chroma[:, :2], luma[:, :2]), THRESHOLDS.colourful).unbind(1)
    colourful = torch.maximum(in_coarse * processed, in_middle) * (1 - in_chroma) * coloured
    marked = torch.maximum(colourful, ramp(ratio(fine * middle, finest * coarse), THRESHOLDS.bent) * processed)
    return _with_chroma(torch.maximum(even[:, 0].lerp(luma, marked[:, None]), guess), chroma, coloured)


def _within_doubt(variances: Tensor, unit: Tensor, coloured: bool) -> Tensor:
    """Scale the luminance's variances down to what may be removed from an image that could be clean."""
    limited = torch.stack([variances[:, 0], variances[:, 1].minimum(MOST_CHROMA * variances[:, 0])], 1)
    in_all, in_middle = total_variance(limited, coloured), variances[:, 0, 1]
    excess = unit * torch.maximum(in_all / THRESHOLDS.doubtful[0] ** 2, in_middle / THRESHOLDS.doubtful[1] ** 2)
    return variances[:, 0] / excess.clamp(min=1)[:, None]


def _even_part(found: Tensor, following: Tensor, white: Tensor, credit: Tensor) -> Tensor:
    """Count what a band has over the next finer one as noise, as far as the next flattest blocks have no more of it.

    Where a coarse band's excess is not, the noise is taken to go on rising, by half as much as before.
    """
    growth = following - found
    excess = (found - torch.cat([found[:, 1:], white[:, None]], 1)).clamp(min=TINY)
    own_growth = growth - pad(growth[:, 1:].relu(), (0, 1))
    even = credit[:, None] * ramp((own_growth.relu() + SAMPLING_ERROR * found) / excess, THRESHOLDS.even)
    finest, fine = (even[:, band] * excess[:, band] for band in (3, 2))
    trust = even[:, 1].minimum(even[:, 2].maximum(ramp(ratio(found[:, 1], found[:, 2]), THRESHOLDS.steep)))
    middle = torch.maximum(trust * excess[:, 1], (fine / 2).minimum(excess[:, 1]))
    coarse = torch.maximum(trust.minimum(even[:, 0]) * excess[:, 0], (middle / 2).minimum(excess[:, 0]))
    base = white + TINY + finest
    return torch.stack([base + fine + middle + coarse, base + fine + middle, base + fine, base], 1)


def _with_chroma(luma: Tensor, chroma: Tensor, coloured: bool) -> tuple[Tensor, Tensor]:
    """Add the chroma's noise, which is white if the luminance's is."""
    shaped = ramp(ratio(luma[:, 1], luma[:, 3]), THRESHOLDS.unequal)[:, None]
    chroma = chroma[:, 3:].lerp(chroma, shaped).minimum(MOST_CHROMA * luma) if coloured else luma
    return evened(torch.stack([luma, chroma], 1))


def evened(variances: Tensor) -> tuple[Tensor, Tensor]:
    """Make variances (B, 2, bands) equal if they nearly are, and tell whether they are not, (B,)."""
    level = variances[:, :1, 3:]
    unequal = ramp(ratio(variances, level).maximum(ratio(level, variances)).amax((1, 2)), THRESHOLDS.unequal)
    return variances[:, :, 3:].mean(1, keepdim=True).lerp(variances, unequal[:, None, None]), unequal > 0


def total_variance(variances: Tensor, coloured: bool) -> Tensor:
    """Return a pixel's variance, (B,), from those of the bands."""
    luma, chroma = add_all(share * variances[:, :, band] for band, share in enumerate(BAND_SHARES)).unbind(1)
    return (luma + 2 * chroma) / 3 if coloured else luma


def _group_means(energy: Tensor, chosen: Tensor) -> list[Tensor]:
    """Return the mean energies (B, 2, bands) of the flattest blocks, and of each further group.

    Each half of the coefficients is read where the other half is smallest, so that the choice does not favour the
    blocks whose noise happens to be weak.
    """
    busy, chosen = busyness(energy[:, 0].detach().flip(2)).mT, chosen[:, None]
    means, rest = [], chosen.expand_as(busy)
    for limit in [quantile(busy, rest, share) for share in THRESHOLDS.groups]:
        group, rest = (rest & (busy <= limit)).mT[:, None, :, :, None], rest & (busy > limit)
        means.append(torch.where(group, energy, 0.0).sum((2, 3)) / group.sum((2, 3)).clamp(min=1) + TINY)
    return means


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """Return the ratio of the standard deviations, given two variances."""
    return (a / b).sqrt()


def ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """Rise from 0 at the first of the ends to 1 at the second."""
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)
