"""The background of a blurred image: the level of its sky, or of its camera's offset, below which no result may ring."""

import math

import torch
from torch import Tensor

from torchsfp.imaging.windows import taken
from torchsfp.linalg import add_all
from torchsfp.operators.blur import last_dims

DARK_SHARE = 0.05
"""The background is at most the level that this share of the pixels lies below."""
SIGNIFICANCE = 5.0
"""The darkest pixel may lie so many standard deviations of its noise below that."""
DEEPENING = 4.0
"""A darker one is a hollow in the scene, which is taken to be so many times as deep once it is sharp."""
SAMPLED_PIXELS = 50_000
"""A quantile is found from about this many pixels, since sorting all of them would be slow."""


def background_of(image: Tensor, noise: Tensor, spans: tuple[slice, ...] = ()) -> Tensor:
    """Return it for each channel of the `spans` of an image or volume, whose dark parts have this noise."""
    smooth = taken(smoothed(image), spans)
    level, dims = dark_level(smooth), image.ndim - 2
    depth = level - smooth.amin(last_dims(dims), keepdim=True)
    return level - DEEPENING * (depth - SIGNIFICANCE * math.sqrt(3 / 8) ** dims * noise).relu()


def dark_level(image: Tensor) -> Tensor:
    """Return the level in each channel that `DARK_SHARE` of an even sample of the pixels lies below."""
    dims = image.ndim - 2
    step = max(1, round((image[0, 0].numel() / SAMPLED_PIXELS) ** (1 / dims)))
    ordered = image[(..., *[slice(None, None, step)] * dims)].flatten(2).sort().values
    return ordered[..., int(DARK_SHARE * ordered.shape[2])].reshape(*image.shape[:2], *[1] * dims)


def smoothed(image: Tensor) -> Tensor:
    """Filter by (1, 2, 1) / 4 along each side, with the ends repeated."""
    for dim in range(2, image.ndim):
        length = image.shape[dim]
        padded = torch.cat([image.narrow(dim, 0, 1), image, image.narrow(dim, length - 1, 1)], dim)
        image = add_all(padded.narrow(dim, start, length) for start in (0, 1, 1, 2)) / 4
    return image
