"""`Noise` is the one description of noise that every restorer works from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.imaging.noise.quantization import Quantization
from torchsfp.imaging.windows import box_sum, taken
from torchsfp.linalg import map_tensors, per_sample, safe_divide

WINDOWS = (19, 7, 3)
"""The light is averaged over squares of these sides. Large ones suit few photons, and small ones keep detail."""
SLAB = 2**20
"""A volume's light is averaged in slabs of about this many voxels, which bounds the memory."""
LEAST_VARIANCE = 1e-6
"""This is added to relative variances, so that their powers stay finite."""
ENOUGH_PHOTONS = 30.0
"""A square with this many photons gets half of the say, and the next larger one the rest."""


@dataclass
class Noise:
    """This describes the noise on measurements y. With only a `level`, it is white and the same everywhere."""

    level: Tensor
    """This is the root mean square, (B,)."""
    variance: Tensor | None = None
    """This is each entry's variance over level², which broadcasts against y."""
    spectrum: Tensor | None = None
    """This is the standard deviation in each band over `level`, (B, 2, bands): for luminance and chroma, coarsest
    first.
    """
    photon: Tensor | None = None
    """One photon adds this much to y, (B,). It is 0 for a sample whose noise does not grow with the signal."""
    brightest: Tensor | None = None
    """Under photon noise this is the most light, (B,), once that noise is averaged away."""
    saturated: Tensor | None = None
    """This marks where y is only a lower bound."""
    outlying: Tensor | None = None
    """This marks the few pixels that lie far beyond all others."""
    kernel_error: Tensor | None = None
    """How inexact the kernel seems, (B,), which is 1 for a measured one. Its error rings, as noise does not."""
    quantization: Quantization | None = None
    """If the error is that of a JPEG, these are the cells about y in which x lies."""
    estimated: bool = False
    """Whether it was found from y, and not stated."""

    @staticmethod
    def of_jpeg(quantization: Quantization) -> "Noise":
        return Noise(quantization.level(), quantization=quantization)

    @staticmethod
    def uneven(variance: Tensor, seen: Tensor | None) -> "Noise":
        """Describe noise that has a variance for each entry.

        Only the entries that are `seen` count towards the level.
        """
        mean = masked_mean(variance, seen)
        silent = mean < torch.finfo(mean.dtype).tiny
        level = mean.masked_fill(silent, 1.0).sqrt().masked_fill(silent, 0.0)
        return Noise(level.flatten(), safe_divide(variance, mean, 1.0))

    @staticmethod
    def of_photons(
        y: Tensor, gain: Tensor, floor: Tensor, seen: Tensor | None, bounds: tuple[Tensor, Tensor] | None = None
    ) -> "Noise":
        """Describe a variance of gain × the light + floor, within any `bounds`. All of them broadcast against y."""
        light = _light(y, gain, floor, seen)
        variance = _photon_variance(light, gain, floor)
        noise = Noise.uneven(variance if bounds is None else variance.clamp(*bounds), seen)
        photon = gain.flatten(1).mean(1)
        return replace(noise, photon=photon, brightest=light.detach().flatten(1).amax(1) * (photon > 0))

    @staticmethod
    def joined(noises: "Sequence[Noise]") -> "Noise":
        """Join the noises of single samples into that of their batch."""

        def join(name: str, absent: float) -> Tensor | None:
            values = [getattr(noise, name) for noise in noises]
            like = next((value for value in values if value is not None), None)
            return (
                None if like is None else torch.cat([torch.full_like(like, absent) if v is None else v for v in values])
            )

        level = torch.cat([noise.level for noise in noises])
        return Noise(level, join("variance", 1), join("spectrum", 1), join("photon", 0), join("brightest", 0))

    def as_white(self) -> Tensor:
        """Return the level of white noise that is as strong at the scales of an image's detail, as a prior needs it."""
        if self.spectrum is None:
            return self.level
        return self.level * self.spectrum[:, 0, :2].square().mean(1).sqrt()

    def is_correlated(self) -> Tensor:
        """Tell which samples' noise is other than white, (B,)."""
        return self.level < 0 if self.spectrum is None else (self.spectrum != 1).flatten(1).any(1)

    def times(self, factor: Tensor) -> "Noise":
        """Return the noise of factor × y, for a factor of shape (B,)."""
        return replace(
            self,
            level=factor * self.level,
            photon=None if self.photon is None else factor * self.photon,
            brightest=None if self.brightest is None else factor * self.brightest,
        )

    def tempered(self, power: float, seen: Tensor | None) -> "Noise":
        """Raise each variance to a power below 1, and scale them so that the weighted errors keep their mean."""
        if self.variance is None:
            return self
        variance = self.variance + LEAST_VARIANCE
        return replace(
            self, variance=variance**power * masked_mean(variance ** (1 - power), seen) / (1 + LEAST_VARIANCE)
        )

    def plus_white(self, variance: Tensor) -> "Noise":
        """Add white noise of this variance, (B,)."""
        total = (self.level.square() + variance).clamp(min=1e-24)
        share, noise = variance / total, replace(self, level=total.sqrt())
        if self.variance is not None:
            noise.variance = self.variance.lerp(self.variance.new_ones(()), per_sample(share, self.variance))
        if self.spectrum is not None:
            noise.spectrum = self.spectrum.square().lerp(self.spectrum.new_ones(()), share[:, None, None]).sqrt()
        return noise

    def reaching(self, light: Tensor) -> "Noise":
        """Note that the image also holds this light, which was set aside."""
        top = light.detach().flatten(1).amax(1) / 2  # One pixel must be twice as bright as an average to count.
        return replace(self, brightest=top if self.brightest is None else torch.maximum(top, self.brightest))

    def description(self) -> str:
        """Describe the first sample's noise in words."""
        level = f"{float(self.level[0]):.2g}"
        if self.quantization is not None:
            return f"the artefacts of JPEG, of about {level}"
        correlated = bool(self.is_correlated()[0])
        if self.photon is not None and self.photon[0] > 0:
            kind = f"photon noise{', correlated between pixels,' * correlated} of {level}"
            return f"{kind}, which grows with the signal at a gain of {float(self.photon[0]):.2g}"
        if not self.level[0] > 0:
            return "no noise"
        return f"noise of {level} that is correlated between pixels" if correlated else f"white noise of {level}"

    def part(self, *spans: slice) -> "Noise":
        """Return the noise of a tile. It keeps the whole image's level, so that tiles match."""

        def cut(values: Tensor | None) -> Tensor | None:
            if values is None:
                return None
            part = taken(values, spans)
            return part if part.is_floating_point() or may_be_any(part) else None

        tile = replace(self, variance=cut(self.variance), saturated=cut(self.saturated), outlying=cut(self.outlying))
        return tile if self.quantization is None else replace(tile, quantization=self.quantization.part(*spans))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Noise":
        """Apply a function to every tensor, such as a move to a device."""
        return map_tensors(function, self)


