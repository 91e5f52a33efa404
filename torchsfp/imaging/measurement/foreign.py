"""deepinv's common physics are restated as our own operators, which have fast paths, with their noise.

They are known by their names, so that deepinv is not imported. A subclass may act otherwise, and is left as it is.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsfp.imaging.mri.scanner import from_centred
from torchsfp.imaging.noise import Noise, NoiseLike, Poisson
from torchsfp.operators import Blur, Coils, Compose, Downsample, Fourier, Identity, Mask, Operator
from torchsfp.operators.blur import last_dims
from torchsfp.operators.foreign import physics_of
from torchsfp.parts import to_tensor

BORDERS = ("circular", "valid", "reflect")
ORTHONORMAL = ("Inpainting", "Demosaicing", "MRI")
"""Under these physics, too low a noise level magnifies nothing."""


class Restated(NamedTuple):
    """A measurement in our own terms."""

    y: Tensor
    A: Operator
    noise: NoiseLike
    in_channels: bool = False
    """Whether a complex y came as two real channels."""


def restated(y: Tensor, A: Operator, noise: NoiseLike) -> Restated:
    """Restate a physics, and take the noise from its `noise_model` if none is given. Leave other operators alone."""
    if (physics := physics_of(A)) is None:
        return Restated(y, A, noise)
    noise = _noise_of(physics, y) if noise is None else noise
    if _name(physics) == "MRI" or (_name(physics) == "MultiCoilMRI" and not physics.three_d):
        return _scan(y, physics, noise)
    if _name(getattr(physics, "noise_model", None)) == "PoissonNoise" and not physics.noise_model.normalize:
        y = y * physics.noise_model.gain.to(y).reshape(-1, *[1] * (y.ndim - 1))  # It returns the bare counts.
    return Restated(y, _operator_of(physics, y) or A, noise)


def as_channels(image: Tensor) -> Tensor:
    """Turn complex (B, 1, ...) into real (B, 2, ...)."""
    return torch.cat([image.real, image.imag], 1)


def from_channels(image: Tensor) -> Tensor:
    return torch.complex(image[:, :1], image[:, 1:])


def _name(part: Any) -> str:
    return type(part).__name__ if type(part).__module__.startswith("deepinv.") else ""


def _noise_of(physics: Any, y: Tensor) -> NoiseLike:
    """Return the noise that a physics adds, or `None` if it is to be found from y."""
    model: Any = getattr(physics, "noise_model", None)
    if _name(model) == "GaussianNoise":
        return model.sigma
    if _name(model) in ("PoissonNoise", "PoissonGaussianNoise"):
        return Poisson(model.gain, getattr(model, "sigma", 0))
    # A physics whose noise nobody stated has `ZeroNoise` too, so y is asked where it can tell, and an error would show.
    can_tell = y.ndim == 4 or _name(physics) == "MultiCoilMRI"
    return 0.0 if _name(model) == "ZeroNoise" and (_name(physics) in ORTHONORMAL or not can_tell) else None


def _scan(y: Tensor, physics: Any, noise: NoiseLike) -> Restated:
    """Restate centred k-space, (B, 2, ...) or (B, 2, coils, H, W)."""
    dims, has_coils = 2 + physics.three_d, _name(physics) == "MultiCoilMRI"
    if y.ndim != 2 + dims + has_coils or y.shape[1] != 2 or y.is_complex():
        shape = "(B, 2, coils, H, W)" if has_coils else "(B, 2, D, H, W)" if dims == 3 else "(B, 2, H, W)"
        raise ValueError(f"under {_name(physics)}, y must be real, of shape {shape}, but has {tuple(y.shape)}")
    kspace = from_channels(y)[:, 0] if has_coils else from_channels(y)
    fourier = Fourier(torch.fft.ifftshift(physics.mask[:, :1], last_dims(dims)), dims=dims)
    if noise is not None and not isinstance(noise, (Noise, Poisson)):
        noise = _complex_noise(noise, y, dims)
    A = fourier @ Coils(physics.coil_maps) if has_coils else fourier
    return Restated(from_centred(kspace, dims), A, noise, in_channels=True)


def _complex_noise(noise: Any, y: Tensor, dims: int) -> Tensor | float:
    """Turn the standard deviation of each channel into the root mean square of a complex entry's error."""
    if isinstance(noise, (int, float)):
        return 2**0.5 * noise
    deviation = to_tensor(noise, "noise")
    if deviation.numel() in (1, y.shape[0]):
        return 2**0.5 * deviation
    both = deviation.expand(y.shape).norm(dim=1, keepdim=y.ndim == 2 + dims)
    shifted: Tensor = torch.fft.ifftshift(both, last_dims(dims))
    return shifted


def _operator_of(physics: Any, y: Tensor) -> Operator | None:
    convert = _CONVERSIONS.get(_name(physics))
    return None if convert is None else convert(physics, y)


def _mask(physics: Any, y: Tensor) -> Operator | None:
    return None if physics.mask is None else Mask(physics.mask)


def _blur(physics: Any, y: Tensor) -> Operator | None:
    border: Any = getattr(physics, "padding", "circular")
    if physics.filter is None or border not in BORDERS:
        return None
    return Blur(physics.filter, border, dims=physics.filter.ndim - 2)


def _downsampling(physics: Any, y: Tensor) -> Operator | None:
    if physics.padding not in BORDERS:
        return None
    A = Downsample(int(physics.factor), y.new_ones(1, 1) if physics.filter is None else physics.filter, physics.padding)
    return A if physics.imsize is None or tuple(physics.imsize[-2:]) == A.scene_size(y) else None


def _product(physics: Any, y: Tensor) -> Operator | None:
    """Convert physics that follow one another, if all but the first to act are masks."""
    first, *later = physics.physics_list
    factors = [_operator_of(part, y) for part in (*later[::-1], first)]
    if any(A is None for A in factors) or not all(isinstance(A, Mask) for A in factors[:-1]):
        return None
    return reduce(Compose, factors)  # type: ignore[arg-type]


_CONVERSIONS: dict[str, Callable[[Any, Tensor], Operator | None]] = {
    "Denoising": lambda physics, y: Identity(),
    "Inpainting": _mask,
    "Demosaicing": _mask,
    "Blur": _blur,
    "BlurFFT": _blur,
    "Downsampling": _downsampling,
    "ComposedLinearPhysics": _product,
}
