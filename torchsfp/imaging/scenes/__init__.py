"""A measurement of an image, rewritten so that its operator is cheap to invert."""

from torch import Tensor

from torchsfp.imaging.scenes.base import Scene
from torchsfp.imaging.scenes.blocks import block_scene
from torchsfp.imaging.scenes.convolved import blurred_scene, fourier_scene, take_apart
from torchsfp.imaging.scenes.general import general_scene
from torchsfp.operators import Blockwise, Fourier, Mask, Operator

__all__ = ["Scene", "build_scene", "take_apart"]

LEAST_VARIANCE = 0.01
"""Of the mean. Larger weights would make the equations too ill-conditioned for a few conjugate gradients."""


def build_scene(
    y: Tensor, operator: Operator, noise: Tensor, variance: Tensor | None = None, *, from_adjoint: bool = False
) -> Scene:
    """For noise whose level is (B,), and whose `variance` over the level's square may differ between entries.

    `from_adjoint` is how models of format 1 meet any operator but blurs, masks and blocks: from the start A*y.
    """
    if (parts := take_apart(operator)) is not None:
        return blurred_scene(y, *parts, variance)
    if variance is not None:
        y, operator = _with_even_noise(y, operator, variance)
    if isinstance(operator, Blockwise) and not operator.customized:
        return block_scene(y, operator, noise)
    if isinstance(operator, Fourier) and not (operator.customized or from_adjoint):
        return fourier_scene(y, operator, noise)
    return general_scene(y, operator, None if from_adjoint else noise)


def _with_even_noise(y: Tensor, A: Operator, variance: Tensor) -> tuple[Tensor, Operator]:
    """Each equation divided by its noise."""
    weights = variance.clamp(min=LEAST_VARIANCE).rsqrt()
    if isinstance(A, Fourier) and not A.customized:
        mask = weights if A.sampling is None else A.sampling(weights.expand(y.shape))
        return weights * y, Fourier(mask, real_input=A.real_input)
    return weights * y, Mask(weights) @ A
