"""This module draws the random parts of a test problem."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.sets import Ball, ConvexSet, Point


class Draws:
    """This draws float64 values for a batch of samples, from a random generator of its own."""

    def __init__(self, seed: int, batch: int) -> None:
        self.generator, self.batch = torch.Generator("cpu").manual_seed(seed), batch

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def uniform(self, *shape: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        return low + (high - low) * torch.rand(shape, generator=self.generator, dtype=torch.float64)

    def matrix(self, m: int, n: int) -> Tensor:
        """Draw a Gaussian matrix whose columns have a length of about 1."""
        return self.normal(m, n) / m**0.5

    def basis(self, n: int) -> Tensor:
        """Draw an orthogonal matrix."""
        return torch.linalg.qr(self.normal(n, n)).Q

    def spikes(self, n: int, counts: int | Sequence[int], *, signs: bool) -> Tensor:
        """Draw signals with so many non-zeros, for all samples or for each.

        These are ±1, or else uniform in [-2, 2].
        """
        count = torch.tensor(counts).reshape(-1, 1)
        if len(count) not in (1, self.batch) or not ((count >= 0) & (count <= n)).all():
            raise ValueError(f"spikes must be from 0 to {n}, once or for each of {self.batch} samples, but is {counts}")
        values = self.uniform(self.batch, n, low=-2, high=2)
        return (values.sign() if signs else values) * (self.uniform(self.batch, n).argsort(1) < count)

    def measured(self, clean: Tensor, noise: float, ball: bool) -> ConvexSet:
        """Add Gaussian noise to the measurements.

        Return as Q a `ball` a twentieth wider than the noise, or else their point.
        """
        if not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and not negative, but is {noise}")
        error = noise * self.normal(*clean.shape)
        return Ball(clean + error, 1.05 * error.flatten(1).norm(dim=1)) if ball and noise else Point(clean + error)

    def starts(self, published: Tensor) -> Tensor:
        """Return a paper's starts in order, and for a larger batch random ones of the same size."""
        more = self.normal(max(self.batch - len(published), 0), published.shape[1])
        return torch.cat([published[: self.batch], more * published.square().mean().sqrt()])


def share(size: int, fraction: float) -> int:
    """Return that fraction of a size, and at least 1."""
    return max(round(size * fraction), 1)
