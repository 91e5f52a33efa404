"""This module projects onto the graph {(x, …, x, A₁x, A₂x, …)} of a problem's operators, with one block
for each set.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, add_all, scaled
from torchsfp.operators import Identity
from torchsfp.operators.conjugate_gradients import solve_implicitly
from torchsfp.operators.inverse import Term, invert
from torchsfp.parts import Part
from torchsfp.problem import BoundProblem
from torchsfp.runtime import readable

RIDGE = 1e-5
"""This stands in for the weight of C where there is none. It damps the steps and does not move the limit."""
CG_ITERATIONS, CG_RTOL = 30, 0.02
"""With no factorisation, a solve takes up to this many conjugate gradients, to this tolerance.

A rough one is cheaper, and the next iteration corrects it.
"""


class Graph(Part):
    """This projects onto the graph in the metric of `weights`, one for each set. A point packs the blocks as (B, N)."""

    def __init__(self, points: list[Tensor], weights: Sequence[Scalar], inverse: Part | None) -> None:
        super().__init__()
        self.shapes = [tuple(point.shape[1:]) for point in points]
        self.is_complex = [point.is_complex() for point in points]
        self.inverse = inverse
        for i, weight in enumerate(weights):
            self.hold(f"weight{i}", weight, rank=points[i].ndim - 1)

    @staticmethod
    def factorized(problem: BoundProblem, x: Tensor, weights: Sequence[Scalar], ridge: Scalar = RIDGE) -> "Graph":
        count = len(problem.C)
        terms: list[Term] = [(Identity(), sum(weights[:count]) if count else ridge)]
        terms += [(problem.operator_of(j), weight) for j, weight in enumerate(weights[count:])]
        return Graph(problem.points(x), weights, invert(terms, x))

    @property
    def weights(self) -> list[Scalar]:
        return [getattr(self, f"weight{i}") for i in range(len(self.shapes))]

    def pack(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([block.flatten(1) for block in blocks], 1)

    def unpack(self, packed: Tensor) -> list[Tensor]:
        pieces = packed.split([math.prod(shape) for shape in self.shapes], 1)
        blocks = [torch.unflatten(piece, 1, shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return [block if wanted else block.real for block, wanted in zip(blocks, self.is_complex, strict=True)]

    def weighted(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        return [scaled(weight, block) for weight, block in zip(self.weights, blocks, strict=True)]

    def pull(self, problem: BoundProblem, blocks: Sequence[Tensor]) -> Tensor:
        """Return Σ Aⱼ*Wⱼ bⱼ."""
        weighted, count = self.weighted(blocks), len(problem.C)
        return add_all([*weighted[:count], problem.pull(weighted[count:])])

    def correction(self, problem: BoundProblem, misfit: Tensor) -> Tensor:
        """Return the change of x whose blocks best match `misfit`.

        Solving for the change, not for x, makes the errors of an inexact inverse vanish as a run converges.
        """
        return self.solve(problem, self.pull(problem, self.unpack(misfit)))

    def solve(self, problem: BoundProblem, rhs: Tensor) -> Tensor:
        """Return (Σ Aⱼ*WⱼAⱼ)⁻¹ rhs, or where there is no factorisation, a rough estimate of it."""
        if self.inverse is not None:
            return self.inverse(rhs)

        def apply(v: Tensor) -> Tensor:
            product = self.pull(problem, problem.points(v))
            return product if problem.C else product + RIDGE * v

        return solve_implicitly(apply, rhs, CG_ITERATIONS, rtol=CG_RTOL, early_exit=readable(rhs))

    def separating(self, problem: BoundProblem, normal: Tensor, iterations: int) -> Tensor:
        """Refine an estimate of the shortest vector from the sets to the graph, which they do not meet.

        That vector is normal to the graph, and the sets are bounded along it. Splitting between those two cones gives
        it both properties exactly, long before a run on the problem itself would.
        """
        w, along = normal, torch.zeros_like(normal)
        for _ in range(iterations):
            bounded = self.pack([S.bounded_part(b) for S, b in zip(problem.sets, self.unpack(w), strict=True)])
            along = along + self.pack(problem.points(self.correction(problem, 2 * bounded - w - along)))
            w, normal = bounded - along, 2 * bounded - w - along
        return normal
