"""The noise's spectrum, from the flattest blocks of an image.

Fine texture looks much like noise that is correlated between pixels. So what those blocks hold is believed in full only
if it has a mark of noise: it is white, or is as strong in many blocks, or has as much colour as luminance. Without one,
no more is taken for noise than the grain of an ordinary photo, whose removal harms a texture little.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.noise.bands import luma_and_chroma
from torchsfp.imaging.noise.blocks import preferring, quantile
from torchsfp.imaging.noise.growth import TINY


@dataclass(frozen=True)
class Evidence:
    """Each pair is where a measure says no, and where it says yes. Ratios are of standard deviations."""

    flattest: tuple[float, float] = (0.2, 0.45)
    """The share of the blocks that the spectrum is read from, and the share that it is compared with."""
    even: tuple[float, float] = (0.3, 0.16)
    """How much more of a band's excess the next flattest blocks have, as a share of that excess."""
    white: tuple[float, float] = (1.4, 1.15)
    """The fine band over the finest."""
    colourful: tuple[float, float] = (0.45, 0.6)
    """Chroma over luminance, in the coarse or the middle band."""
    processed: tuple[float, float] = (0.38, 0.27)
    """The finest band over the middle one. A camera leaves less at the finest scale than a sharp photo has."""
    bent: tuple[float, float] = (1.9, 2.4)
    """The fall from the fine band to the finest, over that from the coarse to the middle. A scene's are alike."""
    unequal: tuple[float, float] = (1.15, 1.3)
    """Any band over the finest of the luminance, or its reciprocal. Below this the noise is called white."""
    rounding: tuple[float, float] = (0.003, 0.005)
    """The finest band of the chroma, which is this strong from 8-bit rounding and JPEG alone."""
    steepest: float = 1.6
    """The coarse band over the middle one. What is beyond this is the scene's."""
    doubtful: tuple[float, float] = (0.015, 0.04)
    """The most that is taken for noise with no mark of it, white being 1: in all, and in the middle band."""


EVIDENCE = Evidence()
BAND_SHARES = (15 / 256, 41 / 256, 67 / 256, 133 / 256)
"""Of all frequencies, those on the axes included."""


def noise_variances(energy: Tensor, chosen: Tensor, unit: Tensor, sharp: bool) -> tuple[Tensor, Tensor]:
    """The noise's variance in each band, (B, 2, bands), and whether it is other than white, (B,).

    `energy` and `chosen` are as in `Blocks`, and `unit` is the variance that an energy of 1 stands for, (B,). Unless the
    image is `sharp`, its own spectrum falls as a camera's noise does, and nothing is taken for that without a mark.
    """
    coloured = energy.shape[1] == 3
    if coloured:
        energy, chosen = luma_and_chroma(energy), preferring(chosen.all(1), chosen.any(1))
    else:
        energy, chosen = energy.flatten(1, 2)[:, None].expand(-1, 2, -1, -1, -1), chosen.flatten(1)
    return believed(*_flattest(energy, chosen), unit, coloured, sharp)


