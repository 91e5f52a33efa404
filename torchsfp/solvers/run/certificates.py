"""A certificate proves that a problem has no solution, or that an objective has no minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import Scalar, add_all, epsilon, inner, length, peak, per_sample, probe, safe_divide
from torchsfp.objectives.terms import RootSquares, Term
from torchsfp.problem import BoundProblem
from torchsfp.rounding import DOUBLE
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.tolerance import Tolerance
from torchsfp.solvers.run.uncertainty import Uncertainty

REFINEMENTS = 50
"""A promising certificate is refined for this many iterations. More prove more cases, at a cost in each check."""
LEAST_REACH, ROUNDED_REACH = 1e6, 10.0
"""A proof that leaks must rule out solutions so many times as large as x; fewer, if rounded data explains the leak."""
SUM_ROUNDING = 10 * DOUBLE
"""This share of the terms is no leak, since float64's own sums err by as much."""
MOST_LEAK = 1e-9
"""It may leak this much, in units in which the operator's rows and columns have norm 1."""
LEAK_ROUNDINGS = 4
"""It may also leak so many rounding errors of the rows that it weighs. Those rows are then taken to be dependent."""
RAY_ROUNDINGS = 80
"""A ray may leave a constraint by so many rounding errors of its terms, which is float32's default tolerance."""
WEIGHTY = 1e-4
"""A row counts as weighed by a proof if its multiplier has this share of the largest."""
ROOT_ERROR = 1e-6
"""The root of a singular P is exact only to this share of its terms."""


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
    tolerance: Tolerance,
    uncertainty: Uncertainty,
    x: Tensor,
    propose: Callable[[int], list[Tensor] | None],
    doubtful: Tensor,
) -> Verdict:
    """Judge the multipliers that a method proposes, and let it refine those of promising samples."""
    own = propose(0)
    verdict = _certify(tolerance, uncertainty, x, own or _residual_multipliers(tolerance.problem, x))
    again = verdict.promising & ~verdict.proved & doubtful
    if own is None or not again.any() or (better := propose(REFINEMENTS)) is None:
        return verdict
    refined = _certify(tolerance, uncertainty, x, better)
    won = again & refined.proved
    pairs = zip(refined.multipliers, verdict.multipliers, strict=True)
    chosen = [torch.where(per_sample(won, new), new, old) for new, old in pairs]
    return Verdict(chosen, verdict.proved | won, verdict.likely | won, verdict.promising)


def descends(
    program: Program, tolerance: Tolerance, uncertainty: Uncertainty, direction: Tensor, units: Scalar
) -> tuple[Tensor, Tensor]:
    """Clean a direction, and tell whether no set is bounded along it while the objective falls without end.

    Times `units`, its entries are comparable.
    """
    assert program.q is not None
    blocks = program.blocks
    slack = max(MOST_LEAK, RAY_ROUNDINGS * uncertainty.matrices)
    ray = direction * ((direction * units).abs() > slack * peak(direction * units))
    ray = ray / peak(ray)
    slope = (inner(program.q, ray) + 100 * slack * inner(program.q.abs(), ray.abs())).flatten()
    if not may_be_any(proved := slope < 0):
        return ray, proved
    for k, (g, v) in enumerate(zip(blocks.sets, blocks.points(ray), strict=True)):
        share = max(slack, ROOT_ERROR) if isinstance(g, RootSquares) else slack
        rounding = share * tolerance.terms_of(blocks, k)(ray)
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


def _certify(tolerance: Tolerance, uncertainty: Uncertainty, x: Tensor, multipliers: list[Tensor]) -> Verdict:
    problem = tolerance.problem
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
        inner(y.abs(), tolerance.terms_of(problem, k)(x) + S._bound_sizes(S.nearest(v))).flatten()
        for y, k, S, v in zip(kept, places, sets, images, strict=True)
    )
    clear = (gap > max(100 * epsilon(x), uncertainty.margin(tolerance.rtol)) * magnitude) & size.isfinite()
    likely = clear & (gap * uncertainty.matrices**0.5 >= leak * size) & ((size > 0) | (leak == 0))
    reach = ROUNDED_REACH if uncertainty.rounded else LEAST_REACH
    lost = inner(leaked.abs(), x.abs()).flatten() - SUM_ROUNDING * magnitude
    proved = clear & (gap >= reach * lost)
    if (proved & (leak > 0)).any():
        allowed = _allowed_leak(problem, x, kept, uncertainty.matrices)
        proved &= (leaked.abs() <= allowed).flatten(1).all(1)
    return Verdict(kept, proved, proved | likely, clear & (gap >= leak * size))


def _allowed_leak(problem: BoundProblem, x: Tensor, multipliers: list[Tensor], rounding: float) -> Tensor:
    """Return the leak in each entry of x that rounding explains. The honest product with a tiny column is larger."""
    images, count = [problem.images(_unit_entries(x, shift)) for shift in range(3)], len(problem.Q)
    rows = [torch.stack(sizes).abs().amax(0) for sizes in zip(*images, strict=True)]
    rows += [torch.ones_like(x.real) for _ in problem.C[1:]]
    forces = [r * y.abs() for r, y in zip(rows, multipliers, strict=True)]
    weight = add_all([length(force) for force in forces])

    def column_sizes(least: Tensor) -> Tensor:
        factors = [safe_divide(1.0, r) * (f >= per_sample(least, f)) for r, f in zip(rows, forces, strict=True)]
        probes = [[_unit_entries(y, k) * f for y, f in zip(multipliers, factors, strict=True)] for k in range(3)]
        return torch.stack([add_all([problem.pull(v[:count]), *v[count:]]).abs() for v in probes]).amax(0)

    columns = MOST_LEAK * column_sizes(0 * weight)
    if LEAK_ROUNDINGS * rounding > MOST_LEAK:
        columns = columns + LEAK_ROUNDINGS * rounding * column_sizes(WEIGHTY * weight)
    return per_sample(weight, x) * (problem.C[0]._pooled(columns) if problem.C else columns)


def _unit_entries(like: Tensor, shift: int) -> Tensor:
    """Return the k-th of a few fixed noise-like points, with entries of about 1."""
    return probe(like, shift) * like[0].numel() ** 0.5
