"""What a blurred photo holds at the frequencies that its blur removes is noise.

That shows the noise over the whole photo, where the flattest blocks may have far less. A restorer that is told too
little would explain the rest by detail that it magnifies a hundredfold.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.flags import may_be_any
from torchsfp.imaging.colours import turn_colours
from torchsfp.imaging.noise.bands import SIDE, bands_of, luma_and_chroma
from torchsfp.imaging.noise.blocks import TINY
from torchsfp.imaging.noise.model import Noise
from torchsfp.imaging.noise.spectrum import ramp, total_variance
from torchsfp.imaging.windows import patched, quantile
from torchsfp.linalg import fourier, full_precision, peak, safe_divide
from torchsfp.operators.blur import fast_size, power_of, spectrum_of
from torchsfp.runtime import no_autocast

TILE, SMALLEST_TILE, MOST_TILES = 64, 32, 8
"""Spectra are taken of tiles of this side, with at most so many along each side of the photo.

Larger tiles resolve narrower zeros of the blur, but fewer of them are whole. A photo below the smallest is left alone.
"""
STOPPED = 1e-3
"""Frequencies of which the blur passes less than this share of the power all count alike, and the others far less."""
SCENE_MARGIN = 1.25
"""This multiple of what the blur could have left of the scene is subtracted.

Less finds more noise under a slight blur, but takes bright stars for noise.
"""
HIGHEST_SHARE = 0.9
"""No tile counts for more than this quantile of all, so that a caption or a sharp patch is not taken for noise."""
EXCESS = (1.08, 1.2)
"""The estimate is kept while no band exceeds it by the first factor, and raised in full from the second on.

Lower ones would let sampling error raise an estimate that was right.
"""
CEILING = 1.05
"""White noise is lowered to this multiple of what the stopband holds, since texture can pass for more."""
NEARLY_WHOLE = 0.995
"""A tile counts towards that with this share of its pixels, since patching the others adds to it, if anything."""
RISE = 1.5
"""Where the blur hides it, the noise's variance is taken to grow by this factor with each coarser band.

