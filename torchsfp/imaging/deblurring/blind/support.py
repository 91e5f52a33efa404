"""These functions prune, centre, crop and enlarge a kernel (n, n), for an odd n."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.imaging.kernels import offsets, resampled


def pruned(kernel: Tensor, faint: float) -> Tensor:
    """Remove the entries below this share of a typical one, and then the specks that hold little weight.

    Both are judged on a smoothed copy, so that a faint trail survives where a lone entry of its height does not.
    """
    from scipy import ndimage  # Slow to import.

    values = kernel.numpy(force=True)
    soft = ndimage.gaussian_filter(values, 0.8, mode="constant")
    labels, count = ndimage.label(soft > faint * (soft**2).sum() / soft.sum(), [[1] * 3] * 3)
    weights = ndimage.sum_labels(values * (labels > 0), labels, range(count + 1))
    kept = weights[labels] >= min(SETTINGS.speck * weights.sum(), weights.max())
    kernel = kernel * torch.from_numpy(kept).to(kernel.device)
    return kernel / kernel.sum()


def centre_of(kernel: Tensor) -> Tensor:
    """Return the centre of mass, as rows and columns from the middle."""
    return (torch.stack([kernel.sum(1), kernel.sum(0)]) * offsets(kernel)).sum(1)


def centred(kernel: Tensor) -> Tensor:
    """Move the centre of mass to the middle pixel, in the smallest square that then holds all of the weight."""
    down, across = (round(value) for value in centre_of(kernel).tolist())
    shift = max(abs(down), abs(across))
    kernel = pad(kernel, (shift - across, shift + across, shift - down, shift + down))
    used = (kernel.sum(0) > 0) | (kernel.sum(1) > 0)
    return resized(kernel, 2 * int((offsets(kernel).abs() * used).max()) + 1)


def resized(kernel: Tensor, side: int) -> Tensor:
    """Crop a kernel, or pad it with zeros, about its middle at index `side // 2`."""
    before = side // 2 - len(kernel) // 2
    kernel = pad(kernel, (before, side - len(kernel) - before) * 2)
    return kernel / kernel.sum()


def magnified(kernel: Tensor, factor: float) -> Tensor:
    """Return the same blur on a grid that is finer by this factor, by linear interpolation."""
    kernel = resampled(pad(kernel, (1, 1, 1, 1)), (factor, factor))  # The rim fades out over one more pixel.
    return kernel / kernel.sum()
