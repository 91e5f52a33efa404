"""These closed sets have batched, differentiable projections.

All but `Sparsity`, `Rank` and `DoseVolume` are convex.
"""

from torchsfp.sets.balls import Ball, GroupBall, L1Ball, Simplex
from torchsfp.sets.base import ConvexSet
from torchsfp.sets.boxes import Box, Point
from torchsfp.sets.cone import SecondOrderCone
from torchsfp.sets.custom import Custom, FixedPoints, LevelSet
from torchsfp.sets.dose import DoseVolume, EquivalentUniformDose
from torchsfp.sets.linear import AffineSubspace, HalfSpace, Hyperplane, Slab
from torchsfp.sets.nuclear import NuclearBall
from torchsfp.sets.product import Product
from torchsfp.sets.semidefinite import PositiveSemidefinite
from torchsfp.sets.sparsity import Rank, Sparsity

__all__ = [
    "AffineSubspace",
    "Ball",
    "Box",
    "ConvexSet",
    "Custom",
    "DoseVolume",
    "EquivalentUniformDose",
    "FixedPoints",
    "GroupBall",
    "HalfSpace",
    "Hyperplane",
    "L1Ball",
    "LevelSet",
    "NuclearBall",
    "Point",
    "PositiveSemidefinite",
    "Product",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "Slab",
    "Sparsity",
]
