"""At a degenerate corner, the choice of a basis: tight constraints that are independent, and bear all the force.

Where more constraints are tight than x needs, the multipliers are not unique, and only a basic choice gives a slope
that the solution has on some side. This is the dual phase of the crossover from an interior point to a vertex. It finds
the basis that stays optimal when the equations' bounds shrink a little, and the inequalities loosen by far less.
"""

import math

import numpy as np

from torchsfp.solvers.polyhedral.polish import RIGID, Guess, subgradients
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, as_kind_of, clip, on_host, peak
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.stage import Array
from torchsfp.solvers.scaling import Values, library, reciprocal


def _follow(P: Polyhedron, active: Values, shift: Values) -> tuple[Values, Values]:
    """Try to move the active entries by `shift`, and return how (x, Ax) moves.

    Where dependent constraints forbid that, also return a change of their multipliers that leaves the force on x as it
    is, and lowers its product with the shift. That comes from inverse iteration.
    """
    xp, n, system, ones, ridge = library(shift), P.n, P.system, 1 + 0 * P.scale, SETTINGS.crossover_regularization
    held, shift = active[:, n:] if P.soft is None else active[:, n:] & (P.soft == 0), shift * active
    solve = system.factor(1 + RIGID * (ones * active)[:, :n], ridge + RIGID * (ones[:, n:] * ~held))
    move, rows = solve(0 * ones[:, :n], (shift[:, n:] - system.product(shift[:, :n])) * held)
    for _ in range(2):
        rows = -solve(0 * ones[:, :n], ridge * rows * held)[1]
    pushed = system.transposed(rows := ridge * rows * held)
    exact = peak(pushed * ~active[:, :n]) <= max(1e-8, 10 * P.uncertainty.matrices) * peak(rows)
    change = xp.concatenate([-pushed, rows], 1) * active * (exact & (peak(rows) > SETTINGS.least_dependence))
    return P.points(move + shift[:, :n]), change * (abs(change) > SETTINGS.least_dependence * peak(change))


class _Crossover:
    def __init__(self, P: Polyhedron, guess: Guess) -> None:
        xp, self.y = library(guess.x), guess.multipliers
        self.low, self.high = subgradients(P, guess.places)
        self.active, self.freed = self.low < self.high, 0 * self.y
        """A freed entry has the side here, 1 or -1, to which it may leave its bound or its kink."""
        targets = xp.where(P.lower == P.upper, P.lower, 0.0)
        self.shrinking, self.sense = -targets * reciprocal(peak(targets)), 1 + 0 * self.y[:, :1]
        weights = SETTINGS.loosening * as_kind_of(1 + np.sin(np.arange(self.y.shape[1])) / 2, self.y)  # No ties.
        self.loosening = weights * xp.where(self.low > -math.inf, 1.0, xp.where(self.high < math.inf, -1.0, 0.0))

    def pivot(self, P: Polyhedron, index: Values) -> Values:
        """Free one dependent entry in each of these samples, or hold one that must be. Returns which changed."""
        xp, y, freed = library(self.y), self.y[index], self.freed[index]
        shift = self.sense[index] * self.shrinking[index] + self.loosening[index]
        moved, change = _follow(P, self.active[index], shift)
        room = xp.where(change > 0, self.high[index], self.low[index]) - y
        steps, violations = xp.where(change != 0, (room / change).clip(0, None), math.inf), freed * (shift - moved)
        step, leaving, entering = xp.amin(steps, 1), steps.argmin(1), violations.argmax(1)
        dependent, frees = (change != 0).any(1), step < math.inf
        holds = ~dependent & (xp.amax(violations, 1) > SETTINGS.least_dependence)
        self.y[index[frees]] += step[frees, None] * change[frees]
        sides = xp.sign(change[as_kind_of(np.arange(len(y)), y), leaving])
        self.freed[index[frees], leaving[frees]] = sides[frees]
        self.active[index[frees], leaving[frees]] = False
        self.freed[index[holds], entering[holds]], self.active[index[holds], entering[holds]] = 0.0, True
        # If the equations' bounds cannot shrink they grow, and failing that they stay.
        stuck = dependent & ~frees & (self.sense[index][:, 0] != 0)
        self.sense[index[stuck]] = -self.sense[index[stuck]].clip(0, None)
        return frees | holds | stuck


def to_basis(P: Polyhedron, guess: Guess, samples: Array) -> Values | None:
    """Free dependent inequalities in these samples, in place. Returns how far each freed entry moved, if any did."""
    xp, state = library(guess.x), _Crossover(P, guess)
    for rows in P.chunks(np.flatnonzero(samples)):
        for _ in range(SETTINGS.most_pivots):
            if not len(rows := rows[on_host(state.pivot(P.select(rows), as_kind_of(rows, guess.x)))]):
                break
    if not (changed := (state.freed != 0).any(1)[:, None]).any():
        return None
    margin = SETTINGS.nudge * peak(state.y) * state.active * changed
    held = clip(state.y, state.low + margin, state.high - margin)
    guess.multipliers = xp.where(state.freed == 0, held, xp.where(state.freed > 0, state.high, state.low))
    reach = SETTINGS.nudge * (abs(guess.places) + P.size + peak(guess.x))
    guess.places = guess.places + (nudges := state.freed * xp.minimum(reach, (P.upper - P.lower) / 2))
    return nudges
