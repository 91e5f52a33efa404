"""This scene takes any operator, and inverts it by conjugate gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.scenes.base import Scene, photo_spectrum, start_damping
from torchsfp.linalg import as_tensor, inner, per_sample, safe_divide, squared_norm
from torchsfp.operators import Compose, Gradient, Mask, Operator
from torchsfp.operators.blur import convolve
from torchsfp.operators.conjugate_gradients import conjugate_gradients, solve_implicitly

ITERATIONS, START_ITERATIONS = 15, 40
"""A data step and the start take these many conjugate gradients.

More suit an ill-conditioned operator, and are slower.
"""
REACH = 4.0
"""The start assumes that pixels correlate over this distance, which is shorter than in a photo, so that its iterations
suffice.
"""


@dataclass(kw_only=True)
class _General(Scene):
    def correction(self, x: Tensor, damping: Tensor, unevenness: Tensor | None = None) -> Tensor:
        A, weight = self.operator, per_sample(damping, self.data)
        return A.adjoint(conjugate_gradients(lambda v: A(A.adjoint(v)) + weight * v, A(x) - self.data, ITERATIONS))


def general_scene(y: Tensor, operator: Operator, noise: Tensor | None) -> Scene:
    """Build the scene. Without `noise`, the start is A*y."""
    back = operator.adjoint(y)
    check_real_images(back)
    bound = operator.bind(back)
    gain = per_sample(as_tensor(bound.norm_bound(back), back).detach(), back)
    gain = gain.masked_fill(gain == 0, 1.0)
    shrink = Mask(per_sample(1 / gain, y))
    scene = _General(
        operator=Compose(shrink, bound),
        data=shrink(y),
        start=back / gain**2,
        gain=gain,
        density=back.new_ones(1) * min(1.0, y[0].numel() / back[0].numel()),
    )
    if noise is not None:
        scene.start = _smoothest(scene, noise / gain.flatten())
    return scene


def check_real_images(back: Tensor) -> None:
    if back.ndim not in (4, 5):
        raise ValueError(
            "the operator must act on images (B, C, H, W) or volumes (B, C, D, H, W), but its adjoint gave "
            f"{tuple(back.shape)}"
        )
    if back.is_complex():
        raise ValueError("y is real, but the operator's measurements are complex: pass those, as in A(image)")


def _smoothest(scene: Scene, noise: Tensor) -> Tensor:
    """Return ΣA*(AΣA* + noise²)⁻¹y about the best flat image, for the covariance Σ of a photo."""
    A, y = scene.operator, scene.data
    flat = A(torch.ones_like(scene.start))
    seen = squared_norm(flat)
    # An operator that is blind to brightness leaves it in the middle of the range.
    brightness = safe_divide(inner(flat, y), seen.masked_fill(seen < 1e-6 * y[0].numel(), 0.0), 0.5)
    spectrum = photo_spectrum(Gradient(dims=scene.start.ndim - 2).envelope(scene.start), REACH)
    variance = per_sample(noise.square() + 1e-7, y)
    weights = solve_implicitly(
        lambda v: A(convolve(A.adjoint(v), spectrum)) + variance * v, y - brightness * flat, START_ITERATIONS
    )
    x = per_sample(brightness, scene.start) + convolve(A.adjoint(weights), spectrum)
    # Under an ill-conditioned operator those iterations leave the fine detail out.
    return x - scene.correction(x, 30 * start_damping(noise, x))
