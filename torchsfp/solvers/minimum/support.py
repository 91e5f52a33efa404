"""The least ℓ1 norm under a wide matrix, by least squares on a guessed support, checked by the dual."""

import math
from dataclasses import dataclass, fields
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import as_tensor, epsilon, safe_divide
from torchsfp.objectives import L1, Objective
from torchsfp.operators import Identity
from torchsfp.operators.matrix import multiply
from torchsfp.problem import BoundProblem
from torchsfp.problem.whitening import orthonormalize
from torchsfp.runtime import possibly
from torchsfp.sets import Ball, Point
from torchsfp.solvers.columns import Columns
from torchsfp.solvers.driver import Attempt, read, send
from torchsfp.solvers.polyhedra.stage import examine

ROUNDS = 20
FIRST_SHARE, GROWTH, MOST_SHARE = 0.1, 0.03, 0.9
"""In round n the support has at most (FIRST_SHARE + GROWTH·n)·m entries, for m equations."""
PINNED = 0.85
"""Off the support, a dual entry that is larger than this is held at it. Each round takes it half way to 1."""
MOST_PINNED = 0.995


def has_support(problem: BoundProblem, objective: Objective) -> bool:
    """Whether this is basis pursuit: a plain or weighted ℓ1 norm, a wide real matrix, and a point or a ball."""
    A, target = problem.operators[0].dense(), problem.Q[0]
    if A is None or len(problem.sets) != 1 or not (target.acts_as(Point) or target.acts_as(Ball)):
        return False
    if not (objective.acts_as(L1) and objective.transform.acts_as(Identity)):
        return False
    weights = objective.weights
    plain = not isinstance(weights, Tensor) or (weights.ndim < 2 and not possibly(weights == 0))
    return plain and A.ndim == 2 and not (problem.dtype.is_complex or A.is_complex()) and 8 <= A.shape[0] < A.shape[1]


@dataclass
class _Guess:
    """Each has the batch first."""

    b: Tensor
    radius: Tensor
    pulled: Tensor
    """A*b."""
    x: Tensor
    correlation: Tensor
    """A*(b - Ax); once x fits exactly, the dual's A*y."""
    level: Tensor
    """The λ at which A*(b - Ax) = λ·sign(x) on the support; once x fits exactly, where dual entries are held."""
    exact: Tensor

    def scores(self, table: Columns) -> tuple[Tensor, Tensor]:
        """Positive at the entries that belong in the next support; and each entry's sign."""
        pull = torch.addcmul(self.correlation, self.x, table.lengths.square())
        scores = pull.abs().sub_(self.level).mul_(safe_divide(1.0, table.lengths))
        if possibly(self.exact):
            scores = torch.where(self.exact, self.correlation.abs().sub_(self.level).add_(self.x != 0), scores)
        return scores, pull

    def select(self, index: Tensor) -> "_Guess":
        return _Guess(*(getattr(self, field.name)[index] for field in fields(self)))


