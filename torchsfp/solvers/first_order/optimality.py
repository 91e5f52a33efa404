"""These tests decide when the splitting's points and multipliers show that x is optimal.

Each test is made in norm, and again with some slack for each entry by itself, so that a large one excuses no other.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import Scalar, add_all, as_tensor, epsilon, inner, length, per_sample, probe, safe_divide, total
from torchsfp.objectives.terms import Squares, Term
from torchsfp.solvers.first_order.metric import Metric
from torchsfp.solvers.first_order.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.program import Estimate


def is_nearest(
    attempt: Attempt,
    x: Tensor,
    v: list[Tensor],
    y: list[Tensor],
    stiffness: list[Tensor],
    metric: Metric,
    close: Tensor,
) -> Tensor:
    """Test optimality for `project`, whose errors are distances: the points y and v = Kx agree, and x - u + ΣK*λ
    vanishes.

    That sum is ΣK*k(y - v). An equation's multiplier is free, so its part, mostly magnified rounding, does not count.
    """
    program, tolerance = attempt.program, attempt.tolerance
    assert program.q is not None
    errors, far = [a - b for a, b in zip(v, y, strict=True)], length(program.q)
    inequalities = [
        1 - as_tensor(S.equalities(e), e).to(e.real.dtype) for S, e in zip(program.blocks.sets, errors, strict=True)
    ]
    weights = [
        W * (share + (1 - share) / SETTINGS.equality_weight)
        for W, share in zip(metric.weights, inequalities, strict=True)
    ]
    apart = length(torch.stack([length(W.sqrt() * e) for W, e in zip(weights, errors, strict=True)], 1))
    allowed = tolerance.scales.atol[:, 0] + tolerance.rtol * (length(x) + 0.01 * far) + 10 * epsilon(x) * far
    if not may_be_any(close := close & (apart <= allowed)):
        return close
    residual, scale = (
        length(program.pull([k * share * b for k, share, b in zip(stiffness, inequalities, blocks, strict=True)]))
        for blocks in (errors, v)
    )
    return _entries_agree(attempt, x, y, errors, close & (residual <= allowed + 4 * epsilon(x) * scale))


def _entries_agree(attempt: Attempt, x: Tensor, y: list[Tensor], errors: list[Tensor], close: Tensor) -> Tensor:
    blocks = attempt.program.blocks
    given = attempt.tolerance
    tolerance = replace(given, rtol=max(given.rtol, epsilon(x)), atol=None, known_scales=given.scales)
    for k, (g, point, error) in enumerate(zip(blocks.sets, y, errors, strict=True)):
        if may_be_any(close) and not attempt.program.tangent:
            bound = 0 * point if isinstance(g, Term) else point
            close = close & (tolerance.excess(blocks, k, x, bound, error, close) <= SETTINGS.entry_slack)
    return close


def is_least(attempt: Attempt, x: Tensor, estimate: Estimate, units: Scalar, feasible: Tensor) -> Tensor:
    """Test optimality for `minimize`: the duality gap is small, and each point y is where its multiplier holds Kx."""
    close, at_least, errors = has_small_gap(attempt, x, estimate, units, attempt.tolerance.rtol, feasible)
    if not may_be_any(close):
        return at_least
    for k, (S, m) in enumerate(zip(attempt.program.blocks.sets, estimate.multipliers, strict=True)):
        # The gap covers the other terms. And a set's point may lag behind where it has no multiplier.
        errors[k] = errors[k] * (isinstance(S, Squares) if isinstance(S, Term) else S._pooled(m.abs()) > 0)
    return at_least | _entries_agree(attempt, x, estimate.points, errors, close)


def has_small_gap(
    attempt: Attempt, x: Tensor, estimate: Estimate, units: Scalar, rtol: float, feasible: Tensor
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return where the multipliers show x to be least, where it is so without them, and each Kx - y.

    If q + ΣK*λ = 0, then qᵀx + Σ g(y) + ⟨λ, Kx - y⟩ bounds the minimum from below. So that sum, the dual residual, must
    be small against its terms, and the bound must be near the objective.
    """
    program, tolerance, y, multipliers = attempt.program, attempt.tolerance, estimate.points, estimate.multipliers
    blocks, rtol = program.blocks, max(rtol, 20 * epsilon(x))
    q = torch.zeros_like(x) if program.q is None else program.q
    v, reach = blocks.points(x), tolerance.reach(x)
    errors = [a - b for a, b in zip(v, y, strict=True)]
    gaps = [inner(m, e).flatten() for m, e in zip(multipliers, errors, strict=True)]
    balanced, least = length(x * units), length(probe(x) * units) * tolerance.scales.least_length
    size = inner(q, x).flatten().abs() + length(q / units) * (SETTINGS.floor * balanced + least)
    share = max(SETTINGS.floor * rtol, 20 * epsilon(x))
    noise = probe(x) / units * per_sample(torch.maximum(balanced, least), x)
    typical, floor, at_least = blocks.points(noise), 0 * size, feasible & (length(q) == 0)
    for k, g in program.terms:
        value = g.of(v[k])
        gaps[k] = value - g.of(y[k]) - gaps[k]
        size = size + torch.maximum(value.abs(), inner(multipliers[k], v[k]).flatten().abs())
        nothing = (g.of(share * typical[k]) - g.of(0 * v[k])).abs().nan_to_num(0.0, 0.0)
        floor, at_least = floor + nothing, at_least & (value - g.least <= nothing)
        if may_be_any(at_least):  # No multipliers are needed where each entry is at its least.
            small = 4 * share * (tolerance.terms_of(blocks, k).typical(x, reach))
            at_least = at_least & ((v[k].abs() <= small) | (g.slopes(typical[k]) == 0)).flatten(1).all(1)
    close = feasible & (add_all([gap.abs() for gap in gaps]) <= rtol * size + floor)
    if not may_be_any(close):
        return close, at_least, errors
    pulled = [program.operator(k).adjoint(m) for k, m in enumerate(multipliers)]
    pulled = [q, *(p if x.is_complex() else p.real for p in pulled)]
    residual, scale = add_all(pulled), torch.stack([length(p) for p in pulled]).amax(0)
    # What each entry of x costs by itself, which says how large a force on it may be taken for none.
    own, steep = q.abs(), 0 * q.real
    for k, g in program.terms:
        slopes = g.slopes(SETTINGS.floor * typical[k] if isinstance(g, Squares) else typical[k]).expand(v[k].shape)
        slopes = tolerance.terms_of(blocks, k).pulled(slopes.to(v[k].dtype))
        own, steep = own + slopes, steep if isinstance(g, Squares) else steep + slopes
    scale = scale + SETTINGS.floor * _harmonic_mean(steep).flatten() * x[0].numel() ** 0.5
    close = close & (length(residual) <= SETTINGS.dual_slack * rtol * scale)
    if may_be_any(close):
        own = torch.where(own > 0, own, units * _harmonic_mean(own / units))
        terms = add_all([own, *(tolerance.terms_of(blocks, k).pulled(m) for k, m in enumerate(multipliers))])
        close = close & (residual.abs() <= SETTINGS.entry_slack * rtol * terms).flatten(1).all(1)
    return close, at_least, errors


