"""Block compressed sensing, in which the rows of the matrix are made orthonormal."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.fidelity.balls import NoiseBall, Preimage
from torchsfp.imaging.fidelity.base import Fidelity, WarmStart, in_own_units, photo_spectrum
from torchsfp.imaging.noise.bands import cosines
from torchsfp.linalg import cholesky_solve, match_precision, per_sample
from torchsfp.operators import Blockwise, Identity, Operator
from torchsfp.problem.whitening import orthonormalize
from torchsfp.runtime import no_autocast
from torchsfp.sets import ConvexSet

REACH = 15.0
"""The start assumes that pixels correlate over this distance. A longer one gives a smoother start."""
RIDGE = 1e-6
"""This is added to the noise's variance, so that the factorisation exists for noiseless data too."""


@dataclass(kw_only=True)
class _Blocks(Fidelity):
    reference: Tensor
    """Products are taken with the difference from this image, which is small, so that TF32 rounds away little."""
    misfit: Tensor
    """This is A·reference - data."""

    def correction(
        self, x: Tensor, damping: Tensor, unevenness: Tensor | None = None, warm: WarmStart | None = None
    ) -> Tensor:
        residual = self.operator(x - self.reference) + self.misfit
        return self.operator.adjoint(residual / per_sample(1 + damping, self.data))

    def constraint(self, noise: Tensor, variance: Tensor | None = None) -> tuple[Operator, ConvexSet]:
        count = self.density * self.start[0].numel()
        return Identity(), Preimage(self.operator, NoiseBall(self.data, self.data.new_ones(()), noise, count))

    def stiffness(self, usual: Tensor) -> Tensor:
        return torch.zeros_like(usual)


def block_fidelity(y: Tensor, operator: Blockwise, noise: Tensor) -> Fidelity:
    """Build the fidelity.

    The noise is taken to stay white on the orthonormal rows, which is exact if they were orthogonal.
    """
    operator.check_measurements(y)
    if y.ndim != 5 or y.is_complex():
        raise ValueError(f"y must be real, of shape (B, C, H/p, W/p, m), but has {tuple(y.shape)} and {y.dtype}")
    with no_autocast(y):
        # All of this is in double precision, since it is too ill-conditioned for TF32.
        rows, transform = orthonormalize(match_precision(operator.phi, y), in_double=True)
        rank = rows.detach().square().sum().clamp(min=1e-6)
        gain = (rank / (rows @ rows.T @ transform).detach().square().sum().clamp(min=1e-30)).sqrt()
        data = y.to(rows.dtype) @ transform.T
        start = _smoothest(rows, data, in_own_units(noise / gain, Blockwise(rows).adjoint(data)))
        misfit = Blockwise(rows)(start) - data
    rows, data, start, misfit, gain, rank = (value.to(y.dtype) for value in (rows, data, start, misfit, gain, rank))
    return _Blocks(
        operator=Blockwise(rows),
        data=data,
        start=start,
        reference=start,
        misfit=misfit,
        gain=gain.reshape(1, 1, 1, 1),
        density=rank[None] / rows.shape[1],
    )


def _smoothest(rows: Tensor, data: Tensor, noise: Tensor) -> Tensor:
    """Return ΣA*(AΣA* + noise²)⁻¹y in each block, for the covariance Σ of a photo, which the cosine transform
    diagonalises.
    """
    count, p = rows.shape[0], math.isqrt(rows.shape[1])
    steps = torch.arange(p, dtype=rows.dtype, device=rows.device)
    transform = cosines(p, rows)
    squared = 2 - 2 * (math.pi / p * steps).cos()
    spectrum = transform @ rows.reshape(count, p, p) @ transform.T * photo_spectrum(squared[:, None] + squared, REACH)
    smoothed = (transform.T @ spectrum @ transform).flatten(1)
    identity = torch.eye(count, dtype=rows.dtype, device=rows.device)
    lower = torch.linalg.cholesky_ex(smoothed @ rows.T + (noise.square() + RIDGE)[:, None, None] * identity).L
    weights = cholesky_solve(lower, data.flatten(1, -2).mT)
    return Blockwise(smoothed).adjoint(weights.mT.reshape(data.shape))
