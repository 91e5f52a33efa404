"""This stage finds sparse solutions under a wide matrix, by least squares on a guessed support."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsfp.flags import may_be_any
from torchsfp.linalg import epsilon, norm, safe_divide, select_samples, total
from torchsfp.objectives.terms import Absolute
from torchsfp.operators import Identity
from torchsfp.operators.matrix import multiply
from torchsfp.problem.whitening import orthonormalize
from torchsfp.rounding import SINGLE
from torchsfp.runtime import has_float64, interpreting, readable
from torchsfp.sets import Ball, L1Ball, Point
from torchsfp.solvers.recovery.columns import LARGEST_GRAM_SIDE, Columns
from torchsfp.solvers.recovery.settings import SETTINGS
from torchsfp.solvers.recovery.target import center_and_radius
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Claim, Stage


def can_pursue(program: Program) -> bool:
    """Tell whether the matrix is wide and dense, and either C is an ℓ1 ball or the ℓ1 norm is minimised.

    Q must be a point, or when minimising a point or a ball.
    """
    problem, A, (first, *others) = program.problem, program.problem.operators[0].dense(), program.blocks.sets
    if A is None or len(others) != 1 or program.q is not None or not 8 <= A.shape[-2] < A.shape[-1]:
        return False
    if not program.optimizes:
        about_origin = isinstance(first, L1Ball) and first.at_origin and not first.customized and len(problem.C) == 1
        return about_origin and others[0].acts_as(Point) and problem.fixed_point is None and A.dtype == problem.dtype
    if not (isinstance(l1 := others[0], Absolute) and program.operator(1).acts_as(Identity)):
        return False
    plain = (weights := l1.weights(A)).ndim < 2 and bool(weights.all() if isinstance(l1.weight, Tensor) else l1.weight)
    return (
        plain
        and A.ndim == 2
        and not problem.dtype.is_complex
        and not A.is_complex()
        and (first.acts_as(Point) or first.acts_as(Ball))
    )


@dataclass
class _Guess:
    """A guess holds the pursuit's state. Each tensor has the batch first."""

    b: Tensor
    radius: Tensor
    pulled: Tensor
    """This is A*b."""
    x: Tensor
    correlation: Tensor
    """This is A*(b - Ax), and once x fits exactly, the dual's A*y."""
    level: Tensor
    """This is the λ at which A*(b - Ax) = λ·sign(x) on the support.

    Once x fits exactly, dual entries are held at it.
    """
    exact: Tensor
    y: Tensor
    """This is the dual point, up to a positive factor."""

    def scores(self, table: Columns) -> tuple[Tensor, Tensor]:
        """Return a score that is positive at the entries that belong in the next support, and each entry's sign."""
        pull = torch.addcmul(self.correlation, self.x, table.lengths.square())
        scores = pull.abs().sub_(self.level).mul_(safe_divide(1.0, table.lengths))
        if may_be_any(self.exact):
            scores = torch.where(self.exact, self.correlation.abs().sub_(self.level).add_(self.x != 0), scores)
        return scores, pull


