"""These measures say how far a photo bears a kernel out.

The search itself always ends on some kernel, also in a sharp photo.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d

from torchsfp.imaging.deblurring.blind.alternation import GRADIENT, wrapped
from torchsfp.operators.blur import fast_size, power_of, spectrum_of

RINGS = 10
"""Frequencies are grouped in so many rings for each unit of the gradient's gain."""
FLOORS = (0.03, 0.1, 0.3, 1.0, 3.0, 100.0)
"""Noise and errors of the kernel may add these multiples of what the kernel lets through to a ring's power."""
DIRECTIONS = (((0, 1), 6, 1.0), ((1, 0), 6, 1.0), ((1, 1), 4, 1.3), ((1, -1), 4, 1.3))
"""Each row has a step, how many such steps cover about six pixels, and how much steeper an edge looks by that step."""


def evidence(photo: Tensor, kernel: Tensor) -> float:
    """Return twice the log-likelihood, for each pixel, that a grey photo (H, W) gains from a kernel over none.

    The scene's spectrum may be any that is the same in all directions, and its detail varies in strength from place to
    place. So a kernel gains by the gaps that it predicts in the spectrum, and by gathering the detail at the edges.
    """
    size = (fast_size(photo.shape[0] + len(kernel) + 8), fast_size(photo.shape[1] + len(kernel) + 8))
    transform, blur = rfft2(wrapped(photo, size)), spectrum_of(kernel, size)
    margin = min(len(kernel) // 2, min(photo.shape) // 6)

    def surprise(blur: Tensor) -> Tensor:
        variance = _fitted_spectrum(power_of(transform) / photo.numel(), power_of(blur), size)
        white = irfft2(transform * (blur.conj() + 1e-9).sgn() * variance.rsqrt(), size)
        inner = white[None, margin : photo.shape[0] - margin, margin : photo.shape[1] - margin]
        return variance.log().mean() + (avg_pool2d(inner.square(), 5, 2) + 0.05).log().mean()

    return float(surprise(torch.ones_like(blur)) - surprise(blur))


def _fitted_spectrum(power: Tensor, passed: Tensor, size: tuple[int, int]) -> Tensor:
    """Fit the likeliest variance of the form (a · passed + b) / |frequency|², with an a and a b for each ring."""
    laplacian = GRADIENT.envelope(power.new_empty(1, *size)) + 1e-3
    rings = (RINGS * laplacian.sqrt()).long().flatten()

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), 3 * RINGS).index_add(1, rings, values)

    passed = passed.reshape(1, -1)
    counts = sums(torch.ones_like(passed)).clamp(min=1)
    shapes = torch.cat([passed / (sums(passed) / counts + 1e-12)[:, rings] + floor for floor in FLOORS])
    factors = sums(((power * laplacian).flatten() + 1e-9) / shapes) / counts
    best = (factors.log() + sums(shapes.log()) / counts).argmin(0, keepdim=True)
    return (factors[:, rings] * shapes).gather(0, best[:, rings]).reshape(laplacian.shape) / laplacian


def steepness(photo: Tensor, noise: float) -> float:
    """Return the share of the strongest changes across six pixels that happens within one, in the smoothest direction.

    It is 1/6 for a photo that is smooth, and about 1/2 for one that is sharp.
    """

    def change(step: tuple[int, int], count: int) -> Tensor:
        differences = (photo.roll((count * step[0], count * step[1]), (0, 1)) - photo)[6:-6, 6:-6]
        return (differences.square() - 6 * noise**2).relu().square().mean().pow(0.25) + 1e-9

    return min(float(change(step, 1) / change(step, count)) / factor for step, count, factor in DIRECTIONS)


def evenness(photo: Tensor) -> float:
    """Return the gradient's mean length over its root mean square, at the reduced scale where that is least.

    Edges lower it. All directions are given equal weight first, so that a blur along one of them does not.
    """
    ratios = []
    for factor in (2, 4, 8):
        down, across = GRADIENT(avg_pool2d(photo[None], factor))[0, :, :-1, :-1]
        a, b, c = (product.mean() for product in (down * down, across * across, down * across))
        a, b = a + 0.01 * (a + b), b + 0.01 * (a + b)
        squares = (b * down.square() + a * across.square() - 2 * c * down * across).relu() + 1e-30
        ratios.append(float(squares.sqrt().mean() / squares.mean().sqrt()))
    return min(ratios)


def scarcest_edges(edges: Tensor, window: Callable[[Tensor], Tensor]) -> Tensor:
    """Count the edge pixels that cross the direction with the fewest, within each of the sums that `window` takes."""
    down, across = edges / edges.square().sum(0).sqrt().clamp(min=1e-12)
    a, b, c = window(torch.stack([down * down, across * across, down * across]))
    return (a + b - torch.hypot(a - b, 2 * c)) / 2
