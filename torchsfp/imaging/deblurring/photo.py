"""This module deblurs real photos and stacks, which have unknown borders, an inexact kernel, and any size."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.flags import checkable, with_flags
from torchsfp.imaging.deblurring.artefacts import held_back
from torchsfp.imaging.deblurring.blind import found_kernel
from torchsfp.imaging.deblurring.kernel_error import KernelError, distrusted, evidence_of_error, with_kernel_error
from torchsfp.imaging.deblurring.layout import as_batch
from torchsfp.imaging.deblurring.padding import padding_of
from torchsfp.imaging.deblurring.point_spread import ready_point_spread
from torchsfp.imaging.deblurring.tiles import Track, tiles_of, with_progress_bar
from torchsfp.imaging.deblurring.width import at_fitting_width
from torchsfp.imaging.measurement.exposure import Exposure
from torchsfp.imaging.measurement.gaps import measured_entries, without_gaps
from torchsfp.imaging.measurement.kernel_checks import normalized_kernel, warn_if_suspect
from torchsfp.imaging.noise import Noise, NoiseLike, noise_of
from torchsfp.imaging.noise.given import part_of
from torchsfp.imaging.noise.quantization import Quantization
from torchsfp.imaging.priors.base import Prior
from torchsfp.imaging.priors.unet import Cascade
from torchsfp.imaging.restorer import Restorer
from torchsfp.imaging.windows import taken
from torchsfp.linalg import peak, per_sample
from torchsfp.operators import Blur, Downsample, Identity, Mask, Operator
from torchsfp.operators.blur import Border, warn_if_one_volume
from torchsfp.parts import Data, to_tensor
from torchsfp.runtime import tracked
from torchsfp.transfers import beside


def deblur(
    photo: Data,
    kernel: Data = None,
    *,
    noise: NoiseLike = None,
    restorer: Restorer | None = None,
    ensemble: bool = False,
    clip: bool | None = None,
    dims: int = 2,
    border: Literal["unknown", "circular"] = "unknown",
    spacing: Sequence[float] | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Remove the blur from a real photo, or from a microscope's stack. Large ones go through in tiles.

    Args:
        photo: (H, W), (C, H, W) or (B, C, H, W), in [0, 1] or as unsigned integers. The result has the same shape.
            Floats on another scale keep it, and pixels that are not finite count as missing.
        kernel: (h, w), or (B, h, w) for one per photo. It is divided by its sum, and centred on index `size // 2`.
            One that is centred on its corner, or stands on a background, gets a warning. By default each photo's is
            found by `estimate_kernel`. A sharp photo is then only denoised, and one with too few edges is left alone.
        noise: The noise's standard deviation, as a number, (B,) or a map; or a `Poisson`. By default it is found from
            the photo, with an allowance for the errors of the kernel that the photo shows.
        restorer: By default the classical `Restorer()`.
        ensemble: Average over the eight flips and turns, for a restorer with a denoiser.
        clip: `True` keeps the result between 0 and white, and `False` leaves it open above. By default a photo stays in
            [0, 1] wherever an image in that range fits it, so stars keep their light. Volumes are open above.
        dims: 3 for volumes, with (D, H, W) and (d, h, w) in the shapes above. Their kernel may have any size. It is
            centred on its bright core, and a background under it is subtracted, with a warning.
        border: Whether the scene goes on past the borders, or wraps around, as a simulated one may.
        spacing: A voxel's lengths in depth, height and width. Only their ratios count.
        progress: Show a bar of the tiles, if there are several. By default volumes get one.

    Raises:
        ValueError: If the photo is complex, or a volume has no kernel; or if the kernel is larger than the photo, is
            not finite or has no positive sum.
    """
    batch, shape = as_batch(photo, dims)
    if border not in ("unknown", "circular"):
        raise ValueError(f"border must be 'unknown' or 'circular', but is {border!r}")
    if kernel is None and dims == 3:
        raise ValueError("a volume needs its kernel: pass the image of a bead, or imaging.gaussian_kernel(widths)")
    restorer = Restorer() if restorer is None else restorer
    kernels = None if kernel is None else _kernels_for(batch, kernel)
    if len(batch) == 0:
        return restorer.forward(batch)
    track = with_progress_bar if (dims == 3 if progress is None else progress) else iter
    options: dict[str, Any] = {"ensemble": ensemble, "clip": clip, "spacing": spacing, "track": track}
    options["circular"] = border == "circular"
    if kernels is not None and dims == 2 and not any(map(_is_no_blur, kernels)):
        return restore_photo(batch, restorer, kernels, noise=noise, **options).reshape(shape)

    def alone(samples: slice, channels: slice) -> Tensor:
        part, stated = batch[samples, channels], part_of(noise, batch, samples, channels)
        if kernels is None:
            found = found_kernel(part, None)
            # A photo without edges may be an even texture, which would be taken for noise.
            stated = 0.0 if found is None and stated is None else stated
            return restore_photo(part, restorer, found, noise=stated, estimated=True, **options)
        own = kernels[samples if len(kernels) > 1 else slice(None), channels if kernels.shape[1] > 1 else slice(None)]
        return restore_photo(part, restorer, own, noise=stated, **options)

    # A stack's channels are different dyes, each with its own brightness and noise.
    apart = dims == 3 and restorer.denoiser is None
    channels = [slice(c, c + 1) for c in range(batch.shape[1])] if apart else [slice(None)]
    parts = [alone(slice(b, b + 1), c) for b, c in product(range(len(batch)), channels)]
    return (torch.cat(parts) if len(parts) > 1 else parts[0]).reshape(shape)


