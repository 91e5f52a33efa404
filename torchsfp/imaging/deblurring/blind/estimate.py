"""This module runs the search for a photo's kernel, and judges what it found."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchsfp.imaging import kernels
from torchsfp.imaging.deblurring.blind.evidence import evenness, scarcest_edges, steepness
from torchsfp.imaging.deblurring.blind.fit import fitted_kernel
from torchsfp.imaging.deblurring.blind.search import search
from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.imaging.deblurring.blind.support import centre_of, centred, pruned, resized
from torchsfp.imaging.deblurring.blind.trial import Trial
from torchsfp.imaging.deblurring.layout import as_batch
from torchsfp.imaging.fidelity.convolution import fill_holes
from torchsfp.imaging.noise.estimate import found_noise
from torchsfp.imaging.noise.faults import outlying_pixels, saturated_pixels
from torchsfp.imaging.windows import dilated, sampled_quantile
from torchsfp.linalg import peak
from torchsfp.operators.blur import fast_size, spectrum_of
from torchsfp.parts import Data
from torchsfp.precision import full_precision_products
from torchsfp.runtime import eager, warn

SMALLEST_PHOTO = 32
"""A photo with a shorter side than this has too few edges for a search."""


def estimate_kernel(photo: Data, *, size: int | None = None) -> Tensor:
    """Find the blur of a shaken or defocused photo from its edges. The blur must be the same all over the photo.

    From a coarse copy to the photo itself, it alternates between an image with few edges and the best fit over the
    simplex of kernels. Of a large photo it uses the part that is richest in edges. The result sums to 1, and has its
    centre of mass on index `size // 2`, so that `deblur` does not move the picture. It has no gradient.

    A sharp photo gets a single 1. So does one with too few edges to tell, with a warning.

    Args:
        photo: (H, W) or (C, H, W), which gives a kernel (h, h), or (B, C, H, W), which gives (B, h, h). Its values are
            as for `deblur`.
        size: The kernel's side, which the blur must fit into. By default it is found, up to a quarter of the photo's
            shorter side and at most 201.

    Raises:
        ValueError: If the photo is complex or has another shape, or `size` is not from 1 to its shorter side.

    Example:
        >>> imaging.estimate_kernel(torch.rand(16, 16).repeat_interleave(6, 0).repeat_interleave(6, 1))
        tensor([[1.]])
    """
    batch, shape = as_batch(photo, 2)
    verdicts = (found_kernel(sample[None], None, size) for sample in batch)
    found = [batch.new_ones(1, 1) if kernel is None else kernel for kernel in verdicts]
    side = size or max((len(kernel) for kernel in found), default=1)
    padded = [resized(kernel, side) for kernel in found]
    return padded[0] if len(shape) < 4 else torch.stack(padded) if padded else batch.new_empty(0, side, side)


@eager
@torch.no_grad()
def found_kernel(photo: Tensor, seen: Tensor | None, size: int | None = None, name: str = "the photo") -> Tensor | None:
    """Find the kernel of one photo (1, C, H, W), from the pixels that are `seen`, in the smallest square that holds it.

    It is `None`, with a warning, if the photo has too few edges.
    """
    side = min(photo.shape[-2:])
    if size is not None and (isinstance(size, bool) or not hasattr(size, "__index__") or not 1 <= size <= side):
        raise ValueError(f"size must be an integer from 1 to the photo's shorter side, {side}, but is {size!r}")
    if size is not None and size < 3:
        return photo.new_ones(1, 1)
    most, share = SETTINGS.largest
    with full_precision_products(photo):
        kernel = None
        if side >= SMALLEST_PHOTO:
            kernel = _judged(*_prepared(photo.detach(), seen), int(size or min(most, share * side)))
    if kernel is None:
        warn(
            f"{name} has too few edges to tell its blur, so no blur is assumed: pass its kernel, or find one on a "
            "part of it that has corners and outlines"
        )
    return None if kernel is None else kernel.to(photo.dtype)


def _prepared(photo: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor, float]:
    """Return the grey photo at the standard contrast, the weights of its pixels, and its noise."""
    seen = photo.isfinite() if seen is None else photo.isfinite() & seen
    saturated = saturated_pixels(photo, seen)
    grey = (photo if seen.all() else fill_holes(photo.masked_fill(~seen, 0.0), seen.to(photo.dtype))).mean(1, True)
    seen, grey = seen.any(1, keepdim=True), (grey / peak(grey).clamp(min=1)).float()
    noise = found_noise(grey, seen, sharp=False)
    spoiled = outlying_pixels(grey, noise, seen, sharp=False)
    if saturated is not None and (saturated := saturated.any(1, keepdim=True)).float().mean() < SETTINGS.saturated:
        # A lamp's streak has sharp edges, and so would speak for no blur.
        scene = sampled_quantile(grey, 0.99, seen & ~dilated(saturated, 3, 3))
        lamps = dilated(saturated | (grey > SETTINGS.lamp * scene), 3, 3)
        spoiled = lamps if spoiled is None else spoiled | lamps
    if spoiled is not None:
        seen = seen & ~spoiled
        grey = fill_holes(grey, seen.float())
    gain = SETTINGS.contrast / max(float(grey.std()), 1e-4 * float(peak(grey)), 1e-30)
    return gain * (grey - grey.mean())[0, 0], seen[0, 0].float(), gain * float(noise.level)


def _judged(photo: Tensor, seen: Tensor, noise: float, largest: int) -> Tensor | None:
    """Return the kernel that a search finds, a single 1 if the photo is sharp, and `None` if there is no telling."""
    if evenness(photo) > SETTINGS.even:
        return None
    is_steep = False
    for limit in (largest, max(largest // 3, 3)):
        kernel, part, edges = search(photo, seen, noise, limit)
        kernel, (full, dense) = _finished(kernel), SETTINGS.runaway
        core, steep = 9 * float(avg_pool2d(pad(kernel, (1, 1, 1, 1))[None], 3, 1).max()), steepness(photo[part], noise)
        looks_sharp, is_steep = core + SETTINGS.steepness_weight * steep > SETTINGS.sharp, steep > SETTINGS.steep
        if looks_sharp and (core > SETTINGS.largest_core or steep > SETTINGS.steepest):
            return photo.new_ones(1, 1)
        if len(kernel) > full * limit and (edges != 0).any(0).float().mean() > dense:
            continue
        trial = Trial.of(photo[part], seen[part] > 0, kernel, noise)
        if looks_sharp and not trial.confirms():
            return photo.new_ones(1, 1)
        if trial.confirms() or (limit == largest and not trial.refutes()):
            count = scarcest_edges(edges, lambda values: values.sum((1, 2)))
            enough = count * kernel.square().sum() >= SETTINGS.fewest_edges
            return resized(kernel, min(len(kernel), largest - 1 + largest % 2)) if enough else None
    return photo.new_ones(1, 1) if is_steep else None


def _finished(kernel: Tensor) -> Tensor:
    """Take out the softness that a sharp photo has too, and move the centre of mass by what is left of a pixel."""
    side = fast_size(2 * len(kernel) + 4)
    size, (down, across) = (side, side), 2 * math.pi * centre_of(kernel)
    rows, columns = (frequencies(side, device=kernel.device) for frequencies in (torch.fft.fftfreq, torch.fft.rfftfreq))
    moved = spectrum_of(kernel, size) * (1j * (down * rows[:, None] + across * columns)).exp()
    softness = spectrum_of(kernels.gaussian(SETTINGS.softness).to(kernel), size)
    return centred(pruned(fitted_kernel(softness[None], moved[None], size, kernel), SETTINGS.faint[1]))
