"""A measurement of an image, rewritten so that its operator is cheap to invert."""

from torch import Tensor

from torchsfp.imaging.scenes.base import Scene
from torchsfp.imaging.scenes.blocks import block_scene
from torchsfp.imaging.scenes.convolved import blurred_scene, fourier_scene, take_apart
from torchsfp.imaging.scenes.general import general_scene
from torchsfp.operators import Blockwise, Fourier, Operator

__all__ = ["Scene", "build_scene", "take_apart"]


def build_scene(y: Tensor, operator: Operator, noise: Tensor, *, from_adjoint: bool = False) -> Scene:
    """`from_adjoint` is how models of format 1 meet any operator but blurs, masks and blocks: from the start A*y."""
    if (parts := take_apart(operator)) is not None:
        return blurred_scene(y, *parts)
    if isinstance(operator, Blockwise) and not operator.customized:
        return block_scene(y, operator, noise)
    if isinstance(operator, Fourier) and not (operator.customized or from_adjoint):
        return fourier_scene(y, operator, noise)
    return general_scene(y, operator, None if from_adjoint else noise)
