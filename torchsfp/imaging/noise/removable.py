"""Noise can be removed only where it outweighs the scene's detail. In a busy image that is a small part of it."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsfp.imaging.colours import turn_colours
from torchsfp.imaging.noise.bands import cosines
from torchsfp.imaging.noise.model import Noise
from torchsfp.linalg import per_sample, safe_divide
from torchsfp.runtime import no_autocast

SIDE = 8
"""The image is cut into blocks of this side, and each block's spectrum into quarters."""


def removable_share(image: Tensor, noise: Noise, level: Tensor, variance: Tensor | None) -> Tensor:
    """Return the share of the noise's energy that a local Wiener filter would take out of an image or volume, (B,).

    The noise has this `level`, and any `variance` over its square on the image's grid.
    """
    if min(image.shape[-2:]) < SIDE:
        return torch.ones_like(level)
    blocks = turn_colours(image / per_sample(level, image)).flatten(1, -3).unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE)
    transform = cosines(SIDE, image)
    with no_autocast(image):
        power = (transform @ blocks @ transform.T).square()
    quarters = torch.unflatten(torch.unflatten(power, 5, (2, -1)), 4, (2, -1)).mean((5, 7)).flatten(4)
    expected = torch.ones_like(quarters)
    if variance is not None:
        expected = expected * _block_means(variance, image)
    if noise.spectrum is not None:
        _, middle, fine, finest = noise.spectrum[:, 0].square().unbind(1)
        expected = expected * torch.stack([middle, fine, fine, finest], 1)[:, None, None, None]
    lowest, highest = (per_sample(end, image) for end in image.detach().flatten(1).aminmax(dim=1))
    has_noise = (image > lowest) & (image < highest)  # Clipping has removed the rest.
    if noise.photon is not None:  # A count of 0 is no clipping.
        has_noise = has_noise | per_sample(noise.photon > 0, image)
    left = expected * _block_means(has_noise.to(image.dtype), image)
    removed = safe_divide(left.square(), torch.maximum(quarters, left))
    return safe_divide(removed.flatten(1).sum(1), expected.flatten(1).sum(1), 1.0)


def _block_means(values: Tensor, image: Tensor) -> Tensor:
    """Average a map over the image's channels, and over each block."""
    return avg_pool2d(values.mean(1, keepdim=True).expand_as(image).flatten(1, -3), SIDE)[..., None]
