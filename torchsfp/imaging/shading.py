"""Where a blurred photo shows only smooth shading, such as a sky or a wall, a spline restores it best.

Total variation breaks shading into steps, and every prior flattens it towards the borders, where the data holds it
least. So a bilinear spline is fitted to the photo, and taken wherever its blur explains the photo to within the noise.
"""

import torch
from torch import Tensor

from torchsfp.imaging.kernels import offsets
from torchsfp.imaging.noise import Noise
from torchsfp.linalg import cholesky_solve, per_sample
from torchsfp.operators import Blur
from torchsfp.runtime import no_autocast

KNOT_SPACING = 8
"""This is in pixels. Closer knots follow more kinds of shading, and keep more of the noise."""
MISFIT = (0.8, 1.15)
"""The spline fades out as its squared misfit passes these multiples of the noise's. Higher ones erase faint texture."""
LEAST_NOISE = 1e-3
"""No photo counts as cleaner than this, which is about the error of rounding to 8 bits."""
MOST_NOISE = (0.015, 0.03)
"""The spline fades out between these levels of noise, since it averages fewer pixels than a prior then does."""


def with_smooth_shading(
    x: Tensor, photo: Tensor, seen: Tensor | None, kernel: Tensor, noise: Noise, gain: Tensor
) -> Tensor:
    """Blend the spline into the restored images x (B, C, H, W). `gain` (B,) brings the photo to the usual contrast."""
    with no_autocast(photo):
        rows, columns = (_Splines(photo, kernel, dim) for dim in (-2, -1))
        knots = rows.fitting @ photo @ columns.fitting.T
        scene = rows.on_scene @ knots @ columns.on_scene.mT
        misfit = (Blur(kernel, "valid")(scene) - photo).detach().square()
        variance = per_sample(noise.level.square(), photo) * (1 if noise.variance is None else noise.variance)
        misfit = misfit / (variance.detach() + per_sample(LEAST_NOISE / gain, photo).square())
        misfit = misfit.mean(1, keepdim=True) if seen is None else (misfit + 1e3 * ~seen).mean(1, keepdim=True)
        share = _fading(rows.averaging @ misfit @ columns.averaging.T, MISFIT)
        share = share * per_sample(_fading((gain * noise.as_white()).detach(), MOST_NOISE), share)
        share = rows.on_photo @ share @ columns.on_photo.T
    return torch.lerp(x, scene[..., rows.window, columns.window], share)


class _Splines:
    """These matrices lead between the pixels along one side and the knots of a piecewise linear function."""

    def __init__(self, photo: Tensor, kernel: Tensor, dim: int) -> None:
        self.length, reach = photo.shape[dim], kernel.shape[dim]
        self.window = slice((reach - 1) // 2, (reach - 1) // 2 + self.length)
        places = torch.arange(self.length + reach - 1, dtype=photo.dtype, device=photo.device) - self.window.start
        self.on_photo = hats = self._hats(places[self.window])
        self.fitting = cholesky_solve(torch.linalg.cholesky_ex(hats.T @ hats).L, hats.T)
        self.averaging = (hats / hats.sum(0)).T
        # A blur moves linear shading by the offset of the kernel's centroid, which is undone here.
        centroid = (kernel.sum(-3 - dim) * offsets(kernel, dim)).sum(-1, keepdim=True)
        self.on_scene = self._hats(places + centroid)

    def _hats(self, places: Tensor) -> Tensor:
        """Return each knot's weight at these places, (..., places, knots). Past its ends the line goes on."""
        count = max(2, round(self.length / KNOT_SPACING) + 1)
        places = places[..., None] * ((count - 1) / (self.length - 1))
        below, knots = places.detach().floor().clamp(0, count - 2), torch.arange(count, device=places.device)
        return (knots == below) * (1 + below - places) + (knots == below + 1) * (places - below)


def _fading(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """Return 1 below the first end, 0 above the second, and a straight line between them."""
    return ((ends[1] - value) / (ends[1] - ends[0])).clamp(0, 1)
