"""These are convex functions for `minimize`.

They add, and scale by a positive number. Calling one gives its value, (B,).
"""

from torchsfp.objectives.base import Objective
from torchsfp.objectives.custom import Custom
from torchsfp.objectives.norms import L1, NuclearNorm, SquaredNorm, TotalVariation
from torchsfp.objectives.quadratic import Linear, Quadratic

__all__ = ["L1", "Custom", "Linear", "NuclearNorm", "Objective", "Quadratic", "SquaredNorm", "TotalVariation"]
