"""The penalty ½ Σ (λ₁ |∇u|² + λ₂ (Δu)²), and its weights."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.priors.richardson_lucy.settings import SETTINGS
from torchsfp.imaging.windows import smoothed
from torchsfp.operators import Gradient
from torchsfp.operators.blur import Convolution, convolve, power_of

LEAST_ENERGY, MOST_ENERGY, ROWS = -14.0, 20.0, 35
"""The likeliest weights are tabled at so many logarithms of the detail's energy over the noise's."""
USUAL_SHARPNESS = 0.1
"""The settings of λ₁ are those for a kernel of this Euclidean norm."""
TABLE_STEPS, SAMPLED_SIDE = 12, 24
"""An entry takes so many fixed-point steps, on about so many frequencies along each side."""


@dataclass
class Roughness:
    """The penalty, under weights that are fixed."""

    spacing: tuple[float, ...]
    on_gradient: Tensor
    on_curvature: Tensor
    bound: Tensor
    """A diagonal that bounds its Hessian."""

    def gradient(self, u: Tensor) -> Tensor:
        steps = _differences(u)
        curvature = self.on_curvature * _divergence(steps, u, self.spacing)
        pairs = enumerate(zip(steps, _differences(curvature), strict=True), 2)
        flux = [bend.addcmul_(self.on_gradient.narrow(d, 0, step.shape[d]), step) for d, (step, bend) in pairs]
        return _divergence(flux, u, self.spacing)


class Weighting:
    """It fits the weights to an estimate, under a blur A and measurements of this `variance`."""

    def __init__(self, A: Convolution, variance: Tensor, spacing: tuple[float, ...] | None) -> None:
        D, passed = Gradient("circular", dims=3, spacing=spacing), power_of(A.spectrum)
        self.spacing, self.variance = D.spacing, variance
        self.table = _likeliest_weights(passed, D.envelope(variance).square())
        self.sharpness = passed.mean((2, 3, 4), keepdim=True).sqrt() / USUAL_SHARPNESS
        self.window = (-(SETTINGS.window**2) / 2 * Gradient(dims=3).envelope(variance)).exp()

    def fitted(self, u: Tensor, factor: Tensor, noise: Tensor | float) -> Roughness:
        """Return the penalty that suits u if the noise is so many times as strong, times a factor for each voxel."""
        u = u / noise
        steps = _differences(u)
        slope = torch.zeros_like(u)
        for d, (step, length) in enumerate(zip(steps, self.spacing, strict=True), 2):
            slope.narrow(d, 0, step.shape[d]).addcmul_(step, step, value=length**-2)
        on_gradient = factor * self._on_gradient(u, slope)
        on_curvature = factor * self._on_curvature(u, slope, _divergence(steps, u, self.spacing).square())
        largest = sum(4 / length**2 for length in self.spacing)
        own = on_gradient + largest * on_curvature
        with_neighbours = largest * own - _divergence(_differences(own), own, self.spacing)
        return Roughness(self.spacing, on_gradient, on_curvature, with_neighbours)

    def _on_gradient(self, u: Tensor, slope: Tensor) -> Tensor:
        """Return λ₁, which makes the term a total variation and Good's roughness, both weaker where there is light."""
        variation = SETTINGS.variation * self.sharpness**SETTINGS.variation_power * (slope + SETTINGS.flat**2).rsqrt()
        roughness = SETTINGS.roughness * self.sharpness**SETTINGS.roughness_power
        return (variation + roughness) / (1 + smoothed(u) / SETTINGS.dim)

    def _on_curvature(self, u: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """Return λ₂, the weight under which the curvature around each voxel is most likely, unless light is sparse."""
        slope, curvature, light = (self._around(v) / self.variance for v in (slope, curvature, u.square()))
        contrast = slope / (SETTINGS.sparse_contrast * (light + SETTINGS.faint**2))
        return SETTINGS.margin * _looked_up(self.table, curvature) / ((1 + contrast.square()) * self.variance)

    def _around(self, values: Tensor) -> Tensor:
        return convolve(values, self.window).abs()


def _differences(u: Tensor) -> list[Tensor]:
    return [u.diff(dim=d) for d in (2, 3, 4)]


def _divergence(steps: list[Tensor], like: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Apply the adjoint of `_differences`, over the squares of the spacing."""
    result = torch.zeros_like(like)
    for d, (step, length) in enumerate(zip(steps, spacing, strict=True), 2):
        result.narrow(d, 1, step.shape[d]).add_(step, alpha=length**-2)
        result.narrow(d, 0, step.shape[d]).sub_(step, alpha=length**-2)
    return result


def _likeliest_weights(passed: Tensor, penalised: Tensor) -> Tensor:
    """Table log λ for each energy, (B, C, ROWS), from the power spectra of the blur and of what λ weighs.

    The likeliest λ is the share of the frequencies that the data determines, over the energy.
    """
    sample = (..., *(slice(None, None, max(1, side // SAMPLED_SIDE)) for side in passed.shape[2:]))
    passed, penalised = (v[sample].flatten(2)[:, :, None] for v in torch.broadcast_tensors(passed, penalised))
    energies = torch.linspace(LEAST_ENERGY, MOST_ENERGY, ROWS, dtype=passed.dtype, device=passed.device)
    logs = -energies
    for _ in range(TABLE_STEPS):
        determined = (passed / (passed + logs.exp()[..., None] * (penalised + 1e-4))).mean(-1)
        logs = (logs + determined.log() - energies) / 2
    return logs


def _looked_up(table: Tensor, energy: Tensor) -> Tensor:
    """Interpolate the table at each voxel's energy."""
    logs = energy.clamp(math.exp(LEAST_ENERGY), math.exp(MOST_ENERGY - 0.01)).log().nan_to_num(0.0).flatten(2)
    places = (logs - LEAST_ENERGY) * ((ROWS - 1) / (MOST_ENERGY - LEAST_ENERGY))
    rows, table = places.long(), table.expand(*energy.shape[:2], -1)
    return torch.lerp(table.gather(2, rows), table[..., 1:].gather(2, rows), places - rows).exp().reshape(energy.shape)
