"""Every job states the same program: minimise ½xᵀPx + qᵀx + Σ gⱼ(Kⱼx).

Each pair of a function gⱼ and an operator Kⱼ is a *block*. The first blocks are the problem's sets, with their
indicators as functions. The rest are the *terms* of the objective, among which P stands as a sum of squares.
"""

from collections import Counter
from copy import copy
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, add_all, as_tensor, inner, per_sample, select_samples
from torchsfp.objectives import L1, Linear, Objective, Quadratic, SquaredNorm
from torchsfp.objectives.root import square_root
from torchsfp.objectives.terms import Absolute, GeneralTerm, RootSquares, Squares, Term
from torchsfp.operators import Identity, Operator
from torchsfp.problem import BoundProblem

_IDENTITY = Identity()


@dataclass
class Program:
    """A program minimises ½·curvature·‖x‖² + qᵀx + the functions of the blocks. `solve` has none of the three."""

    problem: BoundProblem
    """These are the constraints."""
    blocks: BoundProblem
    """This is the same problem with the objective's terms as further sets Q."""
    q: Tensor | None = None
    curvature: float = 0.0
    """This is 1 in `project`, which must have a set C for it to join."""
    quadratics: tuple[tuple[Scalar, Operator], ...] = ()
    """These are factors and matrices P that are not among the terms yet."""
    tangent: bool = False
    """This is set if the program is the linear model that a backward pass solves."""
    owners: list[Tensor] = field(default_factory=list)
    """These are the user's matrices. A factorisation is kept for as long as the first of them exists."""

    @staticmethod
    def minimizing(problem: BoundProblem, objective: Objective, x: Tensor) -> "Program":
        """State the program for points like x. Its tensors are differentiable functions of the objective's."""
        quadratics = []
        terms: list[tuple[Operator, Term, int]] = []
        for factor, g in objective._summands(x):
            L = g.transform.bind(x)
            g.check_fits(v := L(x))
            weight = _weight(factor, v)
            if g.acts_as(Linear):
                quadratics += [(weight, g.P)] if isinstance(g, Quadratic) else []
            elif g.acts_as(L1):
                terms.append((L, Absolute(weight * g.value("weights", v)), v.ndim))
            else:
                terms.append((L, Squares(2 * weight) if g.acts_as(SquaredNorm) else GeneralTerm(g, weight), v.ndim))
        return Program(problem, _extended(problem, terms), Program.cost_of(objective, x), quadratics=tuple(quadratics))

    def factored(self, x: Tensor) -> "Program":
        """Return the same program with each P as terms, which pass no gradient to it."""
        terms: list[tuple[Operator, Term, int]] = []
        for weight, P in self.quadratics:
            diagonal, R = square_root(P).parts(x)
            terms += [] if diagonal is None else [(Identity(), Squares(weight * diagonal), 2)]
            terms += [] if R is None else [(R, RootSquares(weight), 2)]
        return replace(self, blocks=_extended(self.blocks, terms), quadratics=())

    @staticmethod
    def cost_of(objective: Objective, x: Tensor) -> Tensor | None:
        """Return the q of an objective, for points like x."""
        linear = [_weight(factor, x) * g.value("q", x) for factor, g in objective._summands(x) if g.acts_as(Linear)]
        return add_all([as_tensor(q, x).to(x.dtype).expand_as(x) for q in linear]) if linear else None

    @property
    def optimizes(self) -> bool:
        return self.q is not None or self.blocks is not self.problem

    @property
    def terms(self) -> list[tuple[int, Term]]:
        """List the objective's terms, each with its place among the blocks."""
        return [(k, g) for k, g in enumerate(self.blocks.sets) if isinstance(g, Term)]

    def value(self, x: Tensor) -> Tensor:
        """Return the objective without the curvature, (B,)."""
        values = [g.of(self.operator(k)(x)) for k, g in self.terms]
        return add_all([x.real.new_zeros(len(x)) if self.q is None else inner(self.q, x).flatten(), *values])

    def is_least(self, x: Tensor, value: Tensor) -> Tensor:
        """Tell whether no point at all has a lower objective than x, which has this `value`; (B,)."""
        if self.q is not None and self.curvature and not self.tangent:
            return (self.q == -x).flatten(1).all(1)
        least = value <= sum(g.least for _, g in self.terms)
        return least if self.q is None else least & (self.q == 0).flatten(1).all(1)

    def operator(self, k: int) -> Operator:
        """Return the operator of the k-th block."""
        return _IDENTITY if k < len(self.blocks.C) else self.blocks.operator_of(k - len(self.blocks.C))

    def pull(self, vectors: list[Tensor]) -> Tensor:
        """Return Σ Kⱼ* vⱼ over the blocks."""
        count = len(self.blocks.C)
        return add_all([*vectors[:count], self.blocks.pull(vectors[count:])])

    def certificate(self, multipliers: list[Tensor]) -> list[Tensor]:
        """From one tensor for each block, pick those for each Q and for each C after the first."""
        count = len(self.problem.C)
        return multipliers[count : len(self.problem.sets)] + multipliers[1:count]

    def counting(self, tally: Counter[str] | None) -> "Program":
        """Return the same program, with its products counted in this tally."""
        problem = copy(self.problem)
        blocks = problem if self.blocks is self.problem else copy(self.blocks)
        problem.tally = blocks.tally = tally
        return replace(self, problem=problem, blocks=blocks)

    def select(self, index: Tensor, batch: int) -> "Program":
        """Return the program of these samples, out of `batch`."""
        problem = self.problem.select(index)
        blocks = problem if self.blocks is self.problem else self.blocks.select(index)
        q, quadratics = select_samples((self.q, self.quadratics), index, batch, problem.ndims[0])
        return replace(self, problem=problem, blocks=blocks, q=q, quadratics=quadratics)


