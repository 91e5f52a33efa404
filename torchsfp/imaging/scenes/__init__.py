"""A scene is a measurement of an image, rewritten so that its operator is cheap to invert."""

from torch import Tensor

from torchsfp.imaging.planes import Planes
from torchsfp.imaging.scenes.base import Scene
from torchsfp.imaging.scenes.blocks import block_scene
from torchsfp.imaging.scenes.convolved import blurred_scene, fourier_scene, take_apart
from torchsfp.imaging.scenes.general import general_scene
from torchsfp.imaging.scenes.k_space import k_space_scene
from torchsfp.operators import Blockwise, Compose, Fourier, Mask, Operator
from torchsfp.operators.base import factors_of

__all__ = ["Scene", "build_scene", "take_apart"]

LEAST_VARIANCE = 0.01
"""No variance counts as less than this share of the mean.

Larger weights would make the equations too ill-conditioned for a few conjugate gradients.
"""


def build_scene(
    y: Tensor, operator: Operator, noise: Tensor, variance: Tensor | None = None, *, from_adjoint: bool = False
) -> Scene:
    """Build the scene for noise of this level (B,), whose `variance` over the level's square may differ between
    entries.

    `from_adjoint` is how models of format 1 meet any operator but blurs, masks and blocks: from the start A*y.
    """
    if (parts := take_apart(operator)) is not None:
        return blurred_scene(y, *parts, variance)
    if variance is not None:
        y, operator = _with_even_noise(y, operator, variance)
    first, *rest = factors_of(operator)
    if rest and isinstance(rest[-1], Planes) and isinstance(first, Fourier) and not first.customized:
        return k_space_scene(y, first, rest[:-1], rest[-1], noise)
    if isinstance(operator, Blockwise) and not operator.customized:
        return block_scene(y, operator, noise)
    if isinstance(operator, Fourier) and operator.dims == y.ndim - 2 and not (operator.customized or from_adjoint):
        return fourier_scene(y, operator, noise)
    return general_scene(y, operator, None if from_adjoint else noise)


def _with_even_noise(y: Tensor, A: Operator, variance: Tensor) -> tuple[Tensor, Operator]:
    """Divide each equation by its noise."""
    weights = variance.clamp(min=LEAST_VARIANCE).rsqrt()
    first, *rest = factors_of(A)
    if isinstance(first, Fourier) and not first.customized:
        mask = weights if first.sampling is None else first.sampling(weights.expand(y.shape))
        weighted = Fourier(mask, real_input=first.real_input, dims=first.dims)
        return weights * y, Compose(weighted, *rest) if rest else weighted
    return weights * y, Compose(Mask(weights), A)
