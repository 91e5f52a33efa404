"""A JPEG file rounds the cosine transform of each block, so the original lies in a box about the decoded image."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.imaging.noise.bands import SIDE, bands_of, cosines
from torchsfp.runtime import no_autocast

BLOCK = 8
RED, BLUE = 0.299, 0.114
"""These are their shares of JPEG's luminance."""
LEVEL = 0.04
"""The part of the error that a prior can remove is about this times the root of the coarse quantisation steps.

It grows more slowly than they do, since a step that is larger than all detail removes no more.
"""
HIDDEN = 2.5
"""Noise is the smaller error below this times the coarse steps to the power 1.5.

That grows faster than the steps do, since large ones also leave blocks that pass for noise.
"""


@dataclass
class Quantization:
    """The quantisation cells of a JPEG: each coefficient of x - y lies within half a step of 0."""

    steps: Tensor
    """These are the tables (B, 1 or 3, 8, 8) of the luminance and the two chroma planes, white being 1."""
    subsampling: tuple[int, int]
    """A chroma sample is the mean of so many rows and columns."""
    origin: Tensor
    """So many rows and columns of the first block lie before the image, (B, 2)."""

    def level(self) -> Tensor:
        """Return the white noise that stands for the error, (B,)."""
        return LEVEL * self._coarse_step().sqrt()

    def hides(self, noise: Tensor) -> bool:
        """Tell whether a noise (B,) is the smaller error. A larger one lies inside the cells, which would keep it."""
        return bool((noise.to(self.steps.device) < HIDDEN * self._coarse_step() ** 1.5).all())

    def _coarse_step(self) -> Tensor:
        return self.band_steps()[:, 0, :2].mean(1)

    def band_steps(self) -> Tensor:
        """Return the mean step in each band, (B, 2, bands), for luminance and chroma. Subsampling counts as coarser."""
        frequencies = SIDE / BLOCK * torch.arange(BLOCK, dtype=self.steps.dtype, device=self.steps.device)
        bands = bands_of(frequencies, frequencies)
        means = (self.steps.flatten(2)[..., None] * bands).sum(2) / bands.sum(0)
        return torch.stack([means[:, 0], means[:, -1] * (self.subsampling[0] * self.subsampling[1]) ** 0.5], 1)

    def excess(self, error: Tensor) -> Tensor:
        """Return what to subtract from an error x - y, (B, 1 or 3, H, W), to bring it into the cells.

        That is the projection in JPEG's own colours. A block that the border cuts is filled as an encoder fills it.
        """
        planes = _to_luma_and_chroma(self._on_grid(error))
        parts = [_beyond(planes[:, :1], self.steps[:, :1])]
        if planes.shape[1] == 3:
            rows, columns = self.subsampling
            cells = torch.unflatten(torch.unflatten(planes[:, 1:], 3, (-1, columns)), 2, (-1, rows))
            coarse = _beyond(cells.mean((3, 5)), self.steps[:, 1:])
            parts.append(coarse[:, :, :, None, :, None].expand_as(cells).flatten(4).flatten(2, 3))
        return self._off_grid(_to_colours(torch.cat(parts, 1)), error)

    def part(self, rows: slice, columns: slice) -> "Quantization":
        """Return the cells of a tile."""
        places = zip(self.origin.unbind(1), (rows, columns), self.subsampling, strict=True)
        return replace(self, origin=torch.stack([(at + span.start) % (BLOCK * n) for at, span, n in places], 1))

    def _on_grid(self, image: Tensor) -> Tensor:
        """Repeat the image's borders until it is whole blocks, for any origin."""
        for axis, factor in enumerate(self.subsampling):
            length, side = image.shape[2 + axis], BLOCK * factor
            places = torch.arange(-(-(length + side - 1) // side) * side, device=image.device)
            image = _along(image, (places - self.origin[:, axis, None]).clamp(0, length - 1), axis)
        return image

    def _off_grid(self, image: Tensor, like: Tensor) -> Tensor:
        for axis, length in enumerate(like.shape[2:]):
            image = _along(image, torch.arange(length, device=image.device) + self.origin[:, axis, None], axis)
        return image


def _along(image: Tensor, places: Tensor, axis: int) -> Tensor:
    """Take each sample's rows or columns at these places, (B, n)."""
    index = places[:, None, :, None] if axis == 0 else places[:, None, None]
    shape = [*image.shape]
    shape[2 + axis] = places.shape[1]
    return image.gather(2 + axis, index.expand(shape))


def _beyond(planes: Tensor, steps: Tensor) -> Tensor:
    """Return the part of each block whose coefficients lie beyond half a step."""
    blocks = torch.unflatten(torch.unflatten(planes, 3, (-1, BLOCK)), 2, (-1, BLOCK)).transpose(3, 4)
    transform, reach = cosines(BLOCK, planes), steps[:, :, None, None].to(planes.dtype) / 2
    with no_autocast(planes):
        coefficients = transform @ blocks @ transform.T
        beyond = transform.T @ (coefficients - coefficients.clamp(-reach, reach)) @ transform
    return beyond.transpose(3, 4).reshape(planes.shape)


def _to_luma_and_chroma(image: Tensor) -> Tensor:
    if image.shape[1] == 1:
        return image
    red, green, blue = image.unbind(1)
    luma = RED * red + (1 - RED - BLUE) * green + BLUE * blue
    return torch.stack([luma, (blue - luma) / (2 - 2 * BLUE), (red - luma) / (2 - 2 * RED)], 1)


def _to_colours(planes: Tensor) -> Tensor:
    if planes.shape[1] == 1:
        return planes
    luma, blueness, redness = planes.unbind(1)
    red, blue = luma + (2 - 2 * RED) * redness, luma + (2 - 2 * BLUE) * blueness
    return torch.stack([red, (luma - RED * red - BLUE * blue) / (1 - RED - BLUE), blue], 1)
