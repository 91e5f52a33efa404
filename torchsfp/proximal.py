"""This module defines the proximal map, of which a set's projection is a case."""

from torch import Tensor

from torchsfp.linalg import Scalar
from torchsfp.parts import Part


class Proximal(Part):
    """This is a convex function g that a splitting method can use."""

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        """Return the minimiser of g(z) + ½·stiffness·‖z - v‖². The stiffness is positive, and broadcasts against v."""
        raise NotImplementedError
