"""A certificate proves that a problem has no solution, or that an objective has no minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import Scalar, add_all, epsilon, inner, peak, per_sample, probe, safe_divide
from torchsfp.objectives.terms import Term
from torchsfp.problem import BoundProblem
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.tolerance import Tolerance, length

REFINEMENTS = 50
"""A promising certificate is refined for this many iterations. More prove more cases, at a cost in each check."""
LEAST_REACH = 1e6
"""With a leak, a proof must rule out solutions up to this many times as long as x."""
MOST_LEAK = 1e-9
"""It must also leak no more than this, in units in which the operator's rows and columns have norm 1."""


@dataclass
class Verdict:
    """A verdict is what multipliers say of each sample. The flags have shape (B,), and each implies the next."""

    multipliers: list[Tensor]
    """The multipliers are cleaned, and of unit length."""
    proved: Tensor
    likely: Tensor
    """These samples are infeasible, as surely as the precision can tell."""
    promising: Tensor


def judge(
    problem: BoundProblem,
    tolerance: Tolerance,
    x: Tensor,
    propose: Callable[[int], list[Tensor] | None],
    doubtful: Tensor,
    *,
    rounded: bool = False,
) -> Verdict:
    """Judge the multipliers that a method proposes, and let it refine those of promising samples.

    Multipliers that are `rounded` from a proof in float64 may leak by that rounding.
    """
    own = propose(0)
    verdict = _certify(problem, tolerance, x, own or _residual_multipliers(problem, x), rounded)
    again = verdict.promising & ~verdict.proved & doubtful
    if own is None or not again.any() or (better := propose(REFINEMENTS)) is None:
        return verdict
    refined = _certify(problem, tolerance, x, better, rounded)
    won = again & refined.proved
    pairs = zip(refined.multipliers, verdict.multipliers, strict=True)
    chosen = [torch.where(per_sample(won, new), new, old) for new, old in pairs]
    return Verdict(chosen, verdict.proved | won, verdict.likely | won, verdict.promising)


def descends(program: Program, tolerance: Tolerance, direction: Tensor, units: Scalar) -> tuple[Tensor, Tensor]:
    """Clean a direction, and tell whether no set is bounded along it while the objective falls without end.

    Times `units`, its entries are comparable.
    """
    assert program.q is not None
    blocks, slack = program.blocks, max(MOST_LEAK, 10 * epsilon(direction))
    ray = direction * ((direction * units).abs() > slack * peak(direction * units))
    ray = ray / peak(ray)
    slope = (inner(program.q, ray) + 100 * slack * inner(program.q.abs(), ray.abs())).flatten()
    if not may_be_any(proved := slope < 0):
        return ray, proved
    for k, (g, v) in enumerate(zip(blocks.sets, blocks.points(ray), strict=True)):
        rounding = slack * tolerance.terms_of(blocks, k)(ray)
        if isinstance(g, Term):
            slope = slope + g.growth(v, rounding)
        else:
            proved = proved & (g._excess(g.bounded_part(v).abs(), rounding) <= 1)
    return ray, proved & (slope < 0)


def _residual_multipliers(problem: BoundProblem, x: Tensor) -> list[Tensor]:
    """Return the weighted residuals, which at the best fit separate A(C) from Q."""
    images = zip(problem.weights, problem.Q, problem.images(x), strict=True)
    return [weight * (y - target.nearest(y)) for weight, target, y in images] + [
        torch.zeros_like(x) for _ in problem.C[1:]
    ]


def _certify(
    problem: BoundProblem, tolerance: Tolerance, x: Tensor, multipliers: list[Tensor], rounded: bool
) -> Verdict:
    sets = problem.Q + problem.C[1:]
    kept = [S.bounded_part(y) for S, y in zip(sets, multipliers, strict=True)]
    total = length(torch.stack([length(y) for y in kept], 1))
    kept = [y * per_sample(safe_divide(1.0, total), y) for y in kept]
    gap, leaked = problem.separation(kept)
    size, leak, count = length(x), length(leaked), len(problem.C)
    places = [*range(count, count + len(problem.Q)), *range(1, count)]
    images = problem.images(x) + [x] * len(problem.C[1:])
    # The gap is a sum over the entries, so its rounding error follows the terms of those that the multipliers weigh.
    magnitude = add_all(
        inner(y.abs(), tolerance.terms_of(problem, k)(x) + S.nearest(v).abs()).flatten()
        for y, k, S, v in zip(kept, places, sets, images, strict=True)
    )
    clear = (gap > 100 * epsilon(x) * magnitude) & (size.isfinite())
    likely = clear & (gap * epsilon(x) ** 0.5 >= leak * size) & ((size > 0) | (leak == 0))
    reach, most = (LEAST_REACH, MOST_LEAK)
    if rounded:
        reach, most = min(reach, epsilon(x) ** -0.5), max(most, 4 * epsilon(x))
    proved = clear & (gap >= reach * leak * size)
    if (proved & (leak > 0)).any():
        proved &= (leak == 0) | _within_rounding(problem, x, kept, leaked / most)
    return Verdict(kept, proved, proved | likely, clear & (gap >= leak * size))


def _within_rounding(problem: BoundProblem, x: Tensor, multipliers: list[Tensor], leaked: Tensor) -> Tensor:
    """Tell whether the leak is no larger than its terms, which the honest product with a tiny row or
    column would be.
    """
    count = len(problem.Q)
    probes = [_unit_entries(x, shift) for shift in range(3)]
    rows = [
        torch.stack(sizes).amax(0)
        for sizes in zip(*([y.abs() for y in problem.images(p)] for p in probes), strict=True)
    ]
    columns = torch.stack(
        [
            problem.pull(
                [_unit_entries(y, k) * safe_divide(1.0, r) for y, r in zip(multipliers, rows, strict=False)]
            ).abs()
            for k in range(3)
        ]
    ).amax(0)
    weight = add_all([length(r * y) for r, y in zip(rows, multipliers[:count], strict=True)])
    return (leaked.abs() <= per_sample(weight, x) * columns).flatten(1).all(1)


def _unit_entries(like: Tensor, shift: int) -> Tensor:
    """Return the k-th of a few fixed noise-like points, with entries of about 1."""
    return probe(like, shift) * like[0].numel() ** 0.5
