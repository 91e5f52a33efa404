"""A camera's sharpening and compression leave more error at edges than elsewhere, and deblurring would magnify it.

The frequencies that the blur removes show where that is. There the result is held back towards the photo.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.noise.spectrum import ramp
from torchsfp.imaging.windows import box_sum, dilated
from torchsfp.linalg import peak, per_sample
from torchsfp.operators.blur import convolve, fast_size, power_of, spectrum_of

STOPBAND = 2e-3
"""Where the blur passes less than this share of the power, the photo holds only error."""
STOPPED = (0.3, 0.45)
"""The stopband must have such a share of all frequencies, to show where the error is. That of a shake has less."""
WEAKENED = 0.3
"""Frequencies of which it passes more than this are safe to restore anywhere."""
WINDOW = 11
"""The error's energy is averaged twice over squares of this side."""
TOLERATED = 2.8
"""The result is kept whole up to this many times the median energy, and in inverse proportion beyond."""
LEAK = 7e-4
"""The scene's own edges may leave this share of its peak in the stopband."""
COARSENESS = (2.0, 2.5)
"""Noise is a camera's once its coarsest band is so many times as strong as its finest."""
MARGIN = 16


def coarseness(noise: Noise) -> Tensor | float:
    """Tell how far each sample's noise is a camera's, from 0 to 1."""
    return 0.0 if noise.spectrum is None else ramp(noise.spectrum[:, 0, 0] / noise.spectrum[:, 0, -1], COARSENESS)


def held_back(x: Tensor, photo: Tensor, kernel: Tensor, noise: Noise, seen: Tensor | None) -> Tensor:
    """Blend the deblurred x (B, C, H, W) towards the photo, in samples whose noise is coarse, as a camera's is."""
    if noise.spectrum is None or min(x.shape[-2:]) <= 2 * MARGIN:
        return x
    size = tuple(fast_size(side + 2 * MARGIN) for side in x.shape[-2:])
    passed = power_of(spectrum_of(kernel, size)).clamp(max=1)
    stopped = (
        (passed < STOPBAND).to(x.dtype).mean((-2, -1)).reshape(kernel.shape[0] if kernel.ndim > 2 else 1, -1).mean(1)
    )
    weight = coarseness(noise) * ramp(stopped, STOPPED)
    if not may_be_any(weight > 0):
        return x
    top = peak(photo if noise.outlying is None else photo * ~noise.outlying)
    inside = torch.minimum(x, top)
    for marks, wanted in ((seen, True), (noise.outlying, False)):
        photo = photo if marks is None else torch.where(marks == wanted, photo, inside)
    error = _filtered(photo / top, STOPBAND / (passed + STOPBAND), size).mean(1, keepdim=True)
    energy = box_sum(box_sum(error.square(), WINDOW), WINDOW) / WINDOW**4
    tolerated = TOLERATED * (per_sample(energy[..., ::4, ::4].flatten(1).quantile(0.5, 1), x) + LEAK**2)
    share = (1 - tolerated / torch.maximum(energy, tolerated)) * per_sample(weight, x)
    if noise.saturated is not None:  # Clipping leaves sharp edges too, which the restorer has allowed for.
        share = share * ~dilated(noise.saturated, WINDOW, WINDOW).any(1, keepdim=True)
    weakened = WEAKENED * (1 - passed)
    blended = x - share * _filtered(inside - photo, weakened / (passed + weakened), size)
    return blended.clamp(x.amin((1, 2, 3), keepdim=True), x.amax((1, 2, 3), keepdim=True))


def _filtered(image: Tensor, spectrum: Tensor, size: tuple[int, ...]) -> Tensor:
    height, width = image.shape[-2:]
    margins = (MARGIN, size[1] - width - MARGIN, MARGIN, size[0] - height - MARGIN)
    return convolve(pad(image, margins, mode="reflect"), spectrum)[
        ..., MARGIN : MARGIN + height, MARGIN : MARGIN + width
    ]
