"""Proofs that a problem has no solution."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import add_all, epsilon, inner, per_sample, probe, safe_divide
from torchsfp.problem import BoundProblem
from torchsfp.solvers.stopping import Tolerance, length

REFINEMENTS = 50
LEAST_REACH = 1e6
"""With a leak, a proof must rule out solutions up to this many times as long as x."""
MOST_LEAK = 1e-9
"""It must also leak no more than this, in units in which the operator's rows and columns have norm 1."""


@dataclass
class Verdict:
    """What multipliers say of each sample. The flags have shape (B,), and each implies the next."""

    multipliers: list[Tensor]
    """Cleaned, and of unit length."""
    proved: Tensor
    likely: Tensor
    """Infeasible, as surely as the precision can tell."""
    promising: Tensor


def judge(
    problem: BoundProblem,
    tolerance: Tolerance,
    x: Tensor,
    propose: Callable[[int], list[Tensor] | None],
    doubtful: Tensor,
) -> Verdict:
    """Judge the multipliers that a method proposes, and let it refine those of promising samples."""
    own = propose(0)
    verdict = _certify(problem, tolerance, x, own or _residual_multipliers(problem, x))
    again = verdict.promising & ~verdict.proved & doubtful
    if own is None or not again.any():
        return verdict
    if (better := propose(REFINEMENTS)) is None:
        return verdict
    refined = _certify(problem, tolerance, x, better)
    won = again & refined.proved
    pairs = zip(refined.multipliers, verdict.multipliers, strict=True)
    chosen = [torch.where(per_sample(won, new), new, old) for new, old in pairs]
    return Verdict(chosen, verdict.proved | won, verdict.likely | won, verdict.promising)


def _residual_multipliers(problem: BoundProblem, x: Tensor) -> list[Tensor]:
    """At the best fit, the weighted residuals separate A(C) from Q."""
    images = zip(problem.weights, problem.Q, problem.images(x), strict=True)
    return [weight * (y - target.nearest(y)) for weight, target, y in images] + [
        torch.zeros_like(x) for _ in problem.C[1:]
    ]


def _certify(problem: BoundProblem, tolerance: Tolerance, x: Tensor, multipliers: list[Tensor]) -> Verdict:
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
    proved = clear & (gap >= LEAST_REACH * leak * size)
    if (proved & (leak > 0)).any():
        proved &= (leak == 0) | _within_rounding(problem, x, kept, leaked)
    return Verdict(kept, proved, proved | likely, clear & (gap >= leak * size))


def _within_rounding(problem: BoundProblem, x: Tensor, multipliers: list[Tensor], leaked: Tensor) -> Tensor:
    """Whether the leak is cancellation error, and not the honest product with a tiny row or column."""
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
    return (leaked.abs() <= MOST_LEAK * per_sample(weight, x) * columns).flatten(1).all(1)


def _unit_entries(like: Tensor, shift: int) -> Tensor:
    """The k-th of a few fixed noise-like points, with entries of about 1."""
    return probe(like, shift) * like[0].numel() ** 0.5
