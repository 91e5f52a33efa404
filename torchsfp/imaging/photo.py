"""Real photos: unknown borders, an inexact kernel, and any size."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.gaps import measured_entries, without_gaps
from torchsfp.imaging.kernel_checks import normalized_kernel, warn_if_suspect
from torchsfp.imaging.metrics import unit_range
from torchsfp.imaging.noise import Noise, NoiseLike, noise_of
from torchsfp.imaging.noise.differences import sampled_rows
from torchsfp.imaging.resampling import dilated, enlarged
from torchsfp.imaging.restorer import Restorer
from torchsfp.imaging.strategies import Strategy
from torchsfp.linalg import peak, per_sample
from torchsfp.operators import Blur, Downsample, Identity, Mask, Operator
from torchsfp.parts import Data, to_tensor
from torchsfp.runtime import checkable

TILE = 640
"""The side of a tile in restored pixels, before its overlap."""
BLEND = 16
GLARE_REACH = 6
"""Pixels this near a saturated one may be a lamp's streak, whose contrast is not the scene's."""
SHADING = (0.007, 0.009)
"""Below the first of these, the spread of errors is that of rounding to 8 bits. Above the second it is content."""
CLASSICAL_KERNEL_ERROR, LEARNED_KERNEL_ERROR = 0.1, 0.35
"""A measured kernel is never exact. Its misfit counts as noise, of about this share of the photo's gradient.

