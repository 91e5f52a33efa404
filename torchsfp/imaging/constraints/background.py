"""The background of a blurred image: its sky or its camera's offset, below which no result may ring."""

import math

from torch import Tensor

from torchsfp.imaging.windows import sampled_quantile, smoothed, taken
from torchsfp.operators.blur import last_dims

DARK_SHARE = 0.05
"""The background is at most the level that this share of the pixels lies below."""
SIGNIFICANCE = 5.0
"""The darkest pixel may lie so many standard deviations of its noise below that."""
SKY_SPREAD, SKY_NOISE = 0.5, 1.5
"""A sky lies above the background by at most this share of it, plus so many times the noise."""
DEEPENING = 4.0
"""A darker one is a hollow in the scene, which is taken to be so many times as deep once it is sharp."""


def background_of(image: Tensor, noise: Tensor, spans: tuple[slice, ...] = ()) -> Tensor:
    """Return it for each channel of the `spans` of an image or volume, whose dark parts have this noise."""
    smooth = taken(smoothed(image), spans)
    level, dims = sampled_quantile(smooth, DARK_SHARE), image.ndim - 2
    depth = level - smooth.amin(last_dims(dims), keepdim=True)
    return level - DEEPENING * (depth - SIGNIFICANCE * math.sqrt(3 / 8) ** dims * noise).relu()


def sky_of(image: Tensor, noise: Tensor, spans: tuple[slice, ...]) -> Tensor:
    """Return the background where it fills most of the image, as a sky does, and else -∞."""
    level, usual = background_of(image, noise, spans), sampled_quantile(taken(image, spans), 0.5)
    is_sky = (level > 0) & (usual < level + SKY_SPREAD * level + SKY_NOISE * noise)
    return level.masked_fill(~is_sky, -math.inf)