def is_stationary(
    attempt: Attempt, v: list[Tensor], estimate: Estimate, stiffness: list[Tensor], metric: Metric
) -> Tensor:
    """Test optimality for the linear model of `minimize`, which has no value: both residuals must be small in the
    metric.
    """
    program, rtol = attempt.program, max(attempt.tolerance.rtol, 20 * epsilon(attempt.x))
    assert program.q is not None

    def energy(vectors: list[Tensor], power: int = 1) -> Tensor:
        return add_all([inner(a, k**power * a).flatten() for a, k in zip(vectors, stiffness, strict=True)])

    unbalanced, force = (
        inner(f, metric.inverse(program.blocks, f, metric.scale(estimate.penalties, f))).flatten()
        for f in (program.q + program.pull(estimate.multipliers), program.q)
    )
    apart = energy([a - b for a, b in zip(v, estimate.points, strict=True)])
    balanced = unbalanced <= rtol**2 * (force + energy(estimate.multipliers, -1))
    return balanced & (apart <= rtol**2 * (force + energy(v)))


def _harmonic_mean(values: Tensor) -> Tensor:
    """Return the harmonic mean of each sample's positive entries. Large ones hardly move it."""
    return safe_divide(total((values > 0).to(values.dtype)), total(safe_divide(1.0, values)))
