"""This module finds whether the noise's variance grows with the signal, as that of counted photons does, and along
which line.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.noise.blocks import TINY, Blocks, count
from torchsfp.imaging.windows import quantile
from torchsfp.linalg import safe_divide

ROUNDS = 5
"""The fit is reweighted this many times. Each round costs a pass over the blocks."""
SCATTER = 0.35
"""A block whose variance is off by this much in its logarithm counts half."""
DETAIL = 3.0
"""A block also counts half if its middle band has this many times the variance beyond the noise's."""
BETTER, CHANCE = 0.75, 2.0
"""The line's misfit must be below this share of a constant's, less the second over the root of the blocks' number."""


@dataclass
class Growth:
    """This is the line variance = max(slope · mean + intercept, least), in the finest band. Each tensor is (B, 1)."""

    slope: Tensor
    intercept: Tensor
    least: Tensor
    found: Tensor
    """This says whether the line is clearly better than a constant."""

    def at(self, mean: Tensor) -> Tensor:
        return torch.maximum(self.slope * mean + self.intercept, self.least)

    @staticmethod
    def of(blocks: Blocks) -> "Growth":
        """Fit the line by reweighted least squares, in which blocks with detail or far from it count for little."""
        mean, usable, unclipped = (values.flatten(1) for values in (blocks.mean, blocks.usable, blocks.unclipped))
        _, middle, fine, finest = (blocks.energy.flatten(1, 2).mean(2) + TINY).unbind(-1)
        least = quantile(finest, usable, 0.01).clamp(max=1.0) / 2
        line = flat = torch.maximum((fine + finest) / 2, least)
        for _ in range(ROUNDS):
            growth = _fitted(mean, finest, usable * _trust(finest, middle, line) / (line / least).square(), least)
            line, weights = growth.at(mean), usable * _trust(finest, middle, flat) / (flat / least).square()
            flat = _mean(finest, weights) + TINY
        plain = 1 / (1 + ((middle / finest - 1).relu() / DETAIL).square())
        near = _mean(finest, unclipped * _trust(finest, middle, flat)) + TINY
        share = BETTER - CHANCE * count(usable)[:, None].to(mean.dtype).rsqrt()
        better = _misfit(finest, line, plain * usable) < share * _misfit(finest, flat, plain * usable)
        # Clipping at black lowers white noise in the dark, but leaves the rest level.
        level = _misfit(finest, near, plain * unclipped) < 0.9 * _misfit(finest, line, plain * unclipped)
        growth.found = better & ~(level & (2 * count(unclipped) > count(usable))[:, None])
        return growth


def _fitted(mean: Tensor, variance: Tensor, weights: Tensor, least: Tensor) -> Growth:
    centre, height = _mean(mean, weights), _mean(variance, weights)
    slope = _mean((mean - centre) * (variance - height), weights) / (_mean((mean - centre).square(), weights) + TINY)
    return Growth(slope, height - slope * centre, least, slope > 0)


def _trust(finest: Tensor, middle: Tensor, expected: Tensor) -> Tensor:
    detail = (middle / expected - 1).relu().clamp(max=1e4) / DETAIL
    return 1 / ((1 + ((finest / expected).log() / SCATTER).square()) * (1 + detail.square()))


def _misfit(finest: Tensor, expected: Tensor, weights: Tensor) -> Tensor:
    return _mean(((finest / expected).log() / SCATTER).square().log1p(), weights)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    total = weights.sum(1, keepdim=True)
    return safe_divide((weights * values).sum(1, keepdim=True), total, vanishes=total < TINY)
