"""What the blocks take for noise is checked against their cells. Where the two disagree, less is believed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.noise.cells import ROUNDING, Cells
from torchsfp.imaging.noise.spectrum import THRESHOLDS, ramp, ratio


@dataclass(frozen=True)
class Limits:
    """Each pair is where a measure says no, and where it says yes. Ratios are of standard deviations."""

    above_white: tuple[float, float] = (1.15, 1.35)
    """A band over the ceiling, which refutes noise that is white."""
    above_counts: tuple[float, float] = (1.5, 1.9)
    """The same for photon noise, whose variance is only known on average over a block."""
    above_any: tuple[float, float] = (2.5, 3.5)
    """The same for any noise. A camera's JPEG leaves some cells far flatter than others."""
    white_cells: tuple[float, float] = (0.35, 0.65)
    """The whiteness of the cells, which shows that the noise is white, whatever the blocks say."""
    colourful: tuple[float, float] = (0.6, 0.8)
    """The cells' chroma over their luminance. A scene has far less fine detail in its colour, and noise as much."""
    enough_blocks: tuple[float, float] = (105, 150)
    """It takes so many blocks for some to be flat."""
    sure: tuple[float, float] = (0.3, 0.9)
    """The cells' whiteness again, which says how much of their fine energy is believed."""
    leniency: float = 1.5
    """With enough blocks, the cells' whiteness counts for this much more."""
    harmless: float = 0.005
    """So much may be removed as noise with no evidence, white being 1."""
    texture: float = 0.068
    """A small image's texture can pass for white noise of up to this level."""


LIMITS = Limits()


@dataclass
class Claim:
    """What the blocks say of each sample's noise."""

    variances: Tensor
    """Those of the bands, (B, 2, bands), over `unit`."""
    correlated: Tensor
    unit: Tensor
    photon: Tensor
    """What one photon adds, or 0 if the noise is not that of counts."""


def checked(
    claim: Claim, cells: Cells, count: Tensor, typical: Tensor, *, coloured: bool, sharp: bool
) -> tuple[Tensor, Tensor]:
    """Return the variances, drawn towards the cells' white noise where those refute them, or blocks are too few.

    The second result says how far, from 0 to 1. The cells come from `count` blocks, which may be `typical` of the
    image, and not a scrap of a flat one.
    """
    few = 1 - ramp(count.to(claim.unit.dtype), LIMITS.enough_blocks)
    if sharp:  # Cells that are white and do not refute the blocks bear them out.
        unknown = few * (1 - ramp(cells.whiteness[:, 0], LIMITS.white_cells))
        doubted = torch.maximum(_refuted(claim, cells), unknown) * (count > 0)
    else:  # A blur leaves no print to take for noise, and undoing it magnifies what was missed.
        doubted = few * ~((claim.photon > 0) | claim.correlated) * (count > 0)
    white = _white_noise(claim, cells, few, typical, coloured, sharp)
    return claim.variances.log().lerp(white.log()[..., None], doubted[:, None, None]).exp(), doubted


def _refuted(claim: Claim, cells: Cells) -> Tensor:
    _, middle, fine, finest = claim.variances[:, 0].unbind(1)
    rounding = ROUNDING**2 / claim.unit
    is_sparse = (claim.unit < claim.photon.square()) & ~claim.correlated  # Many cells then hold no photon.
    in_cells = ramp(ratio(finest, cells.finest[:, 0] + rounding), LIMITS.above_any) * ~is_sparse
    gross = torch.maximum(in_cells, ramp(ratio(fine, cells.fine[:, 0] + rounding), LIMITS.above_any))
    is_white = torch.maximum(ramp(cells.whiteness[:, 0], LIMITS.white_cells), (~claim.correlated).to(middle.dtype))
    above_white = is_white * ramp(ratio(middle, torch.minimum(cells.finest, cells.weakest)[:, 0]), LIMITS.above_white)
    above_counts = ramp(ratio(finest, cells.weakest[:, 0]), LIMITS.above_counts) * ~claim.correlated
    return torch.maximum(gross, torch.where(claim.photon > 0, above_counts, above_white))


def _white_noise(claim: Claim, cells: Cells, few: Tensor, typical: Tensor, coloured: bool, sharp: bool) -> Tensor:
    """Return the variances (B, 2) that the cells bear out."""
    if not sharp:  # A blur has left no texture in the cells.
        return cells.finest
    ceiling, unit = torch.minimum(cells.finest, cells.weakest), claim.unit[:, None]
    sure = ceiling * ramp(cells.whiteness * (1 + LIMITS.leniency * (1 - few[:, None])), LIMITS.sure)
    texture = torch.maximum(LIMITS.texture**2 / unit, claim.variances[..., -1] - ceiling)
    beyond_texture = typical[:, None] * (ceiling - texture)
    luma = torch.stack([ceiling.minimum(LIMITS.harmless**2 / unit), sure, beyond_texture]).amax(0)[:, 0]
    if coloured:  # White noise is plainer to see in the chroma.
        as_strong = ramp(ratio(ceiling[:, 1], ceiling[:, 0]), LIMITS.colourful)
        in_chroma = torch.maximum(as_strong, ramp(cells.whiteness[:, 1], LIMITS.white_cells))
        in_chroma = in_chroma * ramp((claim.unit * ceiling[:, 1]).sqrt(), THRESHOLDS.rounding)
        luma = luma.lerp(ceiling.amin(1), in_chroma)
    return torch.stack([luma, ceiling[:, 1].minimum(luma)], 1)
