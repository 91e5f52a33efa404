"""These checks find kernels that cannot be right, or are most likely stored in a way that their owner did not mean."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.flags import checkable
from torchsfp.operators.blur import last_dims, shape_text
from torchsfp.parts import forbid
from torchsfp.runtime import warn

SMALLEST_CHECKED = 7
"""A kernel with a shorter side than this has too small a rim to tell a background by."""
BACKGROUND_SHARE = 0.1
"""A background that holds this share of the kernel's weight gets a warning."""


def normalized_kernel(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """Divide a kernel by its sum, or raise if it cannot have blurred a photo or a volume of this size."""
    dims, one = len(size), "h, w" if len(size) == 2 else "d, h, w"
    if not dims <= kernel.ndim <= dims + 2 or 0 in kernel.shape[-dims:]:
        raise ValueError(f"the kernel must have shape ({one}) or (B, {one}), but has {tuple(kernel.shape)}")
    if dims == 2 and (kernel.shape[-2] > size[0] or kernel.shape[-1] > size[1]):
        raise ValueError(
            f"the {shape_text(kernel.shape[-2:])} kernel is larger than the {shape_text(size)} photo: check that they "
            "are not swapped"
        )
    mass = kernel.sum(last_dims(dims), keepdim=True)
    if checkable(kernel) and kernel.numel():
        forbid(~kernel.isfinite(), "the kernel has NaN or infinite values: it must be finite")
        forbid(
            mass <= 1e-6 * kernel.abs().amax(),
            "the kernel is all zeros or its sum is not positive: it must sum to more than 0",
        )
    return kernel / mass


@torch.no_grad()
def warn_if_suspect(kernel: Tensor, dims: int = 2) -> None:
    """Warn of kernels that are centred on their corner, or stand on a background. A 3-D one is seen from above."""
    kernel = kernel.amax(-3) if dims == 3 else kernel
    if max(kernel.shape[-2:]) < 5:
        return
    kernels = kernel.reshape(-1, *kernel.shape[-2:]).float()
    kernels = kernels[kernels.sum((1, 2)) > 0.5 * kernels.abs().sum((1, 2))]  # Others are filters, not blurs.
    kernels = kernels / kernels.sum((1, 2), keepdim=True)
    if wraps_around(kernels).any():
        warn(
            "the kernel's weight lies at its edges, as FFT code stores it, but its centre must be at index size // 2: "
            f"apply fftshift to it, as in torch.fft.fftshift(kernel, {last_dims(dims)})"
        )
    elif min(kernel.shape[-2:]) >= SMALLEST_CHECKED and (shares := _background(kernels)).any():
        warn(
            f"{float(shares.max()):.0%} of the kernel's weight is a flat background, as in a measured one, which makes "
            "the result ring: subtract it, as in (kernel - background).clamp(min=0) with the median of the kernel's "
            "rim as the background, and crop the kernel to its blur"
        )


def wraps_around(kernels: Tensor) -> Tensor:
    """Tell whether the first and last rows and columns hold far more weight than the middle ones."""
    sizes = kernels.abs() - kernels.abs().amin((1, 2), keepdim=True)
    profiles = [profile for profile in (sizes.sum(2), sizes.sum(1)) if profile.shape[1] >= 5]
    first, last, middle = (
        torch.stack([p[:, index(p.shape[1])] for p in profiles]).sum(0)
        for index in (lambda _: 0, lambda _: -1, lambda side: side // 2)
    )
    return (torch.minimum(first, 10 * last) > 4 * middle) & (last > 0.01)


def _background(kernels: Tensor) -> Tensor:
    """Return the share of the weight that a level floor under a small blur holds, or 0 if there is none to speak of."""
    height, width = kernels.shape[1:]
    rim = torch.cat([kernels[:, 0], kernels[:, -1], kernels[:, 1:-1, 0], kernels[:, 1:-1, -1]], 1).mean(1)
    values = kernels.flatten(1).sort(1).values
    middle, top = values[:, height * width // 2], values[:, -1]
    # The tail of a blur that is cut off keeps rising inwards, so that most of the kernel lies well above its rim.
    level = (middle < 1.25 * rim) & (middle > 0.6 * rim) & (rim < 0.3 * top)
    share = rim * height * width
    return share * (level & (share > BACKGROUND_SHARE))
