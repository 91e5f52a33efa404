"""Whether any image in the range fits the data.

An estimate that lies beyond the range is clipped and stepped onto the data, in turn. Ringing dies away under that,
while an excess that the data demands comes back each time.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsfp.flags import may_be_any
from torchsfp.imaging.constraints.range import Range
from torchsfp.imaging.fidelity import Fidelity
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.windows import taken
from torchsfp.linalg import peak, per_sample

ROUNDS = 8
"""The test takes up to this many data steps, and ends once no excess is in doubt."""
INERTIA = 0.7
CONTRAST = 0.2
"""The steps expect errors of this size, at the prior's exposure. More finds narrower peaks, and magnifies noise."""
LEAST_DAMPING = 1e-3
WINDOWS = (1, 4, 16)
"""The image is averaged over squares of these sides. Large ones show a faint excess, and small ones a star."""
SIGNIFICANCE = 6.0
"""An excess counts from this many standard deviations of its noise."""
RINGING = 0.12
"""So few steps may leave this share of the image's size as ringing in one pixel, under a blur."""
STREAKS = 0.18
"""Under a scanner they may leave this share as streaks or aliases, which are coarser and average out more slowly."""
EFFORT = 0.5
"""The steps are this much shorter than the prior's, where they iterate."""
STEADY, STEADY_ROUNDS = 0.9, 3
"""An excess is real if each step keeps this share of it, so many times in a row or in the last round."""


@torch.no_grad()
def widened(bounds: Range, x: Tensor, fidelity: Fidelity, noise: Noise, gain: Tensor) -> Range:
    """Open the sides of the range that the data refutes, given an estimate x on the canvas and the data's noise."""
    damping = (gain * noise.level / CONTRAST).square().clamp(min=LEAST_DAMPING)
    magnification = per_sample(fidelity.magnification(damping), x)
    excess = _Excess(fidelity, _deviation(noise, fidelity, x), magnification, per_sample(1 / gain, x))
    evidence = excess.of(x, bounds)
    if not fidelity.mixes:  # Each pixel is measured by itself, so one step tells.
        if not may_be_any(suspect := evidence > 1):
            return bounds
        inside = bounds.clip(x)
        return bounds.opened(suspect & (excess.of(inside - fidelity.correction(inside, damping), bounds) > 1))
    fidelity = fidelity.with_effort(EFFORT)
    earlier, steady = x, torch.zeros_like(evidence)
    for n in range(1, ROUNDS + 1):
        if not may_be_any(suspect := evidence.amax(0) > 1):
            break
        inside = bounds.clip(x)
        moved, earlier = inside.lerp(earlier, -INERTIA) if n > 2 else inside, inside
        x = moved - fidelity.correction(moved, damping)
        before, evidence = evidence, suspect * excess.of(x, bounds)
        steady = (steady + 1) * ((evidence > 1) & (evidence > STEADY * before))
        # One side's excess rings on the other, so only the stronger opens, and the other is tested anew.
        opens = (steady >= (1 if n == ROUNDS else STEADY_ROUNDS)) & (evidence == evidence.amax(0))
        bounds, evidence, steady = bounds.opened(opens), evidence * ~opens, steady * ~opens.any(0)
    return bounds


@dataclass
class _Excess:
    """A measure of how far images lie beyond a range, in multiples of what noise and ringing allow."""

    fidelity: Fidelity
    deviation: Tensor
    magnification: Tensor
    """A data step multiplies the noise by this in a pixel, and by less in a window."""
    least_size: Tensor

    def of(self, x: Tensor, bounds: Range) -> Tensor:
        """Return it below and above, (2, B, 1, ...)."""
        fidelity, x = self.fidelity, taken(x, self.fidelity.interior)
        beyond, size = torch.stack([bounds.lower - x, x - bounds.upper]), torch.maximum(self.least_size, peak(x))
        largest = []
        for side in [side for side in WINDOWS if side <= min(x.shape[-2:])]:
            ringing = fidelity.mixes * RINGING / side if fidelity.local else STREAKS / side**0.5
            noise = self.deviation * (SIGNIFICANCE / side * self.magnification**side**-0.5)
            shares = (beyond / (noise + ringing * size)).clamp(min=-1e6)
            shares = shares.reshape(2 * x.shape[0], -1, *x.shape[-2:])
            largest.append((shares if side == 1 else avg_pool2d(shares, side)).flatten(1).amax(1))
        return torch.stack(largest).amax(0).reshape(2, *bounds.lower.shape)


def _deviation(noise: Noise, fidelity: Fidelity, x: Tensor) -> Tensor:
    """Return the size of the noise at each pixel, in its strongest band. Few photons have a long tail."""
    level = noise.level if noise.spectrum is None else noise.level * noise.spectrum.flatten(1).amax(1)
    deviation = per_sample(level, x)
    if fidelity.variance is not None:
        deviation = deviation * taken(fidelity.on_canvas(fidelity.variance), fidelity.interior).clamp(min=1).sqrt()
    return deviation if noise.photon is None else deviation + per_sample(noise.photon, x) / 2