def on_support(objective: Objective, attempt: Attempt) -> None:
    """The primal–dual active-set method (Hintermüller, Ito and Kunisch 2002) on a growing support.

        S = the largest entries of x + A*(b - Ax) above λ,   x = (A_S*A_S)⁻¹(A_S*b - λ·signs)

    λ makes the misfit equal to the ball's radius, and is 0 until a support can fit that well: so far it is hard
    thresholding pursuit. Once x fits a point exactly, the rounds seek a y with A*y = sign(x) on S and |A*y| ≤ 1 off it.
    """
    attempt.run.names.append("an active-set method on the support")
    problem, start, rtol = attempt.problem, attempt.x, max(attempt.tolerance.rtol, 20 * epsilon(attempt.x))
    weights, target = as_tensor(objective.value("weights", start), start), problem.Q[0]
    A = cast(Tensor, problem.operators[0].dense()) / weights
    origin = start.new_zeros(len(start), len(A))
    if isinstance(target, Ball):
        b, radius = origin + target.value("center", origin), origin[:, :1] + target.value("radius", origin)
    else:  # Orthonormal rows make the columns less alike, and leave the equations as they are.
        A, transform = orthonormalize(A)
        b, radius = multiply(target.nearest(origin), transform), origin[:, :1]
    table, x, zeros = Columns(A, len(start)), start * weights, 0 * radius
    guess = _Guess(b, radius, multiply(b, A.T), x, multiply(b - multiply(x, A), A.T), zeros, zeros > 0)
    limits = np.minimum(attempt.run.max_iterations - attempt.spent, ROUNDS)
    rows, steps, optimal, found = np.arange(len(x)), 0 * limits, np.zeros(len(x), bool), start.clone()
    warm, scores, wanted = attempt.spent.any(), guess.scores(table), np.array([len(A)])
    dual = 0 * wanted
    for n in range(1, limits.max() + 1):
        share = MOST_SHARE if warm else min(FIRST_SHARE + GROWTH * n, MOST_SHARE)
        count = math.ceil(share * len(A))
        guess, gap = _round(A, table, guess, scores, count, max(min(count, wanted.max()), min(dual.max(), len(A)), 1))
        scores = guess.scores(table)
        steps[rows] = n
        if attempt.run.history is not None:
            found[send(rows, x)] = guess.x / weights
            attempt.note(n, attempt.tolerance.measure(problem, found).residual, np.isin(np.arange(len(x)), rows))
        optimal[rows], wanted, exact = read((gap <= rtol).long(), (scores[0] > 0).sum(1), guess.exact[:, 0].long())
        wanted, dual = (wanted * ~optimal[rows] * (exact == kind) for kind in (0, 1))
        if (leaving := optimal[rows] | (n >= limits[rows])).any():
            gone, left = (send(np.flatnonzero(flags), x) for flags in (leaving, ~leaving))
            found[send(rows[leaving], x)] = guess.x[gone] / weights
            rows, guess, scores = rows[~leaving], guess.select(left), (scores[0][left], scores[1][left])
            if len(rows) == 0:
                break
    findings = examine(attempt, torch.where(send(optimal, x)[:, None], found, start))
    findings.solved = findings.solved & optimal
    attempt.finish(attempt.running, steps, findings)


def _round(
    A: Tensor, table: Columns, guess: _Guess, scores: tuple[Tensor, Tensor], count: int, width: int
) -> tuple[_Guess, Tensor]:
    """The next guess, and its relative duality gap. A support has up to `count` entries, and the dual holds `width`."""
    exact, (top, support) = guess.exact, scores[0].topk(int(width), sorted=bool(width > count))
    used = (top > 0) & (exact | (torch.arange(top.shape[1], device=top.device) < count))
    x = guess.x.gather(1, support)
    signs = (
        torch.where(
            exact,
            torch.where(x != 0, x.sign(), guess.level * guess.correlation.gather(1, support).sign()),
            scores[1].gather(1, support).sign(),
        )
        * used
    )
    pulled = guess.pulled.gather(1, support) * used
    fit, slope = table.solve(support, torch.stack([pulled, signs], 2), used).unbind(2)
    misfit, direction = guess.b - table.combined(support, torch.where(exact, x, fit)), table.combined(support, slope)
    size, length = (v.square().sum(1, keepdim=True) for v in (misfit, direction))
    level = safe_divide((guess.radius.square() - size).relu(), length).sqrt()
    x = torch.where(exact, x, fit - level * slope)
    fits = (
        ~exact
        & (level == 0)
        & (size.sqrt() <= guess.radius + 30 * epsilon(x) * torch.linalg.vector_norm(guess.b, dim=1, keepdim=True))
    )
    # Entries of rounding size are not part of an exact solution's support.
    x = x * ~(fits & (x.abs() <= 30 * epsilon(x) * x.abs().amax(1, keepdim=True)))
    y = torch.where(exact | fits, direction, torch.addcmul(misfit, level, direction))
    correlation = multiply(y, A.T)
    bound = (y * guess.b).sum(1) - guess.radius[:, 0] * torch.linalg.vector_norm(y, dim=1)
    value = x.abs().sum(1)
    gap = safe_divide(
        value - safe_divide(bound, torch.maximum(correlation.amax(1), -correlation.amin(1))), value, math.inf
    )
    gap = torch.where((exact | fits | (level > 0))[:, 0], gap.abs(), math.inf)
    correlation.masked_fill_(fits, 0.0)
    if possibly(exact):  # A held entry stays so, at the next level, unless it would rather be smaller.
        held = exact & used & (x == 0)
        pressure = torch.where(slope * signs < 0, signs.sign(), 0.0)
        correlation.scatter_(1, support, torch.where(held, pressure, correlation.gather(1, support)))
    level = torch.where(exact, (1 + guess.level) / 2, torch.where(fits, 2 * PINNED - 1, level)).clamp(
        max=torch.where(exact, MOST_PINNED, math.inf)
    )
    return _Guess(
        guess.b,
        guess.radius,
        guess.pulled,
        torch.zeros_like(guess.x).scatter_(1, support, x),
        correlation,
        level,
        exact | fits,
    ), gap
