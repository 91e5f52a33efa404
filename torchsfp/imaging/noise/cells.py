"""Small cells put a ceiling on the noise where no whole block is flat: between the strokes of print, or in a thumbnail.

Cells are chosen by their coarse detail, and the noise is read from their fine detail, which was held out. Noise is as
strong there as anywhere, and a scene is not.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsfp.imaging.colours import turn_colours
from torchsfp.imaging.noise.bands import SIDE, cosines, luma_and_chroma
from torchsfp.imaging.noise.blocks import CELL, TINY, Blocks, busyness

SAMPLED_BLOCKS = 48
"""Cells come from so many of the flat blocks."""
FLAT_BLOCKS, FEWEST_FLAT_BLOCKS = 0.15, 32
"""This share of the blocks counts as flat, but no fewer than so many."""
FLAT_CELLS = 0.06
"""This share of the cells is read."""
SLOPE_WEIGHT = 0.15
"""A cell's slope counts this much towards its coarse detail, so that shading does not rule it out."""
WHITE, TEXTURED = 0.33, 0.6
"""Their coarse energy is up to the first share of their fine energy under white noise, and the second in a scene."""
SAMPLING_MARGIN = 1.4
"""By chance the spectrum's weakest part may be low by this share, over the root of the blocks' count."""
LACK = 4.0
"""What it lacks beyond that is a scene's, which is taken to add so many times as much to the cells."""
LEAST_UNCLIPPED = 0.35
"""A cell's energy is divided by the share of its pixels that are not clipped, down to this."""
ROUNDING = 0.003
"""Rounding and JPEG can erase this much noise from a cell."""
SMALL_STEPS, STEP_FACTOR = 0.45, 4.0
"""This quantile of the squared steps between neighbours, times the factor, exceeds the variance of any noise."""


@dataclass
class Cells:
    """Ceilings on the variances (B, 2) of luminance and chroma, over those that the blocks are expected to have."""

    finest: Tensor
    """What the flattest cells allow in the finest band."""
    fine: Tensor
    """What the weakest direction allows in the next band. Hatching has next to nothing along itself."""
    weakest: Tensor
    """The weakest part of the spectrum, which bounds white noise."""
    whiteness: Tensor
    """The share of the cells' fine energy that is surely white noise, from 0 to 1."""
    expected: Tensor
    """The mean variance that their blocks were expected to have, (B,)."""

    @staticmethod
    def of(blocks: Blocks, chosen: Tensor, expected: Tensor) -> "Cells":
        """Read the `chosen` blocks, each in units of its `expected` variance. Both are (B, blocks)."""
        coloured = blocks.pixels.shape[1] == 3
        pixels, energy = (v if coloured else v.flatten(1, 2)[:, None] for v in (blocks.pixels, blocks.turned))
        places, count = _flattest(busyness(energy[:, 0].mean(2)) / expected, chosen)
        pixels = pixels.gather(2, places[:, None, :, None, None].expand(-1, pixels.shape[1], -1, SIDE, SIDE))
        is_clipped = (pixels == blocks.lowest) | (pixels == blocks.highest)
        planes = turn_colours(pixels - pixels.mean((3, 4), keepdim=True))
        expected = expected.gather(1, places)
        planes = planes * expected.rsqrt()[:, None, :, None, None]

        coarse, fine = luma_and_chroma(_cell_energies(planes)).unbind(-1)
        coarse, flat = coarse.topk(int(FLAT_CELLS * coarse.shape[2]), largest=False, sorted=False)
        coarse, fine = coarse.mean(2), fine.gather(2, flat).mean(2) + TINY
        clipped = avg_pool2d(is_clipped.to(pixels.dtype).mean(1), CELL, 1).flatten(1)[:, None].expand(-1, 2, -1)
        unclipped = (1 - clipped.gather(2, flat).mean(2)).clamp(min=LEAST_UNCLIPPED)
        power = _pooled_power(planes) * (1 + SAMPLING_MARGIN * count.rsqrt())[..., None, None] + TINY
        weakest = power.amin((2, 3))
        scene = torch.maximum((coarse / fine - WHITE) / (TEXTURED - WHITE), LACK * (1 - weakest / fine))
        by_steps = STEP_FACTOR * _small_step(planes) / unclipped + (ROUNDING / 2) ** 2 / expected.mean(1, True)
        return Cells(
            torch.minimum(fine / unclipped, by_steps),
            power[..., :2, :2].amin((2, 3)),
            weakest,
            1 - scene.clamp(0, 1),
            expected.mean(1),
        )


def _flattest(busy: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places (B, SAMPLED_BLOCKS) of an even sample of the flat blocks, and how many differ, (B, 1)."""
    total = chosen.sum(1, keepdim=True).clamp(min=1).to(busy.dtype)
    flat = total.minimum((FLAT_BLOCKS * total).clamp(min=FEWEST_FLAT_BLOCKS))
    ranks = (torch.arange(SAMPLED_BLOCKS, device=busy.device) * flat / SAMPLED_BLOCKS).long()
    order = busy.detach().masked_fill(~chosen, torch.inf).argsort(dim=1, stable=True)
    return order.gather(1, ranks), flat.clamp(max=SAMPLED_BLOCKS)


def _cell_energies(blocks: Tensor) -> Tensor:
    """Return the mean square of the coarse and of the fine cosine coefficients of every cell, (B, C, cells, 2)."""
    transform, steps = cosines(CELL, blocks), torch.arange(CELL, device=blocks.device)
    cells = blocks.unfold(3, CELL, 1).unfold(4, CELL, 1).flatten(5).flatten(2, 4)
    order = (steps[:, None] + steps).flatten()
    coarse = SLOPE_WEIGHT * (order == 1) + ((order > 1) & (order < CELL))
    weights = torch.stack([coarse, order >= CELL], 1).to(blocks.dtype)
    basis = (transform[:, None, :, None] * transform[:, None]).flatten(2).flatten(0, 1)
    return (cells @ basis.T).square() @ (weights / weights.sum(0))


def _pooled_power(blocks: Tensor) -> Tensor:
    """Return the blocks' mean power spectrum, pooled to (B, 2, 4, 4)."""
    transform = cosines(SIDE, blocks)
    power = luma_and_chroma((transform @ blocks @ transform.T).square().mean(2))
    return avg_pool2d(power, SIDE // 4)


def _small_step(blocks: Tensor) -> Tensor:
    """Return the `SMALL_STEPS` quantile of the squared steps, down or across, whichever is less, (B, 2)."""
    steps = luma_and_chroma(torch.stack([blocks.diff(dim=d).flatten(2) for d in (3, 4)], 2).square())
    return steps.topk(int(SMALL_STEPS * steps.shape[3]), largest=False, sorted=False).values.amax(3).amin(2)