def believed(found: Tensor, following: Tensor, unit: Tensor, coloured: bool, sharp: bool) -> tuple[Tensor, Tensor]:
    """The part of the flattest blocks' variances (B, 2, bands) that is noise, and whether it is other than white."""
    (coarse, middle, fine, finest), chroma = found[:, 0].unbind(1), found[:, 1]
    found = torch.stack(
        [torch.stack([coarse.minimum(EVIDENCE.steepest**2 * middle), middle, fine, finest], 1), chroma], 1
    )
    # White noise in the chroma is plain to see, since a scene has next to no fine detail there.
    in_chroma = _ramp(_ratio(chroma[:, 2], chroma[:, 3]), EVIDENCE.white) * coloured
    in_chroma = in_chroma * _ramp((unit * chroma[:, 3]).sqrt(), EVIDENCE.rounding)
    white = torch.maximum(
        _ramp(_ratio(fine, finest), EVIDENCE.white) * finest, in_chroma * chroma[:, 3].minimum(finest)
    )
    processed = _ramp(_ratio(finest, middle), EVIDENCE.processed) * (1 - white / finest) * sharp
    in_coarse, in_middle = _ramp(_ratio(chroma[:, :2], found[:, 0, :2]), EVIDENCE.colourful).unbind(1)
    colourful = torch.maximum(in_coarse * processed, in_middle * sharp) * (1 - in_chroma) * coloured
    bent = _ramp(_ratio(fine * middle, finest * coarse), EVIDENCE.bent) * processed

    guess = found[:, :, 3:].lerp(found, processed[:, None, None])
    most = torch.maximum(
        total_variance(guess, coloured) / EVIDENCE.doubtful[0] ** 2, guess[:, 0, 1] / EVIDENCE.doubtful[1] ** 2
    )
    guess = guess / (unit * most).clamp(min=1)[:, None, None]
    luma = torch.maximum(
        _even_part(found[:, 0], following[:, 0], white), guess[:, 0].lerp(white[:, None], in_chroma[:, None])
    )
    luma = luma.lerp(found[:, 0], torch.maximum(colourful, bent)[:, None])
    # The chroma's noise falls with frequency as far as the luminance's does, or has a shape of its own.
    shaped = _ramp(_ratio(luma[:, 1], luma[:, 3]), EVIDENCE.unequal)[:, None]
    chroma = chroma[:, 3:].lerp(chroma, shaped).minimum(2 * luma[:, :1].maximum(chroma[:, 3:])) if coloured else luma
    variances = torch.stack([luma, chroma], 1)

    level = luma[:, 3:, None]
    unequal = _ramp(_ratio(variances, level).maximum(_ratio(level, variances)).amax((1, 2)), EVIDENCE.unequal)
    return variances[:, :, 3:].mean(1, keepdim=True).lerp(variances, unequal[:, None, None]), unequal > 0


def _even_part(found: Tensor, following: Tensor, white: Tensor) -> Tensor:
    """From the finest band on, what each has over the last counts as far as the next flattest blocks have no more of it.

    Where it does not, the noise is taken to go on rising, by half as much.
    """
    bands: list[Tensor] = []
    last, last_growth, rise = white, torch.zeros_like(white), torch.zeros_like(white)
    noise, trust = white + TINY, torch.ones_like(white)
    for band in range(found.shape[1] - 1, -1, -1):
        excess, growth = (found[:, band] - last).clamp(min=TINY), following[:, band] - found[:, band]
        even = _ramp(((growth - last_growth).abs() + 0.02 * found[:, band]) / excess, EVIDENCE.even)
        trust = torch.minimum(even, trust) if len(bands) > 1 else even
        rise = torch.maximum(trust * excess, (rise / 2).minimum(excess) if len(bands) > 1 else 0 * rise)
        noise, last, last_growth = noise + rise, found[:, band], growth.relu()
        bands.append(noise)
    return torch.stack(bands[::-1], 1)


def total_variance(variances: Tensor, coloured: bool) -> Tensor:
    luma, chroma = sum(share * band for share, band in zip(BAND_SHARES, variances.unbind(2), strict=True)).unbind(1)  # type: ignore[union-attr]
    return (luma + 2 * chroma) / 3 if coloured else luma


def _flattest(energy: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The mean energies of the flattest blocks, and of the next flattest.

    Each half of the coefficients is read where the other half is smallest, so that the choice does not favour weak noise
    (Ponomarenko et al. 2007 choose by other frequencies to the same end).
    """
    luma = energy[:, 0].detach().flip(2)
    busy, chosen = (0.15 * luma[..., 0] + 0.5 * luma[..., 1] + 0.35 * luma[..., 2]).mT, chosen[:, None]
    first, second = (chosen & (busy <= quantile(busy, chosen.expand_as(busy), share)) for share in EVIDENCE.flattest)
    means = []
    for group in (first, second & ~first):
        weights = group.mT[:, None, :, :, None]
        means.append(torch.where(weights, energy, 0.0).sum((2, 3)) / weights.sum((2, 3)).clamp(min=1) + TINY)
    return means[0], means[1]


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return (a / b).sqrt()


def _ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)