def restore_jpeg(path: str | Path, *, restorer: Restorer | None = None, ensemble: bool = False) -> Tensor:
    """Read a JPEG file, and remove its blocks and ringing. The result is upright, (1, 1 or 3, H, W), in [0, 1].

    The file's quantisation tables give the set Q in which the original lay, and the iterations keep to it. If the photo
    shows noise that is larger than that error, the noise is removed instead. So it is for a file of another format, and
    by a network that was not trained on JPEG.

    Args:
        path: The file.
        restorer: By default `Restorer.pretrained()`. The result is on its device.
        ensemble: Average over the eight flips and turns, for a restorer with a denoiser.

    Raises:
        ValueError: If the file is damaged, or no image.
    """
    from torchsfp.io import read_image

    picture, restorer = read_image(path), Restorer.pretrained() if restorer is None else restorer
    photo = picture.tensor().to(next(restorer.parameters(), torch.empty(0)).device)
    with torch.no_grad():
        return restore_photo(photo, restorer, None, tables=picture.tables, ensemble=ensemble, clip=True)


def _kernels_for(batch: Tensor, kernel: Data) -> Tensor:
    """Check the user's kernel, and shape it as (B or 1, C or 1, ...)."""
    given = kernel if isinstance(kernel, Tensor) else beside(to_tensor(kernel, "kernel"), batch)
    dims = batch.ndim - 2
    if dims == 2 and checkable(given):
        warn_if_one_volume(given)
    kernels = normalized_kernel(given.to(batch.dtype), batch.shape[2:])
    kernels = kernels[None, None] if kernels.ndim == dims else kernels[:, None] if kernels.ndim == dims + 1 else kernels
    if any(own not in (1, count) for own, count in zip(kernels.shape[:2], batch.shape[:2], strict=True)):
        advice = ": for a volume, pass dims=3" * (given.ndim == 3 and dims == 2)
        raise ValueError(
            f"the kernel has shape {tuple(given.shape)}, which does not fit a batch {tuple(batch.shape)}{advice}"
        )
    return kernels