More suits the network, and makes the classical restorer smooth too much.
"""


def raised_to_stopband(noise: Noise, y: Tensor, kernel: Tensor, seen: Tensor | None) -> Noise:
    """Bring the estimated noise of images y (B, C, H, W) to what they hold in the stopband of the kernel.

    The kernel broadcasts against y. Photon noise is never raised, since its estimate draws on every brightness.
    """
    if min(y.shape[-2:]) < SMALLEST_TILE:
        return noise
    tiles = full_precision(_tiles(y))
    usable = tiles.isfinite()
    for marks, wanted in ((seen, True), (noise.saturated, False), (noise.outlying, False)):
        usable = usable if marks is None else usable & (_tiles(marks.expand(y.shape)) == wanted)
    with no_autocast(y):
        tiles = patched(tiles, usable) if may_be_any(~usable) else tiles
        usable_share = usable.all(1).flatten(2).to(tiles.dtype).mean(2)
        scale = peak(tiles)
        least, most = _stopband_variances(tiles / scale, kernel.to(tiles.dtype), usable_share)
        spectrum = torch.ones_like(least) if noise.spectrum is None else noise.spectrum
        is_white, ceiling = (spectrum == 1).flatten(1).all(1), CEILING * (most + TINY).sqrt() * scale.flatten()
        noise = replace(noise, level=torch.where(is_white & (most > 0), noise.level.minimum(ceiling), noise.level))
        found = (spectrum * (noise.level / scale.flatten())[:, None, None]).square() + TINY
        share = ramp((least[:, 0] / found[:, 0]).amax(1).clamp(min=1).sqrt(), EXCESS)
        share = share if noise.photon is None else share * (noise.photon == 0)
        if not may_be_any(raised := share > 0):
            return noise
        bands = [least[..., -1]]
        for band in least.unbind(-1)[-2::-1]:
            bands.insert(0, torch.maximum(band, RISE * bands[0]))
        variances = found.lerp(torch.maximum(found, torch.stack(bands, -1)), share[:, None, None])
        total = total_variance(variances, y.shape[1] == 3)
        level = torch.where(raised, total.sqrt() * scale.flatten(), noise.level)
        spectrum = torch.where(raised[:, None, None], (variances / total[:, None, None]).sqrt(), spectrum)
        return replace(noise, level=level, spectrum=spectrum)


def _stopband_variances(tiles: Tensor, kernel: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return a lower bound on the noise's variance in each band, (B, 2, bands), from the wholly `usable` tiles.

    The second result is all that the finest band's weakest frequencies hold, (B,), which white noise cannot exceed.

    From the power at each band's weakest frequencies, it subtracts what the blur could have left of the scene there.
    The scene is taken to have no more power in a band than in the next coarser one, which holds even for white texture.
    """
    side = tiles.shape[-1]
    window = hann_window(side, tiles)
    tiles = torch.unflatten(turn_colours(tiles.flatten(3)), 3, (side, side))
    tiles = window * (tiles - tiles.mean((-2, -1), keepdim=True))
    power = luma_and_chroma(power_of(fourier(torch.fft.rfftn, tiles, dim=(-2, -1)))).flatten(-2)
    passed, rings = passed_power(kernel, window).flatten(-2)[:, None, None], _rings(side, tiles)
    weakest = rings * (passed[..., None] + STOPPED) ** -2

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values[..., None] * weights).sum(-2) / weights.sum(-2)

    scene = SCENE_MARGIN * mean(power, rings)[..., :-1] / (mean(passed, rings)[..., :-1] + TINY)
    held = mean(power, weakest)
    whole, nearly_whole = usable == 1, (usable > NEARLY_WHOLE).to(held.dtype)
    most = safe_divide((held[:, 0, :, -1] * nearly_whole).sum(1), nearly_whole.sum(1))
    excess = (held[..., 1:] - scene * mean(passed, weakest)[..., 1:]).mT
    whole = whole[:, None, None].expand_as(excess)
    excess = torch.where(whole, excess.minimum(quantile(excess, whole, HIGHEST_SHARE)), 0.0)
    return pad((excess.sum(-1) / whole.sum(-1).clamp(min=1)).relu(), (1, 0)), most


def _tiles(image: Tensor) -> Tensor:
    """Cut out evenly spread tiles, which overlap by half at most, as (B, C, tiles, side, side)."""
    side = min(TILE, *image.shape[-2:])
    for dim in (2, 3):
        image = image.unfold(dim, side, max(side // 2, (image.shape[dim] - side) // (MOST_TILES - 1)))
    return image.flatten(2, 3)


def hann_window(side: int, like: Tensor) -> Tensor:
    """Return a square window that keeps the power of white noise."""
    window = torch.hann_window(side + 1, dtype=like.dtype, device=like.device)[1:]
    return window[:, None] * window / window.square().sum()


def passed_power(kernel: Tensor, window: Tensor) -> Tensor:
    """Return the share of the power that the blur passes at each of a tile's frequencies, as the window smears it."""
    side, kernel = len(window), kernel.reshape(*[1] * (4 - kernel.ndim), *kernel.shape)
    size = (fast_size(max(*kernel.shape[-2:], side) + side),) * 2
    lags = [
        fourier(torch.fft.irfftn, power_of(spectrum_of(v, size)), s=size, dim=(-2, -1))
        for v in (kernel / peak(kernel), window)
    ]
    shared = (lags[0] * lags[1]).roll((side, side), (-2, -1))[..., : 2 * side, : 2 * side]
    power = spectrum_of(shared, (side, side)).real.amax(1).relu()
    return safe_divide(power, power.amax((-2, -1), keepdim=True), 1.0)


def _rings(side: int, like: Tensor) -> Tensor:
    """Mark the bands among a tile's frequencies, (frequencies, bands).

    Those near the axes, where the edges of a frame lie, are in none.
    """
    steps = torch.arange(side, dtype=like.dtype, device=like.device)
    down = 2 * SIDE / side * steps.minimum(side - steps)
    return bands_of(down, down[: side // 2 + 1])
