"""A measured kernel is never exact, and its misfit counts as noise. The photo's spectrum shows whether it has any.

A scene's power varies smoothly with the frequency, so that of the photo dips wherever the kernel's does. A kernel that
is wrong has its dips in other places, and then the photo fits better if they are taken to be partly filled.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.deblurring.artefacts import coarseness
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.noise.differences import sampled_rows
from torchsfp.imaging.noise.spectrum import ramp
from torchsfp.imaging.noise.stopband import hann_window, passed_power
from torchsfp.imaging.windows import dilated, patched
from torchsfp.linalg import fourier, peak, per_sample, safe_divide
from torchsfp.operators import Blur, Gradient
from torchsfp.operators.blur import power_of
from torchsfp.runtime import no_autocast

CLASSICAL_ERROR, LEARNED_ERROR = 0.1, 0.35
"""The misfit of a measured kernel counts as noise of this share of the photo's gradient.

Total variation uses up all the noise that it is allowed, and a denoiser only what looks like noise.
"""
LEAST_SHARE = 0.1
"""A kernel that seems exact still gets this share of that allowance."""
GLARE_REACH = 6
"""Pixels this near a saturated one may be a lamp's streak, whose contrast is not the scene's."""
TILE, SMALLEST_TILE, MOST_TILES = 256, 48, 3
"""Spectra are taken of so many tiles along each side. A photo below the smallest gets the whole allowance."""
LOWEST, RING_RATIO, RINGS, SECTORS = 0.07, 1.25, 8, 12
"""The scene's power is fitted in each sector of rings that start at this frequency, and grow by this ratio."""
FALL = 2.5
"""Within a sector it falls as this power of the frequency."""
FILLS = (0.0, 0.03, 0.1, 0.3, 3.0)
"""The kernel's dips are tried as filled by these shares of its mean power in the ring."""
FITTING_STEPS = 3
EVIDENCE = (8.0, 30.0)
"""The allowance grows as filling the dips raises the log likelihood of a whole tile from the first to the second."""
UNRELATED = (1.0, 1.25)
"""A kernel is far off as the last fill, which leaves no dips, gains so many times as much as any other."""
MOST_SHARE = 2.0
"""One that is far off gets this multiple of the allowance."""
RINGING, TAKEN_BACK = (1.55, 2.1), 0.45
"""As its result's edges grow by these factors, that is taken this share of the way back to the photo."""
LAMPS = (1e-3, 0.05)
"""Such a share of saturated pixels are lamps, whose clipped streaks fill the dips too."""


@dataclass
class KernelError:
    """What each photo shows of its kernel, (B,)."""

    allowance: Tensor | float = 1.0
    """The share of the allowance for a measured kernel that it calls for."""
    doubt: Tensor | None = None
    """How far off it is, from 0 to 1."""


def with_kernel_error(noise: Noise, photo: Tensor, mask: Tensor | None, share: Tensor | float, learned: bool) -> Noise:
    """Add this share of the allowance for a measured kernel."""
    size = share * (LEARNED_ERROR if learned else CLASSICAL_ERROR)
    noise = noise.plus_white(size**2 * _gradient_energy(photo, mask, noise))
    return replace(noise, kernel_error=share * torch.ones_like(noise.level))


def evidence_of_error(photo: Tensor, seen: Tensor | None, kernel: Tensor, noise: Noise) -> KernelError:
    """Judge the kernel. A camera's coarse noise fills the dips too, and so earns the allowance, but no distrust."""
    side = min(TILE, *photo.shape[-2:])
    if side < SMALLEST_TILE:
        return KernelError()
    for usable in (seen, None if noise.outlying is None else ~noise.outlying):
        photo = photo if usable is None else patched(photo, usable)
    with no_autocast(photo):
        scale = peak(photo)
        window = hann_window(side, photo)
        passed = passed_power(kernel, window).flatten(1)
        variance = (noise.level / scale.flatten()).square() / photo.shape[1] + 1e-9
        costs = _costs(_power(photo / scale, window), passed, variance, side)
    gains = (costs[:, :1] - costs[:, 1:]) * (TILE / side)
    gain = gains.amax(1)
    far_off = ramp(gains[:, -1] / gains[:, :-1].amax(1).clamp(min=EVIDENCE[1]), UNRELATED) * (1 - coarseness(noise))
    if noise.saturated is not None:
        share = noise.saturated.flatten(1).to(gain.dtype).mean(1)
        far_off = far_off * ((share < LAMPS[0]) | (share > LAMPS[1]))
    allowance = LEAST_SHARE + (1 + (MOST_SHARE - 1) * far_off - LEAST_SHARE) * ramp(gain, EVIDENCE)
    return KernelError(allowance, far_off)


