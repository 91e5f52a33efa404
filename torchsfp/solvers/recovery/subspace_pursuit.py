"""This stage finds points with at most k non-zeros that fit Ax to a point or a ball, by subspace pursuit (Dai and
Milenkovic 2009).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.flags import may_be_any
from torchsfp.linalg import epsilon, peak, safe_divide, select_samples, squared_norm, wide_norm
from torchsfp.problem import BoundProblem
from torchsfp.sets import Sparsity
from torchsfp.solvers.recovery.columns import Columns
from torchsfp.solvers.recovery.settings import SETTINGS
from torchsfp.solvers.recovery.target import center_and_radius, has_round_target
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.stage import Claim, Stage


def has_sparse_fit(problem: BoundProblem) -> bool:
    """Tell whether a dense matrix must map a point of a `Sparsity` set to a point or a ball."""
    A = problem.operators[0].dense()
    dense = A is not None and A.dtype == problem.dtype
    return dense and has_round_target(problem) and any(S.acts_as(Sparsity) for S in problem.C)


@dataclass
class _Fit:
    """This is the least-squares fit on a support, for columns of length 1. Each tensor has the batch first."""

    b: Tensor
    allowed: Tensor
    """A squared misfit up to this counts as inside the ball."""
    k: Tensor
    support: Tensor
    values: Tensor
    """These are the values of x on the support. A place whose value is 0 is free."""
    misfit: Tensor
    """This is b - Ax."""

    @property
    def loss(self) -> Tensor:
        return squared_norm(self.misfit)

    @property
    def count(self) -> Tensor:
        return (self.values != 0).sum(1, keepdim=True)

    def at(self, table: Columns, support: Tensor, values: Tensor) -> "_Fit":
        return replace(self, support=support, values=values, misfit=self.b - table.combined(support, values))

    def refitted(self, table: Columns, correlation: Tensor, used: Tensor) -> "_Fit":
        """Fit again, given A*(b - Ax).

        Solving for the change of x keeps the rounding error to the size of the misfit.
        """
        change = table.solve(self.support, (correlation.gather(1, self.support) * used)[..., None], used)
        return self.at(table, self.support, self.values + change[..., 0])

    def threshold(self, n: int) -> Tensor:
        """Return the most of the loss that noise lets one of n columns explain: 2σ² log n (Donoho and
        Johnstone 1994).
        """
        rounding = (8 * epsilon(self.b)) ** 2 * squared_norm(self.b)
        return torch.maximum(2 * math.log(n) * self.loss / (self.b.shape[1] - self.count).clamp(min=1), rounding)


def _round(table: Columns, fit: _Fit, growth: float) -> tuple[_Fit, Tensor]:
    """Add the columns that best explain the misfit, fit, keep the k largest entries, and fit again.

    Inside the ball, only entries that stand out from the noise are added or kept. Returns the better of the two fits,
    and whether that is the new one.
    """
    (n, m), count, loss, held = table.columns.shape[-2:], fit.count, fit.loss, fit.values != 0
    more = torch.minimum((torch.where(count < fit.k, growth, SETTINGS.swapped) * fit.k).ceil(), min(m, n) - count)
    correlation = table.pull(fit.misfit)
    gains = correlation.abs().scatter_reduce_(1, fit.support, torch.where(held, 0.0, math.inf).to(loss.dtype), "amin")
    gains, tried = gains.topk(max(int(more.max()), 1))
    added = (_places(gains) < more) & (gains.square() > (loss <= fit.allowed) * fit.threshold(n))
    wide = replace(fit, support=torch.cat([fit.support, tried], 1), values=pad(fit.values, (0, tried.shape[1])))
    wide = wide.refitted(table, correlation, torch.cat([held, added], 1))

    worth, order = wide.values.abs().square().sort(descending=True)
    spare = worth.flip(1).cumsum(1).flip(1) + wide.loss <= fit.allowed
    kept = (_places(worth) < fit.k) & (worth > 0) & ~(spare & (worth < wide.threshold(n)))
    width = max(int(torch.maximum(kept.sum(1, keepdim=True), count).max()), 1)
    dropped, order, kept = (worth > 0) & ~kept, order[:, :width], kept[:, :width]
    new = fit.at(table, wide.support.gather(1, order), wide.values.gather(1, order) * kept)
    if may_be_any(dropped):
        new = new.refitted(table, table.pull(new.misfit), kept & dropped.any(1, keepdim=True))

    better = (new.loss < SETTINGS.progress * loss) | (new.loss <= fit.allowed) & (new.count < count)
    margin = (0, width - fit.support.shape[1])  # The free places are the last, so a negative margin drops only those.
    return replace(
        fit,
        support=torch.where(better, new.support, pad(fit.support, margin)),
        values=torch.where(better, new.values, pad(fit.values, margin)),
        misfit=torch.where(better, new.misfit, fit.misfit),
    ), better[:, 0]


def _places(rows: Tensor) -> Tensor:
    return torch.arange(rows.shape[1], device=rows.device)


def _is_clear(table: Columns, fit: _Fit) -> Tensor:
    """Tell whether the support stands out so far from the misfit that no other is likely to fit better."""
    (n, m), count, worth = table.columns.shape[-2:], fit.count, fit.values.abs().square()
    strong = (worth > SETTINGS.clear_margin * fit.threshold(n)).sum(1, keepdim=True) >= SETTINGS.clear_share * count
    distinct = (table.coherence(fit.support) * (worth > 0)).amax(1, keepdim=True) < SETTINGS.most_coherence
    return (strong & distinct & (2 * count <= m))[:, 0]


def _claims(attempt: Attempt, growth: float) -> Iterator[Claim]:
    """Run the stage, in which each sample starts from an empty support, and takes rounds until one finds nothing.

    Other sets C are not seen.
    """
    problem, run, x = attempt.problem, attempt.run, attempt.x.clone()
    A, sparsity = problem.operators[0].dense(), next(S for S in problem.C if S.acts_as(Sparsity))
    assert A is not None
    attempt.announce("subspace pursuit")
    (m, n), (b, radius) = A.shape[-2:], center_and_radius(problem.Q[0], x.new_zeros(len(x), A.shape[-2]))
    factors, unit = safe_divide(1.0, wide_norm(A.mT.reshape(-1, m))).reshape(*A.shape[:-2], 1, n), peak(b)
    table, b, scales = Columns(A * factors, len(x), problem.tally), b / unit, unit * factors.reshape(-1, n)
    k = (torch.zeros_like(radius) + sparsity.value("count", radius)).clamp(max=min(m, n))
    allowed = torch.maximum((radius / unit).square(), (30 * epsilon(b)) ** 2 * squared_norm(b))
    fit = _Fit(b, allowed, k, torch.zeros_like(k, dtype=torch.long), torch.zeros_like(b[:, :1]), b)

    rows, steps, clear = np.arange(len(x)), np.zeros_like(attempt.spent), np.zeros(len(x), bool)
    limits = np.minimum(attempt.limits, SETTINGS.most_rounds)
    while len(rows):
        (fit, better), steps[rows] = _round(table, fit, growth), steps[rows] + 1
        improved, outside = read(better, (fit.loss > fit.allowed)[:, 0])
        going = improved & (steps < limits)[rows] & attempt.running[rows]
        if run.history is not None or not going.all():
            x[send(rows, x)] = x.new_zeros(len(rows), n).scatter_add_(1, fit.support, fit.values)
        if run.history is not None:
            attempt.note_point(steps, x * scales, rows)
        if len(problem.C) == 1 and len(ended := np.flatnonzero(outside & ~improved)):
            clear[rows[ended]] = read(_is_clear(*select_samples((table, fit), send(ended, x), len(rows), 2)))[0]
        if not going.all():
            (table, fit), rows = select_samples((table, fit), send(np.flatnonzero(going), x), len(rows), 2), rows[going]
    yield Claim(x * scales, steps, leaving=True, resting=clear)


subspace_pursuits = [
    Stage(partial(_claims, growth=share), lambda run: has_sparse_fit(run.problem)) for share in SETTINGS.growths
]
