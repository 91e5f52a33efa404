"""A complex image is restored as two real planes, so that every method and prior for real images can serve."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, peak, per_sample, safe_divide
from torchsfp.operators import Operator
from torchsfp.operators.base import Gram
from torchsfp.operators.conjugate_gradients import conjugate_gradients

GUESS_ITERATIONS = 3
"""The first guess takes this many conjugate gradients. It only has to show the phase and the brightness."""
PHASE_REACH = 3.0
"""The phase is averaged over this radius in pixels. The kernel's long tails carry it into the background."""
OFF_CENTRE = 4
"""The strongest frequency is taken for the echo if it lies so many from 0. A smooth phase moves it less."""
BRIGHT_SHARE, USUAL_BRIGHTNESS, MOST_BRIGHTNESS = 0.005, 0.8, 4.0
"""In the planes, this share of the pixels exceeds the second number, unless one would then exceed the third."""


class Planes(Operator):
    """This unitary operator maps (u, v) to phase · (u + iv), from real (B, 2C, H, W) to complex (B, C, H, W).

    With the image's own smooth phase taken out, u is much like its magnitude and v is small.
    """

    phase: Tensor
    real_input = True

    def __init__(self, phase: Tensor) -> None:
        super().__init__()
        self.hold("phase", phase, rank=3)

    def forward(self, x: Tensor) -> Tensor:
        return self.phase * torch.complex(x[:, 0::2], x[:, 1::2])

    def adjoint(self, y: Tensor) -> Tensor:
        turned = self.phase.conj() * y
        return torch.stack([turned.real, turned.imag], 2).flatten(1, 2)

    def norm_bound(self, x: Tensor) -> Scalar:
        return 1.0

    def gram(self, x: Tensor) -> Gram:
        return Gram("any", 1.0)


def first_guess(back: Tensor, A: Operator) -> Tensor:
    """Take a few steps towards the least-squares image, from A*y, for an operator of any size."""
    gain = per_sample(peak(A(back / peak(back))).flatten(), back)
    return conjugate_gradients(lambda v: A.adjoint(A(v / gain)) / gain, back / gain / gain, GUESS_ITERATIONS)


def smooth_phase(image: Tensor) -> Tensor:
    """Return the phase of the frequencies about the echo. One that is off centre is a ramp in the phase."""
    spectrum = torch.fft.fft2(image / peak(image))
    height, width = image.shape[-2:]
    strongest = spectrum.detach().abs().flatten(1, -3).sum(1).flatten(1).argmax(1)
    down, across = (
        _from_echo(side, place, spectrum.real)
        for side, place in ((height, strongest // width), (width, strongest % width))
    )
    response = (-2 * math.pi * PHASE_REACH * torch.hypot(down[:, :, None], across[:, None])).exp()
    smooth = torch.fft.ifft2(response.reshape(len(image), *[1] * (image.ndim - 3), height, width) * spectrum)
    empty = smooth.detach().abs() < 1e-12
    return torch.where(empty, 1.0, smooth).sgn()


def _from_echo(side: int, echo: Tensor, like: Tensor) -> Tensor:
    """Return each frequency's distance from the echo, (B, side), in cycles for each pixel."""
    echo = echo * (torch.minimum(echo, side - echo) >= OFF_CENTRE)
    steps = (torch.arange(side, device=like.device) - echo[:, None]) % side
    return torch.minimum(steps, side - steps).to(like.dtype) / side


def white_of(image: Tensor) -> Tensor:
    """Return the magnitude that a prior is to see as 1, (B, 1, 1, 1). It is 0 for an image of zeros."""
    scale = peak(image)
    scaled = image / scale
    top = (scaled.real.square() + scaled.imag.square()).flatten(1)
    top = top.topk(math.ceil(BRIGHT_SHARE * top.shape[1])).values
    squared = torch.maximum(top[:, -1] / USUAL_BRIGHTNESS**2, top[:, 0] / MOST_BRIGHTNESS**2)
    return scale * per_sample(safe_divide(squared, squared.clamp(min=1e-6).sqrt()), image)