def distrusted(x: Tensor, photo: Tensor, kernel: Tensor, doubt: Tensor, noise: Noise, seen: Tensor | None) -> Tensor:
    """Take x back towards the photo, as far as its kernel is in `doubt` and it shows ringing.

    No convex blend is worse than both of its ends.
    """
    if not may_be_any(doubt > 0):
        return x
    ringing = ramp(safe_divide(edge_length(x), edge_length(Blur(kernel, "reflect")(x))), RINGING)
    for marks, wanted in ((seen, True), (noise.outlying, False)):
        photo = photo if marks is None else torch.where(marks == wanted, photo, x)
    lowest, highest = (per_sample(end, x) for end in x.flatten(1).aminmax(dim=1))
    return torch.lerp(photo.clamp(lowest, highest), x, per_sample(1 - TAKEN_BACK * doubt * ringing, x))


def edge_length(image: Tensor) -> Tensor:
    """Return ‖∇x‖₁² / ‖∇x‖₂, (B,). Sharpening an edge lowers it, and rings beside the edge raise it."""
    squares = (
        Gradient(dims=image.ndim - 2)(image.mean(1, keepdim=True) / peak(image)).square().sum(1).flatten(1) + 1e-12
    )
    return squares.sqrt().mean(1).square() / squares.mean(1).sqrt() * peak(image).flatten()


def _power(photo: Tensor, window: Tensor) -> Tensor:
    """Return the mean power spectrum of the grey tiles, (B, frequencies)."""
    tiles, side = photo.mean(1), window.shape[0]
    for dim in (1, 2):
        tiles = tiles.unfold(dim, side, max(side // 4, (tiles.shape[dim] - side) // (MOST_TILES - 1)))
    tiles = window * (tiles - tiles.mean((-2, -1), keepdim=True))
    return power_of(fourier(torch.fft.rfftn, tiles, dim=(-2, -1))).mean((1, 2)).flatten(1)


def _costs(power: Tensor, passed: Tensor, variance: Tensor, side: int) -> Tensor:
    """Return the negative log likelihood of the power under each of `FILLS`, (B, fills)."""
    down = torch.fft.fftfreq(side, dtype=power.dtype, device=power.device)[:, None]
    across = torch.fft.rfftfreq(side, dtype=power.dtype, device=power.device)
    radius = torch.hypot(down, across).clamp(min=LOWEST / 2).flatten()
    off_axes = ((down.abs() > 2 / side) & (across > 2 / side)).flatten()  # The edges of a frame lie on the axes.
    ring = ((radius / LOWEST).log() / math.log(RING_RATIO)).floor()
    sector = ((torch.atan2(down, across).flatten() / math.pi + 0.5) * SECTORS).clamp(0, SECTORS - 1)
    counted = off_axes & (ring >= 0) & (ring < RINGS)
    rings = ring.long().masked_fill(~counted, RINGS)
    cells = rings * SECTORS + sector.long()

    def ratio(above: Tensor, below: Tensor, groups: Tensor) -> Tensor:
        """Divide the sums over each group, and give the result to its members."""
        top, bottom = (
            v.new_zeros(*v.shape[:-1], (RINGS + 1) * SECTORS).index_add(-1, groups, v) for v in (above, below)
        )
        return safe_divide(top, bottom).index_select(-1, groups)

    usual = ratio(passed, torch.ones_like(passed), rings)
    shapes = torch.stack([passed + fill * usual for fill in FILLS], 1) * (radius / LOWEST) ** -FALL + 1e-9
    power, variance = power[:, None], per_sample(variance, shapes)
    scene = ratio(torch.maximum(power - variance, variance / 100), shapes, cells)
    for _ in range(FITTING_STEPS):
        expected = scene * shapes + variance
        scene = scene * ratio(power / expected * shapes / expected, shapes / expected, cells)
    expected = scene * shapes + variance
    terms = expected.log() + power / expected
    return ((terms - terms[:, :1]) * counted).sum(2)


def _gradient_energy(photo: Tensor, mask: Tensor | None, noise: Noise) -> Tensor:
    """Return the mean squared difference of neighbouring pixels, less the noise's part in it."""

    def strips(values: Tensor) -> Tensor:
        return sampled_rows(values if values.ndim == 4 else values[:, :, :: -(-values.shape[2] // 8)].flatten(1, 2))

    rows = strips(photo)
    seen = torch.ones_like(rows) if mask is None else strips(mask).to(photo.dtype)
    for flags, reach in ((noise.outlying, 0), (noise.saturated, GLARE_REACH)):
        if flags is not None:
            seen = seen * ~dilated(strips(flags).flatten(1, 2), reach, reach).reshape(rows.shape)
    pairs = [
        (rows.diff(dim=d), seen.narrow(d, 1, seen.shape[d] - 1) * seen.narrow(d, 0, seen.shape[d] - 1))
        for d in (-2, -1)
    ]
    energy = sum((step.square() * both).flatten(1).sum(1) / both.flatten(1).sum(1).clamp(min=1) for step, both in pairs)
    return (energy / 2 - 2 * noise.level.square()).relu()