def _homotopy(table: Columns, b: Tensor, pulled: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Find x and its level by the compiled homotopy, on the CPU."""
    from torchsfp._kernels.cpu.homotopy import follow

    (n, m), whole = table.columns.shape, len(b) > 2
    gram, x, levels = table.all_products() if whole else b.new_empty(n, n), b.new_zeros(len(b), n), b.new_zeros(len(b))
    given = table.columns.numpy(force=True), gram.numpy(), np.full(n, whole), int(SETTINGS.most_share * m)
    data = tuple(t.contiguous().numpy(force=True) for t in (b, pulled, radius[:, 0]))
    follow(len(x), whole * m * m * n / 10, *given, data, x.numpy(), levels.numpy())
    return x, levels[:, None]


def _gap(guess: _Guess, x: Tensor, y: Tensor, correlation: Tensor) -> Tensor:
    """Return the relative duality gap of x, or its values on a support, and a dual point y with this A*y."""
    bound, value = (y * guess.b).sum(1) - guess.radius[:, 0] * torch.linalg.vector_norm(y, dim=1), x.abs().sum(1)
    largest = torch.maximum(correlation.amax(1), -correlation.amin(1))
    return safe_divide(value - safe_divide(bound, largest), value, math.inf).abs()


def _claims(attempt: Attempt, *, warm: bool = False) -> Iterator[Claim]:
    """Run the primal–dual active-set method (Hintermüller, Ito and Kunisch 2002) on a growing support.

        S = the largest entries of x + A*(b - Ax) above λ,   x = (A_S*A_S)⁻¹(A_S*b - λ·signs)

    λ makes the misfit equal to the ball's radius, and is 0 until a support can fit that well: so far it is hard
    thresholding pursuit (Foucart 2011), which is all that `solve` needs. For the least ℓ1 norm, once x fits a point
    exactly, the rounds seek a y with A*y = sign(x) on S and |A*y| ≤ 1 off it. They may fail, so other stages follow.
    On the CPU, the first round for a ball is the homotopy, which seldom leaves them anything to do.
    """
    problem, start, rtol = attempt.problem, attempt.x, max(attempt.tolerance.rtol, 20 * epsilon(attempt.x))
    A, target, least = problem.operators[0].dense(), problem.Q[0], attempt.program.optimizes
    attempt.announce("an active-set method on the support" if least else "hard thresholding pursuit")
    assert A is not None
    weights = attempt.program.terms[0][1].weights(start) if least else None
    m, origin, transform = A.shape[-2], start.new_zeros(len(start), A.shape[-2]), None
    A, x = (A, start) if weights is None else (A / weights, start * weights)
    b, radius = center_and_radius(target, origin)
    if least and not isinstance(target, Ball):
        # Orthonormal rows make the columns less alike, and leave the equations as they are.
        A, transform = orthonormalize(A)
        b = multiply(b, transform)
    room = None if least else 0 * radius + problem.C[0].value("radius", radius)
    table, pulled, zeros = Columns(A, len(start), problem.tally), multiply(b, A.mH), 0 * radius
    small = (
        readable(A)
        and not interpreting()
        and A.numel() <= SETTINGS.largest_homotopy
        and A.shape[-1] <= LARGEST_GRAM_SIDE
    )
    follows = small and isinstance(target, Ball) and not warm
    x, level = _homotopy(table, b, pulled, radius) if follows else (x, zeros)
    misfit = b - multiply(x, A) if may_be_any(x) else b
    guess = _Guess(b, radius, pulled, x, pulled if misfit is b else table.pull(misfit), level, zeros > 0, misfit)
    limits = np.minimum(attempt.limits, SETTINGS.rounds if least else SETTINGS.fitting_rounds)
    rows, steps, optimal = np.arange(len(x)), 0 * limits, np.zeros(len(x), bool)
    found, duals, scores, wanted, dual = x.clone(), origin.clone(), guess.scores(table), np.array([m]), np.array([0])

    def output() -> Tensor:
        if room is None:
            return found / weights  # type: ignore[operator]
        return found * ((1 - 4 * epsilon(x)) * safe_divide(room, total(found.abs()), math.inf)).clamp(max=1)

    for n in range(1, limits.max() + 1):
        count = math.ceil(
            m * (min(SETTINGS.first_share + SETTINGS.growth * n + (follows or warm), SETTINGS.most_share))
        )
        width = max(min(count, wanted.max()), min(dual.max(), m), 1)
        if follows and n == 1:
            gap = _gap(guess, x, misfit, guess.correlation).masked_fill(
                norm(misfit)[:, 0] > (1 + rtol) * radius[:, 0], 1.0
            )
        else:
            guess, gap = _round(table, guess, scores, count, width, rtol, least)
        scores, steps[rows], hopeless = guess.scores(table), n, gap < 0
        if room is not None:
            # A fit far inside the ball or far outside it will not become a sparse point of its surface.
            hopeless = (safe_divide(room[send(rows, x)], total(guess.x.abs())).log2().abs()[:, 0] > 1) & (n > 1)
        if attempt.run.history is not None:
            found[send(rows, x)] = guess.x
            attempt.note_point(n, output(), rows)
        flags = ((gap <= rtol), (scores[0] > 0).sum(1), guess.exact[:, 0], hopeless)
        optimal[rows], wanted, exact, given_up = read(*(flag.long() for flag in flags))
        wanted, dual = (wanted * ~optimal[rows] * (exact == kind) for kind in (0, 1))
        if (leaving := optimal[rows] | (n >= limits[rows]) | (given_up > 0)).any():
            gone, left, places = (
                send(index, x) for index in (*map(np.flatnonzero, (leaving, ~leaving)), rows[leaving])
            )
            found[places], duals[places] = guess.x[gone], guess.y[gone]
            (guess, scores, table), rows = select_samples((guess, scores, table), left, len(rows), 2), rows[~leaving]
            if len(rows) == 0:
                break
    x = torch.where(send(optimal, x)[:, None], output(), start) if least else output()

    def estimate() -> Estimate:
        factor = safe_divide(1.0, (correlation := multiply(duals, A.T)).abs().amax(1, keepdim=True))
        y = -factor * (duals if transform is None else multiply(duals, transform.T))
        points = [target.nearest(problem.images(x)[0]), x]
        return Estimate.at(points, [y, factor * weights * correlation])  # type: ignore[operator]

    yield Claim(x, steps, optimal | (not least), estimate=estimate)
    if attempt.running.any():
        yield Claim(x if not least else start, steps, False, leaving=True)


def _float32_suffices(run: Run) -> bool:
    """Tell whether the run is in float32 and can leave it, and whether that resolves the misfit, which is the dual."""
    if epsilon(run.x) < SINGLE or run.restate is None or not has_float64(run.x):
        return False
    b, radius = center_and_radius(run.problem.Q[0], run.x.new_zeros(len(run.x), *run.problem.operators[0].size[:1]))  # type: ignore[index]
    return bool(((radius == 0) | (SINGLE * norm(b) <= run.rtol * radius)).all())


pursuit = Stage(_claims)
pursuit_in_float32 = Stage(_claims, _float32_suffices)
warm_pursuit = Stage(partial(_claims, warm=True))


def _round(
    table: Columns, guess: _Guess, scores: tuple[Tensor, Tensor], count: int, width: int, rtol: float, least: bool
) -> tuple[_Guess, Tensor]:
    """Return the next guess, and its relative duality gap.

    A support has up to `count` entries, and the dual holds `width`. Unless the `least` ℓ1 norm is sought, the gap is 0
    once the relative misfit is within `rtol`.
    """
    exact, (top, support) = guess.exact, scores[0].topk(int(width))
    used = (top > 0) & (exact | (torch.arange(top.shape[1], device=top.device) < count))
    if not least:
        fit = table.solve(support, (guess.pulled.gather(1, support) * used)[..., None], used)[..., 0]
        misfit, x = guess.b - table.combined(support, fit), torch.zeros_like(guess.x).scatter_(1, support, fit)
        gap = torch.where(norm(misfit) <= rtol * norm(guess.b), 0.0, math.inf)[:, 0]
        return replace(guess, x=x, correlation=table.pull(misfit)), gap
    x, signs = guess.x.gather(1, support), scores[1].gather(1, support).sign()
    pinned = guess.level * guess.correlation.gather(1, support).sign()
    signs = torch.where(exact, torch.where(x != 0, x.sign(), pinned), signs) * used
    # Solving for the change of x keeps the rounding error to the size of the misfit.
    pulled = table.pull(guess.b - table.combined(support, x * used)).gather(1, support) * used
    change, slope = table.solve(support, torch.stack([pulled, signs], 2), used).unbind(2)
    fit = x * used + change
    misfit, direction = guess.b - table.combined(support, torch.where(exact, x, fit)), table.combined(support, slope)
    size, length = (v.square().sum(1, keepdim=True) for v in (misfit, direction))
    level = safe_divide((guess.radius.square() - size).relu(), length).sqrt()
    x = torch.where(exact, x, fit - level * slope)
    # Data in float64 may have been rounded to float32 before. If the tolerance allows, its fit counts as exact.
    of_float32 = min(SETTINGS.exact_misfit * SINGLE, rtol / SETTINGS.exact_misfit)
    rounding = max(SETTINGS.exact_misfit * epsilon(x), of_float32)
    fits = ~exact & (level == 0) & (size.sqrt() <= guess.radius + rounding * norm(guess.b))
    # Entries of rounding size are not part of an exact solution's support.
    x = x * ~(fits & (x.abs() <= rounding * x.abs().amax(1, keepdim=True)))
    y = torch.where(exact | fits, direction, torch.addcmul(misfit, level, direction))
    correlation = table.pull(y)
    gap = torch.where((exact | fits | (level > 0))[:, 0], _gap(guess, x, y, correlation), math.inf)
    correlation.masked_fill_(fits, 0.0)
    if may_be_any(exact):  # A held entry stays so, at the next level, unless it would rather be smaller.
        held = exact & used & (x == 0)
        pressure = torch.where(slope * signs < 0, signs.sign(), 0.0)
        correlation.scatter_(1, support, torch.where(held, pressure, correlation.gather(1, support)))
    level = torch.where(
        exact,
        ((1 + guess.level) / 2).clamp(max=SETTINGS.most_pinned),
        torch.where(fits, 2 * SETTINGS.pinned - 1, level),
    )
    x = torch.zeros_like(guess.x).scatter_(1, support, x)
    return replace(guess, x=x, correlation=correlation, level=level, exact=exact | fits, y=y), gap
