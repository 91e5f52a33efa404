"""This module cuts an image into small blocks, and finds what each can tell about the noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchsfp.imaging.colours import turn_colours
from torchsfp.imaging.noise.bands import SIDE, cosines, rings
from torchsfp.imaging.noise.faults import OUTLYING_SHARE
from torchsfp.linalg import per_sample

TINY = 1e-12
"""This keeps the variances of constant blocks from being 0."""
CELL = 4
"""A square of this side in which all pixels are equal has no noise: it is a frame, a caption, or was painted over."""
STRIDE = SIDE // 2
LONGEST, PIECE = 640, 80
"""A longer side is sampled in evenly spread pieces that add up to this."""
CLIPPED_SHARE = 0.03
"""A block counts as clipped if this share of its pixels has the highest value, or the lowest."""
BRIGHTEST = 8.0
"""Values are cut off at this multiple of the image's scale, so that hot pixels cannot swamp the sums."""


@dataclass
class Blocks:
    """This describes an image's blocks. Each tensor but the first three has shape (B, C, blocks, ...)."""

    scale: Tensor
    """The image was divided by this, of shape (B,). It is about the brightest value of a very dim image, and else 1."""
    lowest: Tensor
    highest: Tensor
    """The image's extreme values, (B, 1, 1, 1, 1), at which it may have been clipped."""
    pixels: Tensor
    mean: Tensor
    energy: Tensor
    """This is the mean square of the cosine coefficients, (..., 2, bands), in two independent halves of each band."""
    turned: Tensor
    """This is the same for luminance and chroma, if there are three channels."""
    whole: Tensor
    """This marks the blocks in which no pixel is missing."""
    usable: Tensor
    """Of those, this marks the ones that are clear of constant areas, and are not clipped at the top unless most are.

    Photon counts may be 0 over whole areas, so those of the lowest value do not count here."""
    varied: Tensor
    """Of those, this marks the ones that are clear of constant areas of the lowest value too."""
    unclipped: Tensor
    """Of those, this marks the ones that have next to no pixel of the lowest value."""

    @staticmethod
    def of(image: Tensor, hidden: Tensor | None) -> "Blocks":
        """Cut up an image that has `SIDE` pixels a side or more."""
        pieces = _pieces(image)
        sizes = pieces.abs().flatten(1)
        top = sizes.topk(math.ceil(OUTLYING_SHARE * sizes.shape[1]) + 1).values[:, -1]
        top = torch.where(top > 0, top, sizes.amax(1)).clamp(min=2.0**-60)
        scale = top.clamp(min=1).minimum(2 * top)
        pieces = (pieces / per_sample(scale, pieces)).clamp(-BRIGHTEST, BRIGHTEST)
        missing = torch.zeros_like(pieces[:, :1]) if hidden is None else _pieces(hidden).to(image.dtype)
        shown = pieces.detach().masked_fill(missing > 0, math.inf).flatten(1).amin(1)
        lowest, highest = per_sample(shown, pieces), per_sample(pieces.detach().flatten(1).amax(1), pieces)
        at_bottom, at_top = ((pieces == end).to(image.dtype) for end in (lowest, highest))
        whole, bottom, top = _share(missing) == 0, _share(at_bottom), _share(at_top)
        near_constant, near_black = _near_constant(pieces.detach(), lowest)
        usable = whole & (bottom < 1) & ~near_constant
        usable = some_if_enough(usable & (top < CLIPPED_SHARE), usable & ((top < CLIPPED_SHARE) | ~near_black))
        varied = usable & ~near_black

        blocks = pieces.unfold(3, SIDE, STRIDE).unfold(4, SIDE, STRIDE).flatten(2, 4)
        mean, transform = blocks.mean((-2, -1)), cosines(SIDE, image)
        coefficients = (transform @ (blocks - mean[..., None, None]) @ transform.T).flatten(3)
        energy = _band_energies(coefficients)
        turned = _band_energies(turn_colours(coefficients)) if image.shape[1] == 3 else energy
        marks = whole.expand_as(usable), usable, varied, varied & (bottom < CLIPPED_SHARE)
        return Blocks(scale, lowest, highest, blocks, mean, energy, turned, *marks)


def some_if_enough(some: Tensor, every: Tensor) -> Tensor:
    """Choose the blocks `some` in each sample, unless they are under a tenth of `every`."""
    return torch.where(per_sample(10 * count(some) >= count(every), some), some, every)


def busyness(energy: Tensor) -> Tensor:
    """Return how much detail blocks have, from their energies (..., bands). The finest band is held out."""
    return 0.15 * energy[..., 0] + 0.5 * energy[..., 1] + 0.35 * energy[..., 2]


def count(chosen: Tensor) -> Tensor:
    return chosen.flatten(1).sum(1)


def _pieces(image: Tensor) -> Tensor:
    """Sample a large image in evenly spread pieces, as (B, C, pieces, h, w)."""
    for dim in (2, 3):
        length = image.shape[dim]
        side = length if length <= LONGEST else PIECE
        image = image.unfold(dim, side, max(1, (length - side) // (LONGEST // PIECE - 1)))
    return image.flatten(2, 3)


def _share(flags: Tensor) -> Tensor:
    return avg_pool2d(flags.flatten(1, 2), SIDE, STRIDE).reshape(*flags.shape[:2], -1)


def _near_constant(pieces: Tensor, lowest: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the blocks (B, 1, blocks) near a constant area of another value than the lowest, and near
    one of the lowest.
    """
    planes = pieces.flatten(1, 2)
    high, low = (
        torch.unflatten(v, 1, pieces.shape[1:3]) for v in (max_pool2d(planes, CELL), -max_pool2d(-planes, CELL))
    )
    constant, black = (high == low).all(1), (high == lowest).all(1)

    def near(cells: Tensor) -> Tensor:
        return max_pool2d(cells.to(pieces.dtype), SIDE // CELL + 2, STRIDE // CELL, 1).flatten(1)[:, None] > 0

    return near(constant & ~black), near(black)


def _band_energies(coefficients: Tensor) -> Tensor:
    steps = torch.arange(SIDE, device=coefficients.device)
    odd = ((steps[:, None] + steps) % 2).flatten()[:, None]
    halves = torch.cat([rings(coefficients) * odd, rings(coefficients) * (1 - odd)], 1)
    return torch.unflatten(coefficients.square() @ (halves / halves.sum(0)), -1, (2, -1))