Total variation uses up all the noise that it is allowed, and a denoiser only what looks like noise.
"""


def deblur(
    photo: Data,
    kernel: Data,
    *,
    noise: NoiseLike = None,
    restorer: Restorer | None = None,
    ensemble: bool = False,
    clip: bool = True,
) -> Tensor:
    """Remove a known blur from a real photo, whose scene goes on past its borders. Large photos go through in tiles.

    Args:
        photo: (H, W), (C, H, W) or (B, C, H, W), in [0, 1] or as unsigned integers. The result has the same shape.
            Floats on another scale keep it, and pixels that are not finite count as missing.
        kernel: (h, w), or (B, h, w) for one per photo. It is divided by its sum, and centred on index `size // 2`.
            One that is centred on its corner, or stands on a background, gets a warning.
        noise: The noise's standard deviation, as a number, (B,) or a map; or a `Poisson`. By default it is found from
            the photo, with an allowance for errors of the kernel.
        restorer: By default the classical `Restorer()`.
        ensemble: Average over the eight flips and turns, for a restorer with a denoiser.
        clip: Keep the result at or below white, with a warning if that removes much light.

    Raises:
        ValueError: If the photo is complex, or the kernel is larger than it, is not finite or has no positive sum.
    """
    image = unit_range(to_tensor(photo, "photo"))
    if image.ndim not in (2, 3, 4) or (image.ndim == 3 and image.shape[2] <= 4 < image.shape[0]):
        raise ValueError(f"photo must have shape (H, W), (C, H, W) or (B, C, H, W), but has {tuple(image.shape)}")
    if image.is_complex():
        raise ValueError("photo must be real, but is complex: call a restorer on it, with the operator Blur(kernel)")
    if not isinstance(kernel, Tensor):
        kernel = to_tensor(kernel, "kernel").to(image.device)
    batch = image.reshape(*[1] * (4 - image.ndim), *image.shape)
    restorer = Restorer() if restorer is None else restorer
    if batch.shape[0] == 0:
        return restorer.forward(batch)
    return restore_photo(batch, restorer, kernel, noise=noise, ensemble=ensemble, clip=clip).reshape(image.shape)


def restore_photo(
    photo: Tensor,
    restorer: Restorer,
    kernel: Tensor | None,
    *,
    mask: Tensor | None = None,
    scale: int = 1,
    noise: NoiseLike = None,
    ensemble: bool = False,
    clip: bool = True,
    found: Callable[[Noise], None] | None = None,
) -> Tensor:
    """Undo a blur, then averaging over scale × scale blocks, then a mask. (B, C, H, W) to `scale` times the size.

    `found` is told the photo's noise.
    """
    height, width = photo.shape[-2:]
    if kernel is not None:
        kernel = normalized_kernel(kernel.to(photo.dtype), (scale * height, scale * width))
        if checkable(kernel):
            warn_if_suspect(kernel)
    photo, masking = without_gaps(photo, Identity() if mask is None else Mask(mask))
    mask = measured_entries(photo, masking)
    photo, grain = noise_of(photo, noise, mask, image=True, blurred=kernel is not None)
    if found is not None:
        found(grain)
    error = grain
    if kernel is not None and noise is None:
        share = CLASSICAL_KERNEL_ERROR if restorer.denoiser is None else LEARNED_KERNEL_ERROR
        error = grain.plus_white(share**2 * _gradient_energy(photo, mask, grain))
    h, w = (1, 1) if kernel is None else kernel.shape[-2:]
    blur = None if kernel is None and scale == 1 else Downsample(scale, _with_block(kernel, scale, photo), "valid")
    # Options are passed only when set, for the sake of a subclass whose `forward` does not take them.
    strategy, options = restorer.strategy, ({"ensemble": True} if ensemble else {}) | ({} if clip else {"clip": False})

    def restore(rows: slice, columns: slice, exposure: Exposure | None) -> Tensor:
        tile, seen = photo[..., rows, columns], None if mask is None else mask[..., rows, columns]
        A: Operator = Identity() if blur is None else blur
        A = A if seen is None else Mask(seen) @ A
        shared = {} if exposure is None else {"_exposure": exposure}
        x: Tensor = restorer(tile, A, error.part(rows, columns), **options, **shared)
        x = x.narrow(-2, (h - 1) // 2, scale * tile.shape[-2]).narrow(-1, (w - 1) // 2, scale * tile.shape[-1])
        if kernel is None or scale > 1 or tile.shape[-2] < 2 * h or tile.shape[-1] < 2 * w or not strategy.mends:
            return x
        exposure = replace(exposure or strategy.expose(tile, grain), clips=clip)
        return _keep_shading(x, tile, seen, kernel, grain.level, exposure)

    down, across = _spans(height, h, scale), _spans(width, w, scale)
    if len(down) == len(across) == 1:
        return restore(slice(None), slice(None), None)
    exposure = replace(_shared_exposure(photo, mask, error, strategy), clips=clip)
    result = photo.new_zeros(*photo.shape[:2], scale * height, scale * width)
    for rows, top, bottom in down:
        for columns, left, right in across:
            weight = _fade(rows, top, bottom, scale, photo)[:, None] * _fade(columns, left, right, scale, photo)
            place = (
                ...,
                slice(scale * rows.start, scale * rows.stop),
                slice(scale * columns.start, scale * columns.stop),
            )
            result[place] += weight * restore(rows, columns, exposure)
    return result.clamp_(result.new_zeros(()), per_sample(exposure.white, result) if clip else None)


def _shared_exposure(photo: Tensor, seen: Tensor | None, noise: Noise, strategy: Strategy) -> Exposure:
    """One for all tiles, so that they match. Missing pixels and outliers take the value of the brightest other."""
    if noise.outlying is not None:
        seen, noise = (
            ~noise.outlying if seen is None else seen & ~noise.outlying,
            noise.reaching(photo * noise.outlying),
        )
    return strategy.expose(photo if seen is None else torch.where(seen, photo, peak(photo * seen)), noise)


def _keep_shading(
    x: Tensor, photo: Tensor, seen: Tensor | None, kernel: Tensor, noise: Tensor, exposure: Exposure
) -> Tensor:
    """Where the photo is free of noise and one more blur only offsets it, undo that offset, and take it for x.

    That is exact on smooth shading, which a prior would flatten towards the borders, where the data holds it least.
    """
    (h, w), size = kernel.shape[-2:], photo.shape[-2:]
    inner = photo[..., (h - 1) // 2 : size[0] - h // 2, (w - 1) // 2 : size[1] - w // 2]
    offset = pad(Blur(kernel, "valid")(photo) - inner, ((w - 1) // 2, w // 2, (h - 1) // 2, h // 2), "replicate")
    cell, holes = max(h, w, 8), 0.0 if seen is None else ~seen * per_sample(exposure.white, photo)
    high, low = (max_pool2d(max_pool2d(v, cell, ceil_mode=True), 3, 1, 1) for v in (offset + holes, holes - offset))
    spread = (high + low).detach().amax(1, keepdim=True) + 3 * per_sample(noise.detach(), photo)
    share = ((SHADING[1] - spread * per_sample(exposure.gain, photo)) / (SHADING[1] - SHADING[0])).clamp(0, 1)
    share, mean = (enlarged(v, size) for v in (share, share * (high - low) / 2))
    return exposure.clip(torch.lerp(x, photo, share) - mean)


def _gradient_energy(photo: Tensor, mask: Tensor | None, noise: Noise) -> Tensor:
    """The mean squared difference of neighbouring pixels, less the noise's part in it."""
    rows = sampled_rows(photo)
    seen = torch.ones_like(rows) if mask is None else sampled_rows(mask).to(photo.dtype)
    for flags, reach in ((noise.outlying, 0), (noise.saturated, GLARE_REACH)):
        if flags is not None:
            seen = seen * ~dilated(sampled_rows(flags).flatten(1, 2), reach, reach).reshape(rows.shape)
    pairs = [
        (rows.diff(dim=d), seen.narrow(d, 1, seen.shape[d] - 1) * seen.narrow(d, 0, seen.shape[d] - 1))
        for d in (-2, -1)
    ]
    energy = sum((step.square() * both).flatten(1).sum(1) / both.flatten(1).sum(1).clamp(min=1) for step, both in pairs)
    return (energy / 2 - 2 * noise.level.square()).relu()


