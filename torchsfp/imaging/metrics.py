"""These functions score each image of a batch (B, C, H, W). Complex images are compared by their magnitudes."""

import torch
from torch import Tensor

from torchsfp.linalg import full_precision
from torchsfp.objectives import TotalVariation
from torchsfp.runtime import no_autocast


def unit_range(image: Tensor) -> Tensor:
    """Leave floats as they are, and divide unsigned integers by their largest value."""
    if image.dtype in (torch.uint8, torch.uint16):
        return image.float() / torch.iinfo(image.dtype).max
    return full_precision(image)


def _pair(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    if image.shape != reference.shape or image.ndim != 4:
        raise ValueError(
            f"expected two batches (B, C, H, W) of one shape, got {tuple(image.shape)} and {tuple(reference.shape)}"
        )
    image, reference = (unit_range(x.abs() if x.is_complex() else x) for x in (image, reference))
    return image.clamp(0, 1), reference.to(image.dtype)


def psnr(image: Tensor, reference: Tensor) -> Tensor:
    """Return the peak signal-to-noise ratio in dB, of shape (B,), after clipping the image to [0, 1].

    Raises:
        ValueError: Unless both are batches (B, C, H, W) of one shape.

    Example:
        >>> imaging.psnr(torch.full((1, 1, 4, 4), 0.1), torch.zeros(1, 1, 4, 4)).round()
        tensor([20.])
    """
    image, reference = _pair(image, reference)
    return -10 * (image - reference).square().mean((1, 2, 3)).log10()


def ssim(image: Tensor, reference: Tensor) -> Tensor:
    """Return the structural similarity with an 11-pixel Gaussian window, of shape (B,), after clipping the image to [0,
    1].

    Raises:
        ValueError: Unless both are batches (B, C, H, W) of one shape, with sides of 11 or more.
    """
    from torchmetrics.functional.image import structural_similarity_index_measure  # Slow to import.

    image, reference = _pair(image, reference)
    if min(image.shape[-2:]) < 11:
        raise ValueError(f"SSIM needs images of 11 pixels a side or more, but got {tuple(image.shape[-2:])}")
    # Strips bound the memory, which is some twenty times the image's. They overlap by the window.
    height, scores = image.shape[-2], []
    for top in range(0, height - 10, 256):
        rows = slice(top, top + 266)
        # The variances are differences of convolutions, which bfloat16 and TF32 would round away.
        with no_autocast(image):
            a, b = (x[..., rows, :].double() if x.is_cuda else x[..., rows, :] for x in (image, reference))
            _, full = structural_similarity_index_measure(a, b, data_range=1.0, return_full_image=True)
        scores.append(full[..., 5:-5, 5:-5].mean((1, 3)))
    return torch.cat(scores, 1).mean(1).to(image.dtype)


def total_variation(image: Tensor, *, isotropic: bool = True) -> Tensor:
    """Return the sum of the gradient's lengths, or if not `isotropic` of its absolute values, of shape (B,)."""
    return TotalVariation(isotropic=isotropic)(image)
