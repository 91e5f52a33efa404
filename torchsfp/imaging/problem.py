"""The problem that a prior solves: find an image in C whose measurements fit the data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.flags import checkable, may_be_any, with_flags
from torchsfp.imaging.constraints.background import sky_of
from torchsfp.imaging.constraints.caution import as_grey_as, within_noise
from torchsfp.imaging.constraints.evidence import widened
from torchsfp.imaging.constraints.feasibility import made_feasible
from torchsfp.imaging.constraints.range import Range, holds_light_beyond, is_starry, warn_if_light_is_lost
from torchsfp.imaging.constraints.stated import Feasible, StatedSets
from torchsfp.imaging.fidelity import Fidelity
from torchsfp.imaging.measurement.exposure import Exposure
from torchsfp.imaging.measurement.model import Measurement
from torchsfp.imaging.noise import Noise
from torchsfp.linalg import norm, per_sample
from torchsfp.operators.dot_test import adjoint_mismatch
from torchsfp.sets import Box, ConvexSet

LEAST_NOISE = 1e-3
"""This much noise is always added in quadrature.

It is about the rounding of 8-bit pixels, and keeps the data step well conditioned.
"""


@dataclass
class InverseProblem:
    """A measurement with its data fidelity and its sets, and the exposure at which a prior sees the image."""

    measurement: Measurement
    fidelity: Fidelity
    exposure: Exposure
    range: Range | None = None
    """A complex image has none, and nor has one whose C was stated."""
    stated: StatedSets | None = None

    @property
    def noise(self) -> Noise:
        return self.measurement.noise

    def box(self) -> Box:
        return Box() if self.range is None else self.range.box()

    def constraint(self) -> ConvexSet:
        """Return the set on the canvas in which the image must lie, with a step towards any Q that was stated."""
        return self.box() if self.stated is None else Feasible(self.stated, self.box())

    def floored(self, level: Tensor) -> Tensor:
        """Convert a level of the user's noise, (B,), to the units of the fidelity's data, and add `LEAST_NOISE`."""
        return ((level / self.fidelity.gain.flatten()).square() + (LEAST_NOISE / self.exposure.gain) ** 2).sqrt()

    def variance(self) -> Tensor | None:
        """Return each entry's variance on the fidelity's data over the floored level's square, if they differ."""
        if (variance := self.fidelity.variance) is None:
            return None
        floor = (LEAST_NOISE / self.exposure.gain / self.floored(self.noise.level)).square()
        return torch.lerp(variance, variance.new_ones(()), per_sample(floor, variance))

    def range_of(self, x: Tensor, is_smoothest: bool = False) -> Range | None:
        """Return the range, opened wherever the estimate x shows that no image in it fits."""
        if self.range is None or self.range.fixed:
            return self.range
        noise = replace(self.noise.times(1 / self.fidelity.gain.flatten()), level=self.floored(self.noise.level))
        return widened(self.range, x, self.fidelity, noise, self.exposure.gain, is_smoothest)

    def with_background(self) -> "InverseProblem":
        """Return the problem with the sky as the floor of any blurred image of stars."""
        fidelity, image = self.fidelity, self.fidelity.crop(self.fidelity.start)
        if self.range is None or image.ndim != 4 or not (fidelity.local and fidelity.mixes) or self.exposure.of_patch:
            return self
        if not may_be_any(starry := is_starry(image)):
            return self
        sky = sky_of(fidelity.start, per_sample(self.floored(self.noise.level), image), fidelity.interior)
        return replace(self, range=replace(self.range, background=torch.where(starry, sky, -torch.inf)))

    def settled(self, x: Tensor) -> "InverseProblem":
        """Return the problem with its final range, and the way to clip to it, for a prior's estimate x."""
        if not self.measurement.A.selectable() and checkable(x):
            self._check_adjoint(self.fidelity.crop(x))
        if self.range is None or self.exposure.of_patch:
            return self
        if self.range.fixed and checkable(x) and (self.noise.saturated is None or not self.noise.saturated.any()):
            warn_if_light_is_lost(self.fidelity.crop(x), self.exposure.white, self._spread())
        return replace(self, range=with_flags(lambda: self._final_range(x), x))

    def _final_range(self, x: Tensor) -> Range | None:
        bounds, image = self.range_of(x), self.fidelity.crop(x)
        if bounds is None or not (self.fidelity.local and self.fidelity.mixes):
            return bounds
        above = image - bounds.floor().relu()
        keeps_light = (is_starry(image) & holds_light_beyond(above, self.exposure.white)) | bounds.upper.isinf()
        return replace(bounds, keeps_light=keeps_light if may_be_any(keeps_light) else None)

    def into_sets(self, x: Tensor) -> Tensor:
        """Step towards any Q that was stated, and into C."""
        x = x if self.stated is None else self.stated.into_C(self.stated.towards_Q(x))
        return x if self.range is None else self.range.brought_in(x)

    def result(self, x: Tensor) -> Tensor:
        """Turn an estimate on the canvas into the user's image, which lies in the sets."""
        measurement, bounds, stated = self.measurement, self.range, self.stated
        x = self.fidelity.crop(x if stated is None else stated.towards_Q(x))
        if self.fidelity.local and stated is None and not self.exposure.of_patch:
            x = self._cautious(x)
        if bounds is not None and bounds.keeps_light is not None:
            x = torch.where(bounds.keeps_light, measurement.with_its_light(x), x)
        if bounds is not None and bounds.fixed:
            x = bounds.brought_in(measurement.with_highlights(x))
        else:
            x = measurement.with_highlights(x if bounds is None else bounds.brought_in(x))
        x = measurement.to_image(x)
        if stated is None or (self.noise.quantization is not None and not stated.problem.C):
            return x  # A JPEG's cells are known only to within the rounding of its pixels, so one step onto them does.
        return made_feasible(x, stated.problem, bounds, not self.fidelity.mixes)

    def _cautious(self, x: Tensor) -> Tensor:
        """Undo what a prior did with no evidence, under a blur or a mask."""
        fidelity = self.fidelity
        if self.noise.estimated and not fidelity.mixes:
            seen = None if fidelity.observed is None else fidelity.crop(fidelity.observed)
            noise = self.noise.times(1 / fidelity.gain.flatten())
            x = within_noise(x, fidelity.crop(fidelity.data), noise, seen, self.exposure.gain)
        return as_grey_as(x, fidelity.data) if x.shape[1] == 3 else x

    def _spread(self) -> Tensor:
        noise = self.noise.times(1 / self.fidelity.gain.flatten())
        return noise.level if noise.photon is None else noise.level + noise.photon

    @torch.no_grad()
    def _check_adjoint(self, x: Tensor) -> None:
        y, A = self.measurement.y, self.measurement.A
        if (mismatch := adjoint_mismatch([A.bind(x)], x)) is not None:
            allowed = 2 * per_sample(self.noise.level, y) * y[0].numel() ** 0.5 + 0.05 * norm(y)
            fits = bool((norm(A(x) - y) <= allowed).all())
            mismatch.report(fits, "the result fits y all the same" if fits else "the result does not fit y")
