"""These layers enforce constraints, or minimise under them."""

from torchsfp.nn.layers import Minimization, Projection

__all__ = ["Minimization", "Projection"]