def _weight(factor: Scalar, v: Tensor) -> Scalar:
    return per_sample(factor, v) if isinstance(factor, Tensor) else factor


def _extended(problem: BoundProblem, terms: list[tuple[Operator, Term, int]]) -> BoundProblem:
    """Add blocks to a problem, each given as an operator, a function and the number of dimensions of its point."""
    if not terms:
        return problem
    own = range(len(problem.Q))
    return replace(
        problem,
        operators=[*map(problem.operator_of, own), *(L for L, _, _ in terms)],
        Q=[*problem.Q, *(g for _, g, _ in terms)],
        weights=[*problem.weights, *[1.0] * len(terms)],
        ndims=[
            problem.ndims[0],
            *(problem.ndims[1 + j % len(problem.operators)] for j in own),
            *(n for *_, n in terms),
        ],
    )


@dataclass
class Estimate:
    """An estimate has for each block a point yⱼ, and a multiplier λⱼ that is a subgradient of gⱼ there.

    x is optimal when each Kⱼx is yⱼ and Px + q + ΣKⱼ*λⱼ = 0. Stages hand this on to each other, and to the derivative.
    """

    points: list[Tensor]
    multipliers: list[Tensor]
    penalties: Tensor
    """The splitting last used these penalties, (B, blocks). They are 0 before it has run."""

    @staticmethod
    def at(points: list[Tensor], multipliers: list[Tensor] | None = None) -> "Estimate":
        zeros = points[0].real.new_zeros(len(points[0]), len(points))
        return Estimate(points, multipliers or [torch.zeros_like(y) for y in points], zeros)

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.points, *self.multipliers, self.penalties]

    def where(self, chosen: Tensor, other: "Estimate") -> "Estimate":
        """Return this estimate in the chosen samples, and the other in the rest."""
        return self.of(
            [torch.where(per_sample(chosen, a), a, b) for a, b in zip(self.tensors, other.tensors, strict=True)]
        )

    @staticmethod
    def of(tensors: list[Tensor]) -> "Estimate":
        count = len(tensors) // 2
        return Estimate(tensors[:count], tensors[count:-1], tensors[-1])

    def arguments(self, program: Program) -> tuple[list[Tensor], list[Tensor]]:
        """Return for each block the point y + λ/k, whose proximal map is y, and a k at which rounding hides neither
        part.
        """
        stiffness = []
        for g, y, multiplier in zip(program.blocks.sets, self.points, self.multipliers, strict=True):
            force, size = g._pooled(multiplier.abs()), g._pooled(y.abs())
            size = torch.maximum(size, 1e-3 * force) if program.curvature and not g.separable else size
            ratio = force / size.masked_fill(size == 0, 1.0)
            stiffness.append(torch.where(ratio > 1e-30, ratio.clamp(max=1e30), 1.0))
        return [y + m / k for y, m, k in zip(self.points, self.multipliers, stiffness, strict=True)], stiffness
