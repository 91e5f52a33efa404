"""Closed convex sets with batched, differentiable projections."""

from torchsfp.sets.balls import Ball, GroupBall, L1Ball, Simplex
from torchsfp.sets.base import ConvexSet
from torchsfp.sets.boxes import Box, Point
from torchsfp.sets.cone import SecondOrderCone
from torchsfp.sets.custom import Custom, LevelSet
from torchsfp.sets.dose import DoseVolume, EquivalentUniformDose
from torchsfp.sets.linear import AffineSubspace, HalfSpace, Hyperplane, Slab
from torchsfp.sets.nuclear import NuclearBall
from torchsfp.sets.product import Product
from torchsfp.sets.semidefinite import PositiveSemidefinite

__all__ = [
    "AffineSubspace",
    "Ball",
    "Box",
    "ConvexSet",
    "Custom",
    "DoseVolume",
    "EquivalentUniformDose",
    "GroupBall",
    "HalfSpace",
    "Hyperplane",
    "L1Ball",
    "LevelSet",
    "NuclearBall",
    "Point",
    "PositiveSemidefinite",
    "Product",
    "SecondOrderCone",
    "Simplex",
    "Slab",
]
