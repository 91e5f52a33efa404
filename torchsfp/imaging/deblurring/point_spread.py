"""This module cleans a measured 3-D kernel, which stands on a background, is off centre, and is as
large as the stack.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.imaging.deblurring.tiles import VOXELS
from torchsfp.imaging.kernels import offsets
from torchsfp.imaging.measurement.kernel_checks import BACKGROUND_SHARE, SMALLEST_CHECKED, wraps_around
from torchsfp.operators.blur import padding
from torchsfp.runtime import warn

SIDES = (0, 1, 2)
OFF_CENTRE = 0.5
"""A core that lies so many voxels from index `size // 2`, or more, is moved there."""
CORE_SHARE = 0.25
"""If more of the kernel's voxels have half of its peak, it has no core to centre it on."""
NEGLIGIBLE, MOST_REACH = 1e-4, 48
"""A kernel is cut where it leaves out this share of its weight, or at this distance, beyond which it costs too much."""


def ready_point_spread(kernel: Tensor, size: Sequence[int], circular: bool) -> Tensor:
    """Make kernels (..., d, h, w) sum to 1, centre them, and crop them to what a volume of this size needs."""
    whole = circular and math.prod(size) <= VOXELS
    limits = [max(kernel.shape) if whole else min(length - 1, MOST_REACH) for length in size]
    ready = [_centred(_without_background(one), limits) for one in kernel.reshape(-1, *kernel.shape[-3:])]
    extent = [max(one.shape[d] for one in ready) for d in SIDES]
    padded = [pad(one, padding(((extent[d] - one.shape[d]) // 2,) * 2 for d in SIDES)) for one in ready]
    return torch.stack([one / one.sum() for one in padded]).reshape(*kernel.shape[:-3], *extent)


def _without_background(kernel: Tensor) -> Tensor:
    """Subtract the camera's offset, which the rim of the slice in focus shows, since that gets next to no light."""
    if max(kernel.shape[1:]) >= 5 and wraps_around(kernel.detach().amax(0)[None]).any():
        kernel = torch.fft.fftshift(kernel)
    focus = kernel.detach()[int(kernel.amax((1, 2)).argmax())]
    if min(focus.shape) < SMALLEST_CHECKED:
        return kernel
    rim = torch.cat([focus[0], focus[-1], focus[:, 0], focus[:, -1]])
    level, middle = (float(values.flatten().sort().values[values.numel() // 2]) for values in (rim, focus))
    share = level * kernel.numel()
    if not (0.6 * level < middle < 1.25 * level and level < 0.3 * focus.max() and share > BACKGROUND_SHARE):
        return kernel
    warn(f"{min(share, 1):.0%} of the kernel's weight is a flat background, as in a measured one, and was subtracted")
    light = kernel - level
    # Noise that was merely clipped at 0 would be a background again.
    return light * (light > 3 * (rim - level).abs().mean())


def _centred(kernel: Tensor, limits: Sequence[int]) -> Tensor:
    """Move the bright core to the middle of the smallest box with odd sides that holds the kernel."""
    values = kernel.detach()
    core = (values - values.max() / 2).relu()
    shifts = [float(_profile(core, d) @ offsets(values, d) / core.sum()) for d in SIDES]
    if math.hypot(*shifts) < OFF_CENTRE or core.count_nonzero() > CORE_SHARE * core.numel():
        shifts = [0.0] * 3
    margins = []
    for d, shift, limit in zip(SIDES, shifts, limits, strict=True):
        distances, weights = (offsets(values, d) - round(shift)).abs(), _profile(values.abs(), d)
        beyond = (distances > distances[:, None]).to(weights.dtype) @ weights
        reach = min(int(distances[beyond <= NEGLIGIBLE * weights.sum()].min()), limit)
        centre = kernel.shape[d] // 2 + round(shift)
        margins.append((reach - centre, centre + reach + 1 - kernel.shape[d]))
    kernel = pad(kernel, padding(margins))
    if not any(shifts):
        return kernel
    for d, shift in zip(SIDES, shifts, strict=True):  # What is left of a voxel is a phase in the spectrum.
        angles = 2 * math.pi * (shift - round(shift)) * torch.fft.rfftfreq(kernel.shape[d], device=kernel.device)
        phases = (1j * angles).exp().reshape(-1, *[1] * (2 - d))
        kernel = torch.fft.irfft(torch.fft.rfft(kernel, dim=d) * phases, kernel.shape[d], d)
    return kernel.relu() if values.min() >= 0 else kernel


def _profile(kernel: Tensor, dim: int) -> Tensor:
    return kernel.sum([d for d in SIDES if d != dim])
