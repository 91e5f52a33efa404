"""Whether any image in the range fits the data.

An estimate that lies beyond the range is clipped and stepped onto the data, in turn. Ringing dies away under that,
while an excess that the data demands comes back each time.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsfp.flags import may_be_any
from torchsfp.imaging.constraints.range import Range
from torchsfp.imaging.fidelity import Fidelity
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.windows import taken
from torchsfp.linalg import peak

FIRST_ROUNDS, LATER_ROUNDS = 2, 4
"""The test takes the first count of data steps, and the second too if an excess is still in doubt."""
INERTIA = 0.7
CONTRAST = 0.2
"""The steps expect errors of this size, at the prior's exposure. More finds narrower peaks, and magnifies noise."""
LEAST_DAMPING = 1e-3
WINDOW_RATIO = 4
WINDOWS = (1, WINDOW_RATIO, WINDOW_RATIO**2)
"""The image is averaged over squares of these sides. Large ones show a faint excess, and small ones a star."""
SIGNIFICANCE = 6.0
"""An excess counts from this many standard deviations of its noise."""
RINGING = 0.12
"""So few steps may leave this share of the image's size as ringing in one pixel, under a blur."""
KERNEL_RINGING = 8.0
"""An inexact kernel adds this many times as much below 0, where no photo has light to find."""
STREAKS = 0.18
"""Under a scanner they may leave this share as streaks or aliases, which are coarser and average out more slowly."""
EFFORT = 0.5
"""The steps are this much shorter than the prior's, where they iterate."""
GROSS = 5.0
"""An excess is gross at this many times what noise and ringing allow."""
STEADY = 0.6
"""An excess is real if the later steps keep this share of it."""


@torch.no_grad()
def widened(bounds: Range, x: Tensor, fidelity: Fidelity, noise: Noise, gain: Tensor, is_smoothest: bool) -> Range:
    """Open the sides of the range that the data refutes, given an estimate x on the canvas and the data's noise.

    If x `is_smoothest` of the images that fit, a gross excess counts at once. Few random measurements of a signed
    image are also those of some wild one in the range.
    """
    damping = (gain * noise.level / CONTRAST).square().clamp(min=LEAST_DAMPING)
    excess = _Excess(bounds, fidelity, noise, damping, gain)
    evidence, fidelity = excess.of(x), fidelity.with_effort(EFFORT)
    if not may_be_any(suspect := evidence.amax(0) > 1):
        return bounds
    if is_smoothest:
        gross = (evidence > GROSS) & (evidence == evidence.amax(0))
        bounds, suspect = bounds.opened(gross), suspect & ~gross.any(0)
    if not fidelity.mixes:  # Each pixel is measured by itself, so one step tells.
        inside = bounds.clip(x)
        return bounds.opened((evidence > 1) & (excess.of(inside - fidelity.correction(inside, damping)) > 1))
    for _ in range(FIRST_ROUNDS):
        inside = bounds.clip(x)
        x = inside - fidelity.correction(inside, damping)
    before = suspect * excess.of(x)
    if not may_be_any(suspect := before.amax(0) > 1):
        return bounds
    for _ in range(LATER_ROUNDS):
        earlier, inside = inside, bounds.clip(x)
        moved = inside.lerp(earlier, -INERTIA)
        x = moved - fidelity.correction(moved, damping)
    after = suspect * excess.of(x)
    # One side's excess rings on the other, so only the stronger opens.
    return bounds.opened((after > (STEADY * before).clamp(min=1)) & (after == after.amax(0)))


class _Excess:
    """A measure of how far images lie beyond a range, in multiples of what noise and ringing allow."""

    def __init__(self, bounds: Range, fidelity: Fidelity, noise: Noise, damping: Tensor, gain: Tensor) -> None:
        self.bounds, self.interior, self.least_size = bounds, fidelity.interior, 1 / gain
        shortest = min(taken(fidelity.start, self.interior).shape[-2:])
        self.windows = [side for side in WINDOWS if side <= shortest]
        sides = WINDOW_RATIO ** torch.arange(len(self.windows), dtype=gain.dtype, device=gain.device)[:, None, None]
        # A data step magnifies fine noise most, so a window has less of that.
        self.noise = SIGNIFICANCE * _deviation(noise) * fidelity.magnification(damping) ** sides.rsqrt() / sides
        self.ringing = fidelity.mixes * RINGING / sides if fidelity.local else STREAKS / sides.sqrt()
        if noise.kernel_error is not None:
            below = 1 + KERNEL_RINGING * noise.kernel_error
            self.ringing = self.ringing * torch.stack([below, torch.ones_like(below)])
        self.spread = None
        if fidelity.variance is not None:
            self.spread = taken(fidelity.on_canvas(fidelity.variance), self.interior).clamp(min=1).sqrt()

    def of(self, x: Tensor) -> Tensor:
        """Return it below and above, (2, B)."""
        x = taken(x, self.interior)
        beyond = torch.stack([self.bounds.lower - x, x - self.bounds.upper])
        beyond = (beyond if self.spread is None else beyond / self.spread).reshape(2 * x.shape[0], -1, *x.shape[-2:])
        means = [beyond if side == 1 else avg_pool2d(beyond, side) for side in self.windows]
        largest = torch.stack([mean.amax((1, 2, 3)) for mean in means]).reshape(len(means), 2, -1).relu()
        size = torch.maximum(self.least_size, peak(x).flatten())
        return (largest / (self.noise + self.ringing * size)).amax(0)


def _deviation(noise: Noise) -> Tensor:
    """Return the size of the noise in its strongest band, (B,). Few photons have a long tail."""
    level = noise.level if noise.spectrum is None else noise.level * noise.spectrum.flatten(1).amax(1)
    return level if noise.photon is None else level + noise.photon / 2