def masked_mean(values: Tensor, seen: Tensor | None) -> Tensor:
    """Return each sample's mean over the entries that are `seen`, with its dimensions kept."""
    if seen is None:
        return per_sample(values.flatten(1).mean(1), values)
    values, seen = torch.broadcast_tensors(values, seen)
    count = seen.flatten(1).sum(1).clamp(min=1)
    return per_sample(torch.where(seen, values, 0.0).flatten(1).sum(1) / count, values)


def _photon_variance(light: Tensor, gain: Tensor, floor: Tensor) -> Tensor:
    """Return the variance at this light. Where no photon was counted, one might have been in the largest window."""
    return (gain * light + floor).relu() + (gain / WINDOWS[0]).square()


def _light(y: Tensor, gain: Tensor, floor: Tensor, seen: Tensor | None) -> Tensor:
    """Return the mean of y around each entry, over the smallest square that holds enough photons.

    Weights from a pixel's own count would trust the pixels that happen to be dark, and so lose light.
    """
    mean = masked_mean(y, seen)
    if y.ndim != 5:
        return _local_light(y, gain, floor, seen, mean)
    # A few slices at a time, which bounds the memory.
    step, whole = max(1, SLAB // y[0, 0, 0].numel()), slice(None)
    slabs = [(slice(top, min(top + step, y.shape[2])), whole, whole) for top in range(0, y.shape[2], step)]
    parts = ((taken(y, s), taken(gain, s), taken(floor, s), None if seen is None else taken(seen, s)) for s in slabs)
    return torch.cat([_local_light(*part, mean) for part in parts], 2)


def _local_light(y: Tensor, gain: Tensor, floor: Tensor, seen: Tensor | None, overall: Tensor) -> Tensor:
    light = overall.expand_as(y)
    weights = torch.ones_like(y[:1, :1]) if seen is None else seen.to(y.dtype)
    for side in WINDOWS if y.ndim >= 4 else (1,):
        count = box_sum(weights, side)
        mean = safe_divide(box_sum(weights * y, side), count)
        variance = _photon_variance(torch.maximum(light, mean), gain, floor)
        information = count * variance
        light = torch.lerp(light, mean, safe_divide(information, information + ENOUGH_PHOTONS * gain.square()))
    return light
