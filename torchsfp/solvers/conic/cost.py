"""Whether Clarabel can take a program, and what that costs."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchsfp.objectives.terms import Absolute, Squares, Term
from torchsfp.operators import Identity
from torchsfp.runtime import on_accelerator
from torchsfp.sets import Ball, ConvexSet, PositiveSemidefinite, Product, SecondOrderCone
from torchsfp.sets.stack import Stack
from torchsfp.solvers.conic.settings import SETTINGS
from torchsfp.solvers.run.driver import Run, per_problem

CONES = SecondOrderCone, PositiveSemidefinite


def _pieces(S: ConvexSet, v: Tensor) -> Iterator[tuple[ConvexSet, Tensor]]:
    """Yield the sets that are no products, each with a batch of its pieces of the one point v."""
    if S.acts_as(Product):
        for factor, piece in S._each(v):  # type: ignore[operator]
            yield from _pieces(factor, piece)
    else:
        yield (S.templates[0], v[0]) if isinstance(S, Stack) else (S, v)


def _is_conic(S: ConvexSet) -> bool:
    if isinstance(S, Term):
        return isinstance(S, (Absolute, Squares))
    return S.polyhedral or any(map(S.acts_as, (Ball, *CONES)))


@per_problem
def clarabel_flops(run: Run) -> float:
    """Estimate the operations of one of Clarabel's steps on one sample, or infinity if it cannot take the program."""
    blocks, n = run.program.blocks, math.prod(run.x.shape[1:])
    if not len(run.x) or blocks.dtype.is_complex or not blocks.selectable() or not all(map(_may_be_conic, blocks.sets)):
        return math.inf
    given = all(A.explicit or A.acts_as(Identity) for A in blocks.operators)
    has_cones = any(isinstance(part, (*CONES, Stack)) for S in blocks.sets for part in S.parts())
    if not (given and run.x.ndim == 2) and not (has_cones and (given or n <= SETTINGS.largest_probed)):
        return math.inf
    points = run.program.counting(None).blocks.points(run.x)
    pieces = [pair for S, v in zip(blocks.sets, points, strict=True) for pair in _pieces(S, v[:1])]
    if not all(_is_conic(S) and not v.is_complex() for S, v in pieces):
        return math.inf
    flops = 0.0
    for j, v in enumerate(points[len(blocks.C) :]):
        A, m = blocks.operator_of(j), v[0].numel()
        count = m * n if A.dense() is not None else len(entries) if (entries := A.nonzeros()) is not None else m
        flops += count * min(m, n, count / min(m, n) * SETTINGS.fill)
    for S, v in pieces:
        if isinstance(S, PositiveSemidefinite):
            size = v.shape[1] if v.ndim == 2 else v.shape[-1] ** 2
            flops += v.numel() / size * (size / 2) ** 3
    return flops if flops <= SETTINGS.most_flops else math.inf


def _may_be_conic(S: ConvexSet) -> bool:
    return S.acts_as(Product) or _is_conic(S)


def iterations_before_clarabel(run: Run) -> int:
    """Return how many iterations of splitting on the whole batch take about as long as Clarabel on each sample."""
    each = SETTINGS.call_seconds + SETTINGS.steps * clarabel_flops(run) * SETTINGS.flop_seconds
    iteration = SETTINGS.iteration_seconds + run.x.numel() * SETTINGS.entry_seconds
    iteration /= SETTINGS.device_speed_up if on_accelerator(run.x) else 1
    curved = run.program.curvature or any(isinstance(g, Squares) for _, g in run.program.terms)
    worth = max(len(run.x) * each / iteration, SETTINGS.curved_trial if curved else 0)
    return int(max(min(worth, run.max_iterations / 2), SETTINGS.least_trial))
