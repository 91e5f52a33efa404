"""This module reads what `noise=` takes: nothing, a number, a map, or photon counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchsfp.flags import checkable, may_be_any
from torchsfp.imaging.noise.differences import white_level
from torchsfp.imaging.noise.estimate import found_noise
from torchsfp.imaging.noise.faults import outlying_pixels, saturated_pixels
from torchsfp.imaging.noise.k_space import k_space_level
from torchsfp.imaging.noise.model import Noise
from torchsfp.imaging.noise.stopband import raised_to_stopband
from torchsfp.linalg import match_precision, per_sample
from torchsfp.parts import Data, forbid, to_tensor
from torchsfp.runtime import readable, warn


@dataclass(frozen=True)
class Poisson:
    """This class describes the noise of counted photons, for `noise=`.

        y = offset + gain · counts + read noise,   counts ~ Poisson(Ax / gain)

    All three arguments are in y's units, so an image whose white is 30 photons has a gain of 1/30. Each is a number,
    has shape (B,), or is a map that broadcasts against y. Tensors get gradients.

    Args:
        gain: What one photon adds to y.
        read_noise: The standard deviation of the Gaussian noise that the sensor adds.
        offset: What y reads in the dark. It is no part of the image, so the result comes without it.

    Raises:
        ValueError: If the gain is not positive, the read noise is negative, or a value is not finite.

    Example:
        >>> counts = torch.poisson(torch.full((1, 1, 32, 32), 15.0))
        >>> x = imaging.Restorer()(counts / 30, noise=imaging.Poisson(1 / 30))
        >>> round(float(x.mean()), 1)
        0.5
    """

    gain: Data
    read_noise: Data = 0
    offset: Data = 0

    def __post_init__(self) -> None:
        for name in _POISSON_FIELDS:
            value = getattr(self, name)
            if isinstance(value, Real) or readable(value := to_tensor(value, name)):
                _check(value, name)


NoiseLike = Data | Poisson | Noise
_POISSON_FIELDS = ("gain", "read_noise", "offset")
_CONDITIONS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "gain": ("finite and positive", lambda value: value > 0),
    "offset": ("finite", lambda value: value > -math.inf),
    **dict.fromkeys(("noise", "read_noise"), ("finite and not negative", lambda value: value >= 0)),
}


def noise_of(
    y: Tensor,
    noise: NoiseLike,
    seen: Tensor | None,
    *,
    image: bool,
    blurred: bool,
    k_space: int = 0,
    kernel: Tensor | None = None,
) -> tuple[Tensor, Noise]:
    """Return the measurements without their offset, and their noise.

    Only the entries that are `seen` were measured. `image` says that y is one, and not a sinogram or the like.
    `k_space` is the number of dimensions over which it is a Fourier transform. `kernel` is that of a blur which keeps
    every pixel, and helps to estimate the noise.
    """
    if isinstance(noise, Noise):
        return y, noise
    if noise is not None:
        shifted, found = _stated(y, noise, seen)
    elif y.is_complex() and y.ndim in (4, 5) and (image or k_space):
        return y, Noise(k_space_level(y, seen, k_space) if k_space else _complex_level(y, seen))
    else:
        shifted, found = y, found_noise(y, seen, sharp=image and not blurred, volumes=image)
        found = replace(found, estimated=True) if image else Noise(found.level)
    if image and y.ndim in (4, 5) and not y.is_complex():
        found.outlying = outlying_pixels(shifted, found, seen, sharp=not blurred)
        found.saturated = saturated_pixels(y, seen) if blurred else None
        if noise is None and kernel is not None and y.ndim == 4:
            found = raised_to_stopband(found, y, kernel, seen)
    return shifted, found


def part_of(noise: NoiseLike, y: Tensor, samples: slice, channels: slice) -> NoiseLike:
    """Return what the user said of the noise of y, for some of its samples and channels."""

    def cut(value: Data, name: str) -> Data:
        if isinstance(value, Real):
            return value
        values = _fitted(value, name, y, y.isfinite())
        return values[samples, channels if values.shape[1] > 1 else slice(None)]

    if isinstance(noise, Poisson):
        return Poisson(*(cut(getattr(noise, name), name) for name in _POISSON_FIELDS))
    return None if noise is None else cut(noise, "noise")


def _complex_level(image: Tensor, seen: Tensor | None) -> Tensor:
    return torch.hypot(*(white_level(part, seen) for part in (image.real, image.imag)))


def _stated(y: Tensor, noise: Data | Poisson, seen: Tensor | None) -> tuple[Tensor, Noise]:
    if isinstance(noise, Poisson):
        if y.is_complex():
            raise ValueError("Poisson noise is that of counts, but y is complex: pass a number or a map")
        gain, read_noise, offset = (_fitted(getattr(noise, name), name, y, seen) for name in _POISSON_FIELDS)
        light = y - offset
        _warn_if_gain_is_no_photon(light, gain, read_noise)
        return light, Noise.of_photons(light, gain, read_noise.square(), seen)
    deviation = _fitted(noise, "noise", y, seen)
    if deviation[0].numel() == 1:
        return y, Noise(deviation.flatten())
    return y, Noise.uneven(deviation.square(), seen)


def _warn_if_gain_is_no_photon(light: Tensor, gain: Tensor, read_noise: Tensor) -> None:
    if readable(light):
        most, least = (light - 6 * read_noise).flatten(1).amax(1), gain.flatten(1).amin(1)
        if (wrong := (most > 0) & (light.flatten(1).amax(1) < least / 2)).any():
            warn(
                f"the gain of {float(least.detach()[wrong][0]):.3g} is more than any pixel holds: it is what one "
                "photon adds to y, in y's units, such as 1/30 if white is 30 photons"
            )


def _check(value: Any, name: str) -> None:
    """Raise unless a number, or every entry of a tensor, is in the range that its name allows."""
    condition, holds = _CONDITIONS[name]
    fits = holds(value) & (value < math.inf)
    if isinstance(fits, Tensor):
        forbid(may_be_any(~fits) and ~fits, f"{name} must be {condition}, but an entry is not")
    else:
        forbid(not fits, f"{name} must be {condition}, but is {value}")


def _fitted(value: Data, name: str, y: Tensor, seen: Tensor | None) -> Tensor:
    """Shape a number, one for each sample, or a map so that it has y's batch and as many dimensions."""
    batch = y.shape[0]
    if isinstance(value, Real):
        _check(value, name)
        return per_sample(y.real.new_full((batch,), float(value)), y)
    values = match_precision(to_tensor(value, name), y).to(y.device)
    shape = (*[1] * (y.ndim - values.ndim), *values.shape)
    is_map = values.ndim > 1 and len(shape) == y.ndim and all(a in (1, b) for a, b in zip(shape, y.shape, strict=True))
    if values.is_complex() or not (is_map or values.numel() in (1, batch)):
        raise ValueError(
            f"{name} must be a real number, have shape ({batch},), or be a map that broadcasts against y's "
            f"{tuple(y.shape)}, but has shape {tuple(values.shape)} and {values.dtype}"
        )
    if values.numel() in (1, batch):
        if is_map and batch > 1 and values.shape[0] != batch:
            warn(
                f"{name} of shape {tuple(values.shape)} is taken as one number for each of the {batch} samples: "
                "if it is a map, expand it to y's shape"
            )
        values = per_sample(values.flatten(), y)
    else:
        values = values.reshape(shape)
        if seen is not None:  # What a map says of a pixel that is missing does not matter.
            values = torch.where(seen | values.isfinite(), values, 1.0)
    # NaN for a whole sample is that sample's result.
    if checkable(values):
        _check(values if values[0].numel() > 1 else values.masked_fill(values.isnan(), 1.0), name)
    return values.expand(batch, *values.shape[1:])
