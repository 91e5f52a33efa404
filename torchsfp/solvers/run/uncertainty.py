"""What the rounding of a problem's data leaves open."""

from dataclasses import dataclass

import torch

from torchsfp.linalg import real_dtype
from torchsfp.parts import known
from torchsfp.problem import BoundProblem
from torchsfp.rounding import DOUBLE, SINGLE, rounding_of

FEWEST_ROUNDINGS, MOST_ROUNDINGS = 2, 20
"""Totals that differ by the fewest of these rounding errors agree. So do those within the most, if rtol allows."""


@dataclass(frozen=True)
class Uncertainty:
    """Each entry of the data is uncertain by its own rounding error, a share of itself."""

    matrices: float
    """The share in the matrices. Rows that are dependent within it are taken to be dependent."""
    data: float
    """The share in the matrices or the bounds, whichever is larger."""

    @staticmethod
    def of(problem: BoundProblem, dtype: torch.dtype) -> "Uncertainty":
        """Return that of a problem which the user gave in this dtype."""
        if real_dtype(dtype) == torch.float32:
            return Uncertainty(SINGLE, SINGLE)
        held = [(name, tensor) for S in problem.sets for part in S.parts() for name, tensor, _ in part.held()]
        normals = [tensor for name, tensor in held if name == "normal"]
        matrices = rounding_of([*known(t for A in problem.operators for t in (A.dense(), A.nonzeros())), *normals])
        return Uncertainty(matrices, max(matrices, rounding_of(tensor for _, tensor in held)))

    @property
    def rounded(self) -> bool:
        """Whether the matrices are coarser than the arithmetic of float64."""
        return self.matrices > DOUBLE

    def margin(self, rtol: float) -> float:
        """Return the share of their terms by which constraints must contradict each other, to have no solution."""
        return min(max(rtol / 4, FEWEST_ROUNDINGS * self.data), MOST_ROUNDINGS * self.data)
