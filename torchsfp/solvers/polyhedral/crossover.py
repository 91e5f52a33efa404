"""At a degenerate corner, the choice of a basis: tight constraints that are independent, and bear all the force.

Where more constraints are tight than x needs, the multipliers are not unique, and only a basic choice gives a slope
that the solution has on some side. This is the dual phase of the crossover from an interior point to a vertex.
"""

import math

import numpy as np

from torchsfp.solvers.polyhedral.polish import RIGID, Guess, subgradients
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, as_kind_of, clip, on_host, peak
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.stage import Array
from torchsfp.solvers.scaling import Values, library

RIDGE, ROUNDS = 1e-10, 3
"""Dependent rows are found by so many rounds of inverse iteration, at this shift."""
LEAST_SHARE = 1e-6
"""A dependence that makes up less of its start is rounding. So are those of its entries that are this share of it."""
NUDGE = 1e-9
"""This share of their size moves a freed entry off its bound, and keeps a held one's multiplier from 0."""


def _dependence(P: Polyhedron, active: Values, direction: Values) -> Values:
    """Project a change of the active entries' multipliers onto those that leave the force on x as it is."""
    n, system, ones = P.n, P.system, 1 + 0 * P.scale
    held = active[:, n:] if P.soft is None else active[:, n:] & (P.soft == 0)
    solve = system.factor(1 + RIGID * (ones * active)[:, :n], RIDGE + RIGID * (ones[:, n:] * ~held))
    start = rows = (direction[:, n:] - system.product(direction[:, :n])) * held
    for _ in range(ROUNDS):
        rows = -RIDGE * solve(0 * ones[:, :n], rows)[1] * held
    pushed = system.transposed(rows)
    exact = peak(pushed * ~active[:, :n]) <= max(1e-8, 10 * P.uncertainty.matrices) * peak(rows)
    found = library(rows).concatenate([-pushed, rows], 1) * active * (exact & (peak(rows) > LEAST_SHARE * peak(start)))
    return found * (abs(found) > LEAST_SHARE * peak(found))


def to_basis(P: Polyhedron, guess: Guess, samples: Array) -> Values | None:
    """Free dependent inequalities in these samples, in place. Returns how far each freed entry moved, if any did."""
    xp, nudges = library(guess.x), 0 * guess.places
    low, high = subgradients(P, guess.places)
    active, y = low < high, guess.multipliers
    # Moving the multipliers towards a finite end of their ranges must end, and unequal weights avoid ties.
    weights = as_kind_of(1 + np.sin(np.arange(y.shape[1])) / 2, y)
    towards = weights * xp.where(low > -math.inf, -1.0, xp.where(high < math.inf, 1.0, 0.0))
    for rows in P.chunks(np.flatnonzero(samples)):
        for _ in range(SETTINGS.most_pivots):
            index = as_kind_of(rows, y)
            change = _dependence(P.select(rows), active[index], towards[index] * active[index])
            room = xp.where(change > 0, high[index], low[index]) - y[index]
            steps = xp.where(change != 0, (room / change).clip(0, None), math.inf)
            step, leaving = xp.amin(steps, 1), steps.argmin(1)
            if not (going := on_host(step < math.inf)).any():
                break
            rows, some = rows[going], as_kind_of(np.flatnonzero(going), y)
            y[index[some]] += step[some, None] * change[some]
            active[index[some], leaving[some]] = False
            nudges[index[some], leaving[some]] = xp.sign(change[some, leaving[some]])
    if not (changed := (nudges != 0).any(1)[:, None]).any():
        return None
    margin = NUDGE * peak(y) * active * changed
    guess.multipliers = xp.where(nudges == 0, clip(y, low + margin, high - margin), xp.where(nudges > 0, high, low))
    nudges = nudges * xp.minimum(NUDGE * (abs(guess.places) + P.size + peak(guess.x)), (P.upper - P.lower) / 2)
    guess.places = guess.places + nudges
    return nudges