def _is_no_blur(kernel: Tensor) -> bool:
    """Tell whether a kernel that sums to 1 is known to leave every pixel as it is."""
    if tracked(kernel) or not checkable(kernel):
        return False
    centre = kernel[..., kernel.shape[-2] // 2, kernel.shape[-1] // 2]
    return int(kernel.count_nonzero()) == centre.numel() and bool((centre == 1).all())


def _examined(
    photo: Tensor, mask: Tensor | None, noise: NoiseLike, kernel: Tensor | None, scale: int
) -> tuple[Tensor, Tensor | None, Noise, Tensor | None]:
    """Return the photo without its gaps and its offset, which pixels were measured, their noise, and any padding."""
    if (
        padding := None
        if kernel is None or scale > 1
        else padding_of(photo if mask is None else photo.where(mask, 1.0))
    ) is not None:
        mask = ~padding if mask is None else mask & ~padding
    photo, masking = without_gaps(photo, Identity() if mask is None else Mask(mask))
    seen = measured_entries(photo, masking)
    photo, error = noise_of(
        photo, noise, seen, image=True, blurred=kernel is not None, kernel=kernel if scale == 1 else None
    )
    return photo, seen, error, padding


def restore_photo(
    photo: Tensor,
    restorer: Restorer,
    kernel: Tensor | None,
    *,
    mask: Tensor | None = None,
    scale: int = 1,
    noise: NoiseLike = None,
    tables: tuple[Any, ...] | None = None,
    estimated: bool = False,
    circular: bool = False,
    ensemble: bool = False,
    clip: bool | None = None,
    spacing: Sequence[float] | None = None,
    found: Callable[[Noise], None] | None = None,
    track: Track = iter,
) -> Tensor:
    """Undo a blur, then averaging over scale × scale blocks, then a mask. (B, C, H, W) to `scale` times the size.

    Volumes (B, C, D, H, W) take a 3-D kernel. An `estimated` kernel gets its allowance even if the noise is stated.
    A JPEG's `tables` take the noise's place, if nothing else is to be undone and they give the larger error.
    `found` is told the noise, and `track` goes through the tiles, if there are several.
    """
    size, flat = tuple(photo.shape[2:]), photo.ndim == 4
    if kernel is not None:
        kernel = _ready_kernel(kernel.to(photo.dtype), [scale * n for n in size], circular, estimated)
    photo, mask, error, padding = with_flags(partial(_examined, photo, mask, noise, kernel, scale), photo)
    plain = kernel is None and mask is None and scale == 1 and noise is None
    able = not isinstance(restorer.denoiser, Cascade) or restorer.denoiser.jpeg
    if plain and able and tables is not None and (quantization := Quantization(*tables)).hides(error.as_white()):
        error = Noise.of_jpeg(quantization).map(lambda values: values.to(photo.device))
    if found is not None:
        found(error)
    if kernel is not None and not flat and len(photo) == 1 and checkable(photo) and not tracked(kernel):
        kernel = at_fitting_width(kernel, photo, mask, error)
    is_examined = kernel is not None and noise is None and flat and scale == 1
    verdict, grain = KernelError(), error
    if kernel is not None and (noise is None or estimated):
        verdict = evidence_of_error(photo, mask, kernel, error) if is_examined and not estimated else verdict
        error = with_kernel_error(error, photo, mask, verdict.allowance, learned=restorer.denoiser is not None)
    extent = (1,) * len(size) if kernel is None else tuple(kernel.shape[-len(size) :])
    tiles = tiles_of(size, extent, scale, circular)
    wraps = circular and len(tiles) == 1
    blur = _blur(kernel, scale, photo, wraps)

    def restore(spans: Sequence[slice], exposure: Exposure | None) -> Tensor:
        tile, seen = taken(photo, spans), None if mask is None else taken(mask, spans)
        A = blur if seen is None else Mask(seen) @ blur
        options = {"ensemble": ensemble, "clip": clip, "spacing": spacing, "_exposure": exposure}
        x: Tensor = restorer(tile, A, error.part(*spans), **options)
        if flat and not wraps:
            h, w = extent
            x = x.narrow(-2, (h - 1) // 2, scale * tile.shape[-2]).narrow(-1, (w - 1) // 2, scale * tile.shape[-1])
        if kernel is not None and is_examined:
            x = held_back(x, tile, kernel, grain.part(*spans), seen)
            x = x if verdict.doubt is None else distrusted(x, tile, kernel, verdict.doubt, grain.part(*spans), seen)
        return x if padding is None else x * ~taken(padding, spans)

    if len(tiles) == 1:
        return restore(tiles[0].spans, None)
    exposure = _shared_exposure(photo, mask, error, restorer.prior())
    result = photo.new_zeros(*photo.shape[:2], *(scale * length for length in size))
    for tile in track(tiles):
        tile.add(restore(tile.spans, exposure), result)
    if not (flat or clip):  # A volume has no white.
        return result
    white = per_sample(exposure.white, result)  # The weights of a seam sum to 1 only to within rounding.
    return torch.where((result > (1 - 1e-6) * white) & (result < (1 + 1e-6) * white), white, result)


def _ready_kernel(kernel: Tensor, size: Sequence[int], circular: bool, estimated: bool) -> Tensor | None:
    kernel = normalized_kernel(kernel, size)
    if not checkable(kernel):
        return kernel
    if len(size) == 3:
        return ready_point_spread(kernel, size, circular)
    if not estimated:  # The warnings are about how a user stored the kernel.
        warn_if_suspect(kernel)
    return None if _is_no_blur(kernel) else kernel


def _blur(kernel: Tensor | None, scale: int, photo: Tensor, wraps: bool) -> Operator:
    """Return the operator of one tile."""
    if kernel is None and scale == 1:
        return Identity()
    if photo.ndim == 5:  # A restorer takes mirrored borders as unknown, and needs less room for them than for "valid".
        return Blur(kernel, "circular" if wraps else "reflect", dims=3)
    if wraps:
        return photo_operator(photo.new_ones(1, 1) if kernel is None else kernel, scale, "circular")
    return Downsample(scale, _with_block(kernel, scale, photo), "valid")


def _shared_exposure(photo: Tensor, seen: Tensor | None, noise: Noise, prior: Prior) -> Exposure:
    """Find one exposure for all tiles, so that they match.

    Missing pixels and outliers take the value of the brightest other.
    """
    if noise.outlying is not None:
        seen, noise = (
            ~noise.outlying if seen is None else seen & ~noise.outlying,
            noise.reaching(photo * noise.outlying),
        )
    return prior.expose(photo if seen is None else torch.where(seen, photo, peak(photo * seen)), noise)


def photo_operator(kernel: Tensor | None, scale: int, border: Border = "reflect") -> Operator:
    """Return the operator that `restore_photo` undoes, for a scene of `scale` times the photo's size."""
    whole = _with_block(kernel, scale, torch.ones(()))
    return Downsample(scale, pad(whole, (0, scale - 1, 0, scale - 1)), border)


def _with_block(kernel: Tensor | None, scale: int, photo: Tensor) -> Tensor:
    """Return the kernel convolved with the block that one pixel of the photo averages."""
    kernel = photo.new_ones(1, 1) if kernel is None else kernel
    return pad(kernel, (scale - 1,) * 4).unfold(-2, scale, 1).unfold(-2, scale, 1).mean((-2, -1))
