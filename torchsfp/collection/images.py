"""These test problems are on images: deblurring, sampling, tomography and dose planning."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.collection.case import Case
from torchsfp.collection.draws import Draws, share
from torchsfp.collection.phantoms import ELLIPSES, dose_bounds, dose_phantom, head_phantom
from torchsfp.operators import Blur, Fourier, Operator, Radon
from torchsfp.problem import Problem
from torchsfp.sets import Box
from torchsfp.solvers.recovery.target import center_and_radius

JITTER = 0.03
"""A seed moves the head's ellipses by up to this many half-widths of the image."""


def _images(draws: Draws, size: int, image: Tensor | None = None) -> Tensor:
    """Draw a head phantom for each sample, or else repeat the user's image."""
    if image is None:
        return head_phantom(size, draws.uniform(draws.batch, len(ELLIPSES), 2, low=-JITTER, high=JITTER))
    if not isinstance(image, Tensor) or image.ndim != 4 or len(image) not in (1, draws.batch):
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"image must be a tensor (B, C, H, W), for B = 1 or the batch {draws.batch}, but is {found}")
    if not (image.min() >= 0 and image.max() <= 1):
        raise ValueError(f"image must run from 0 to 1, but runs from {image.min():g} to {image.max():g}")
    return image.detach().cpu().double().expand(draws.batch, -1, -1, -1).clone()


def _restoration(draws: Draws, A: Operator, x: Tensor, white: float, noise: float = 0.0, ball: bool = True) -> Case:
    """Find an image between black and white from Ax. The noise is in the units of Ax."""
    problem = Problem(A, Box(0, white), draws.measured(A(x), noise, ball))
    return Case(problem, torch.zeros_like(x), solution=x if ball or not noise else None, truth=x)


def tan_deblurring(
    draws: Draws, size: int, *, image: Tensor | None = None, noise: float = 1e-3, ball: bool = True
) -> Case:
    """Build Tan, Qin and Wang's deblurring, under a 9 × 9 Gaussian of width 2. It starts from the blurred image."""
    x, bell = _images(draws, size, image), torch.signal.windows.gaussian(9, std=2.0, dtype=torch.float64)
    case = _restoration(draws, Blur(bell.outer(bell) / bell.sum() ** 2), x, 1, noise, ball)
    return replace(case, x0=center_and_radius(case.problem.Q[0], torch.zeros_like(x))[0])


def che_deblurring(
    draws: Draws, size: int, *, image: Tensor | None = None, noise: float = 0.25, ball: bool = True
) -> Case:
    """Build Che et al.'s deblurring. The paper gives no size for its average blur, which is 3 × 3 here."""
    A = Blur(torch.ones(3, 3, dtype=torch.float64) / 9)
    return _restoration(draws, A, 255 * _images(draws, size, image), 255, noise, ball)


def che_sampling(draws: Draws, size: int) -> Case:
    """Build Che et al.'s sampling, here of frequencies.

    The paper does not say what it samples, and its scores are too high for pixels.
    """
    x, frequency = _images(draws, size), torch.fft.fftfreq(size, dtype=torch.float64).abs()
    sampled = (draws.uniform(size, size) < 0.6) | (torch.maximum(frequency[:, None], frequency) < 0.06)
    return _restoration(draws, Fourier(sampled, real_input=True), 255 * x, 255)


def tomography(draws: Draws, size: int, *, views: int | None = None, noise: float = 0.05, ball: bool = True) -> Case:
    A = Radon(size, share(size, 1 / 2) if views is None else views)
    return _restoration(draws, A, _images(draws, size), 1, noise, ball)


def dose(draws: Draws, size: int) -> Case:
    """Build a radiotherapy plan. The seed turns the beams, and scales each sample's prescription by up to a tenth."""
    matrix, structures, _ = dose_phantom(size, float(draws.uniform(high=2 * math.pi)), torch.float64)
    lower, upper = dose_bounds(structures)[:, None] * draws.uniform(draws.batch, 1, low=0.9, high=1.1)
    return Case(Problem(matrix, Box(lower=0), Box(lower, upper)), lower.new_zeros(draws.batch, matrix.shape[1]))
