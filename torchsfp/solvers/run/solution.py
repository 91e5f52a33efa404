"""This module defines what a solve returns."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

from torch import Tensor


class Status(IntEnum):
    """A status says how a sample's solve ended."""

    SOLVED = 0
    """Every constraint holds within the tolerance."""
    INFEASIBLE = 1
    """There is no solution, and a certificate proves it."""
    STALLED = 2
    """x has settled without being feasible, and there is no proof."""
    MAX_ITERATIONS = 3
    """The iterations ran out."""
    NOT_FINITE = 4
    """NaN or infinity appeared in this sample."""
    UNBOUNDED = 5
    """The objective falls without end among the solutions, and a ray proves it."""

    @property
    def message(self) -> str:
        """Return what the status means, and what to try."""
        return (
            "every constraint holds within the tolerance",
            "there is no solution, as the certificate proves: loosen a constraint",
            "x has settled without being feasible: for noisy data use a Ball as Q, or try a larger rtol",
            "the iterations ran out: raise max_iterations or rtol, or go on from this x",
            "NaN or infinity appeared: check the sample's data, and that the step is not too long",
            "the objective has no minimum, as the ray proves: bound x, or add a quadratic term",
        )[self]


@dataclass(frozen=True, repr=False)
class Solution:
    """A solution is the result of `solve`, `project` or `minimize`.

    If the problem has no batch dimension, no field has one.
    """

    x: Tensor
    """These are the points, of shape (B, ...).

    Where there is no solution, the default method of `solve` gives the best fit.
    """
    status: Tensor
    """Each sample has a value of `Status` here, in a tensor of shape (B,)."""
    iterations: Tensor
    """Each sample took this many iterations, of shape (B,)."""
    residual: Tensor
    """This is the largest distance of x, or of Aⱼx, to its set, of shape (B,)."""
    method: str
    """This names the methods that ran, in order."""
    products: int = 0
    """This counts how often the batch was multiplied by an operator or its adjoint, outside norms and factorisations.
    """
    history: Tensor | None = None
    """With `history=True`, this has the residual at the start and after each iteration, of shape (iterations + 1, B).

    A finished sample keeps its last value.
    """
    certificate: Tensor | tuple[Tensor, ...] | None = None
    """If a sample is `INFEASIBLE`, this is the y with σ_Q(y) + σ_C(-A*y) < 0 that `Problem.separation` checks.

    It is 0 in other samples. With many sets, it is a tuple of one tensor for each Q and for each C after the first.
    """
    objective: Tensor | None = None
    """From `minimize`, this is the objective at x, of shape (B,)."""
    multipliers: tuple[Tensor, ...] | None = None
    """`project` and `minimize` give one multiplier for each Q, shaped like Aⱼx, which says how fast the objective would
    fall if Q moved that way.

    An entry is positive where an upper bound holds x back. They have no graph.
    """
    ray: Tensor | None = None
    """If a sample is `UNBOUNDED`, this is a direction from x along which all points are solutions and the objective
    falls without end.

    It is 0 in other samples. Unless a sample is `INFEASIBLE`, it is the `certificate` too.
    """
    projections: int = 0
    """This counts how often the batch was projected onto a set, or passed through a map in the place of a projection.

    Stages that factorise a polyhedron or fit a support make none.
    """
    _warm: Any = None
    """A later run can start from this, as well as from x."""

    @property
    def solved(self) -> Tensor:
        """Tell whether each sample's status is `SOLVED`, of shape (B,)."""
        return self.status == Status.SOLVED

    def reshaped(self, dims: int, batch: tuple[int, ...]) -> "Solution":
        """Give the first `dims` dimensions of each sample's fields the shape `batch`."""

        def shaped(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(shaped, value))
            return None if value is None else value.reshape((*batch, *value.shape[dims:]))

        names = ("x", "status", "iterations", "residual", "certificate", "multipliers")
        return replace(self, **{name: shaped(getattr(self, name)) for name in names})

    def summary(self) -> str:
        """Return a line for each status that occurs, with its count and its advice."""
        codes = self.status.flatten().tolist()
        return "\n".join(f"{codes.count(s)} of {len(codes)} {s.name}: {s.message}" for s in Status if s in codes)

    def __repr__(self) -> str:
        if self.status.numel() == 0:
            return f"Solution(no samples; x of shape {tuple(self.x.shape)})"
        counts = ", ".join(line.partition(":")[0] for line in self.summary().splitlines())
        return (
            f"Solution({counts}; x of shape {tuple(self.x.shape)}, iterations ≤ {int(self.iterations.max())}, "
            f"residual ≤ {float(self.residual.max()):.3g}, method={self.method!r})"
        )