def photo_operator(kernel: Tensor | None, scale: int) -> Operator:
    """What `restore_photo` undoes, for a scene of `scale` times the photo's size, with mirrored borders."""
    whole = _with_block(kernel, scale, torch.ones(()))
    return Downsample(scale, pad(whole, (0, scale - 1, 0, scale - 1)), "reflect")


def _with_block(kernel: Tensor | None, scale: int, photo: Tensor) -> Tensor:
    """The kernel convolved with the block that one pixel of the photo averages."""
    kernel = photo.new_ones(1, 1) if kernel is None else kernel
    return pad(kernel, (scale - 1,) * 4).unfold(-2, scale, 1).unfold(-2, scale, 1).mean((-2, -1))


def _spans(length: int, kernel: int, scale: int) -> list[tuple[slice, float, float]]:
    """Along one side, each tile's pixels and the two places where it hands over to its neighbours."""
    count = math.ceil(scale * length / max(TILE, 8 * kernel))
    cuts = [length * i // count for i in range(count + 1)]
    overlap = math.ceil((kernel + 2 * BLEND) / scale)
    seams = [-math.inf, *cuts[1:-1], math.inf]
    return [
        (slice(max(cuts[i] - overlap, 0), min(cuts[i + 1] + overlap, length)), seams[i], seams[i + 1])
        for i in range(count)
    ]


def _fade(span: slice, first: float, last: float, scale: int, photo: Tensor) -> Tensor:
    """Weights that cross-fade at the seams, and sum to 1 over the tiles."""
    places = torch.arange(scale * span.start, scale * span.stop, dtype=photo.dtype, device=photo.device) + 0.5
    inside = torch.minimum(places - scale * first, scale * last - places)
    return (0.5 + inside / (2 * BLEND)).clamp(0, 1)
