"""This module finds the exact optimum of a polyhedral program, and its derivative, from a guess of the face that it
lies on.

This is the primal–dual active-set method (Hintermüller, Ito and Kunisch 2002). A face is named by a *place* for each
entry of (x, Ax). An entry whose place is a bound or a kink is *active*, and held there. Any other is free, and its
place only says on which side of the kink it lies.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.objectives.terms import Absolute, Squares
from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.polyhedral.mehrotra import Iterate
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, as_kind_of, balanced_polyhedron, clip, on_host, peak
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array, Claim, Stage
from torchsfp.solvers.scaling import Values, library

RIGID = 1e30
"""This stiffness holds an entry in its place, so that all faces share one pattern of equations."""


def subgradients(P: Polyhedron, places: Values) -> tuple[Values, Values]:
    """Return the least and the largest multiplier that each entry may have at its place.

    They differ if it is active.
    """
    xp, kink = library(places), 0 * P.scale if P.kink is None else P.kink
    low, high = (
        (kink, kink) if P.kink is None else (xp.where(places > 0, kink, -kink), xp.where(places < 0, -kink, kink))
    )
    return xp.where(places <= P.lower, -math.inf, low), xp.where(places >= P.upper, math.inf, high)


def _past(places: Values, side: float) -> Values:
    """Return the next numbers on that side. Infinity stays."""
    return places * (1 + side * 1e-15 * library(places).sign(places)) + side * 1e-200


def _places(P: Polyhedron, v: Values, at_lower: Values, at_upper: Values) -> Values:
    """Return the entries' places, with all that are not held strictly between their bounds, but for those at a kink."""
    xp = library(v)
    free = clip(clip(v, _past(P.lower, 1), _past(P.upper, -1)), P.lower, P.upper)
    free = free if P.kink is None else xp.where((v == 0) & (P.kink > 0) & (P.lower <= 0) & (P.upper >= 0), 0.0, free)
    return xp.where(at_lower & (P.lower > -math.inf), P.lower, xp.where(at_upper & (P.upper < math.inf), P.upper, free))


@dataclass
class Guess:
    """A guess has a point, the entries' multipliers, and their places, for a whole batch."""

    x: Values
    multipliers: Values
    places: Values

    @staticmethod
    @np.errstate(all="ignore")
    def from_iterate(P: Polyhedron, at: Iterate) -> "Guess":
        v, y, tight = P.points(at.x), at.multipliers, at.tight
        if P.kink is not None:
            parts = at.slack[:, 2:] * ~tight[:, 2:]
            v = library(v).where(at.has_slack[:, 2] > 0, parts[:, 0] - parts[:, 1], v)
        return Guess(at.x + 0, y, _places(P, v, tight[:, 0] & ~(tight[:, 1] & (y > 0)), tight[:, 1]))

    @staticmethod
    @np.errstate(all="ignore")
    def at_sides(P: Polyhedron, v: Values, multipliers: Values, sides: Values) -> "Guess":
        """Guess that the entries v are held at the lower bound where `sides` is -1, and at the upper where it is 1."""
        return Guess(v[:, : P.n], multipliers, _places(P, v, sides < 0, sides > 0))

    @staticmethod
    @np.errstate(all="ignore")
    def from_blocks(
        P: Polyhedron, x: Tensor, points: list[Tensor], multipliers: list[Tensor], *, pressed: bool
    ) -> "Guess":
        """Guess the bounds that the points lie on, or if `pressed`, only those that have a multiplier."""
        form, xp = P.form, library(P.scale)
        v, y = P.as_own_array(form.gather(points)) * P.scale, P.as_own_array(form.gather(multipliers, dual=True))
        near = 100 * epsilon(x) * (abs(v) + abs(v).mean(1)[:, None])
        near = xp.where(y == 0, -math.inf, near) if pressed else near
        at_lower, at_upper = v - P.lower <= near, P.upper - v <= near
        at_lower = at_lower & ~(at_upper & (P.upper - v < v - P.lower))
        if P.kink is not None:
            v = xp.where(P.kink > 0, P.as_own_array(form.gather(points, Absolute)) * P.scale, v)
        for kind in () if P.definite else (Absolute, Squares):
            y = y + P.as_own_array(form.gather(multipliers, kind))
        return Guess(P.as_own_array(x) * P.scale[:, : P.n], y * P.unit / P.scale, _places(P, v, at_lower, at_upper))

    @np.errstate(all="ignore")
    def estimate(self, P: Polyhedron, program: Program, x: Tensor, nudges: Values = 0.0) -> Estimate:
        xp, (low, high) = library(self.x), subgradients(P, self.places)
        v, y, at_kinks = (
            xp.where(low < high, self.places, P.points(self.x) + nudges),
            clip(self.multipliers, low, high),
            None,
        )
        if P.kink is not None:
            kink, places = P.kink[:, : P.n], self.places[:, : P.n]
            at_kinks = xp.where(places == 0, clip(y[:, : P.n], -kink, kink), xp.sign(places) * kink)
        return P.estimate(program, x, v, y, at_kinks)


class Face:
    """A face is the points at which the `active` entries are held, with a factorisation to minimise among them by."""

    def __init__(self, P: Polyhedron, active: Values, *, sharp: bool = False) -> None:
        """The ridge admits dependent rows, which rounding may have made inconsistent.

        A `sharp` face has the least ridge, and so tells rows apart that are only nearly dependent.
        """
        self.P, self.active, n, ones = P, active, P.n, 1 + 0 * P.scale
        dx = P.curvature + (0 if P.definite else SETTINGS.face_primal_regularization * (1e-6 if sharp else 1))
        if sharp:
            dy = P.system.least_dy
        elif P.definite:
            dy = max(P.system.least_dy, 0.01 * P.uncertainty.data) + P.inconsistency
        else:
            dy = P.face_regularization
        dx = dx + RIGID * (ones * active)[:, :n]
        dy = dy + (0 if P.soft is None else P.soft) + RIGID * (ones * ~active)[:, n:]
        self.factors = P.system.factor(dx, dy)

    def solve(self, cost: Values, target: Values, x: Values, y: Values, refinements: int) -> tuple[Values, ...]:
        """Find the x of least cost whose active entries are at `target`, and the rows' multipliers, from a guess of
        both.

        The last correction of x is returned too.
        """
        P, xp, n, system = self.P, library(x), self.P.n, self.P.system
        free, held, target = ~self.active[:, :n], self.active[:, n:], xp.where(self.active, target, 0.0)
        x = xp.where(free, -cost - system.transposed(y) if P.definite else x, target[:, :n])
        for _ in range(refinements):
            drift = -(cost + P.curvature * x + system.transposed(y)) * free
            miss = target[:, n:] - system.product(x) + (0 if P.soft is None else P.soft * y)
            dx, dy = self.factors(drift * (abs(drift) > 1e-14 * abs(cost)), miss * held)
            x, y = x + dx * free, y + dy * held
        return x, y, dx * free


def _objective_scales(P: Polyhedron, v: Values, y: Values, terms: Values) -> tuple[Values, Values, Values]:
    """Return the size of the objective's force on each entry of x, that of its value, and a value that counts as 0."""
    xp, n, share = library(v), P.n, SETTINGS.floor * SETTINGS.share * P.rtol
    x, sizes, nothing = v[:, :n], terms[:, :n], max(SETTINGS.floor * P.rtol, 10 * P.precision) ** 2
    own, slopes = P.curvature * sizes, 0 * terms
    value = abs((P.cost * x).sum(1)) + (P.curvature * x * x).sum(1)
    floor = ((share * abs(P.cost) + nothing * own) * sizes).sum(1)
    if P.definite:
        return own, value, floor
    if P.kink is not None:
        slopes, value, floor = (
            slopes + P.kink,
            value + (P.kink * abs(v)).sum(1),
            floor + share * (P.kink * terms).sum(1),
        )
    if P.soft is not None:
        bend = xp.where(P.soft > 0, terms[:, n:] / P.soft, 0.0)
        value, floor = value + (P.soft * y**2).sum(1), floor + nothing * (bend * terms[:, n:]).sum(1)
        slopes[:, n:] += SETTINGS.floor * bend
    own = own + abs(P.cost) + slopes[:, :n] + P.system.transposed(slopes[:, n:], sizes=True)
    # An entry that costs nothing is measured against the harmonic mean of the others.
    mean = (own > 0).sum(1) / xp.where(own > 0, 1 / own, 0.0).sum(1).clip(1e-300, None)
    return xp.where(own > 0, own, mean[:, None]), value, floor


def examine(P: Polyhedron, x: Values, y: Values, places: Values) -> tuple[Guess, Values]:
    """Return the guess to try after x and the rows' multipliers y, and whether they are optimal at these places.

    Each entry must be at its place, and the forces on each entry of x must balance, both in that entry's own units.
    """
    xp, n, system, share = library(x), P.n, P.system, SETTINGS.share * P.rtol
    low, high = subgradients(P, places)
    active, rounding = low < high, 1e-15 * P.size
    x = xp.where(active[:, :n], places[:, :n], x * (abs(x) > 0.1 * rounding))
    kept = clip(y, low[:, n:], high[:, n:])
    wanted = xp.concatenate([-(P.cost + P.curvature * x + system.transposed(kept)), y], 1)
    multipliers, v = clip(wanted, low, high), P.points(x)
    terms, forces = P.terms(x), system.transposed(abs(kept), sizes=True)
    nearest, price = clip(v, P.lower, P.upper), abs(multipliers)
    own, value, floor = _objective_scales(P, v, kept, terms)
    if P.kink is not None:
        nearest, price = xp.where((P.kink > 0) & (nearest * xp.sign(places) < 0), 0.0, nearest), price + P.kink
    if P.soft is not None:
        v[:, n:] -= P.soft * kept
    miss, unbalanced = v - xp.where(active, places, nearest), wanted - multipliers
    allowed = xp.where(active, 5 * max(share, P.uncertainty.data) * terms, share * terms) + 5 * rounding
    apart, noise = ~(abs(miss) <= allowed), 1e-14 * (abs(P.cost) + forces)
    limit = xp.concatenate([share * (own if P.definite else own + forces) + noise, 1e-14 * peak(y) + 0 * y], 1)
    pulled = ~(abs(unbalanced) <= limit)
    gap = (price * (abs(miss) - (1e-15 + P.uncertainty.data) * terms).clip(0, None)).sum(1)
    gap = gap + abs((unbalanced[:, :n] * x).sum(1))
    gap = xp.where((P.cost != 0).any(1), gap, xp.minimum(gap, value))  # With no linear part, the minimum is at least 0.
    right = ~apart.any(1) & ~pulled[:, :n].any(1) & (gap <= 5 * (share * value + floor) + (noise * abs(x)).sum(1))
    released = xp.where(pulled, xp.where(unbalanced > 0, _past(places, 1), _past(places, -1)), places)
    following = xp.where(right[:, None], places, xp.where(active, released, xp.where(apart, nearest, places)))
    return Guess(x, xp.nan_to_num(multipliers), following), right


def _slide(P: Polyhedron, guess: Guess, drift: Values, active: Values) -> Guess:
    """Where the cost falls along the face, x drifts. Follow that to the first bound or kink, and hold it."""
    xp, v, dv = library(drift), P.points(guess.x), P.points(drift)
    stop = xp.where(dv > 0, P.upper, P.lower)
    stop = stop if P.kink is None else xp.where((P.kink > 0) & (v * dv < 0), clip(0 * v, P.lower, P.upper), stop)
    steps = xp.where(~active & (abs(dv) > 1e-6 * peak(dv)), abs((stop - v) / dv), math.inf)
    step = xp.amin(steps, 1)[:, None]
    places = xp.where((steps <= (1 + 1e-6) * step) & (step < math.inf), stop, guess.places)
    return Guess(guess.x + xp.where(step < math.inf, step, 0.0) * drift, guess.multipliers, places)


def _exchange(P: Polyhedron, guess: Guess, rows: Array, limits: Array, most: int) -> tuple[Array, Array]:
    """Improve the guess in these samples. Returns how many steps each took, and whether it ended at the optimum."""
    steps, done, n = 0 * limits, limits < 0, P.n
    for chunk in P.chunks(rows[limits[rows] > 0]):
        while len(chunk):
            part, index = P.select(chunk), as_kind_of(chunk, guess.x)
            xp, places = library(guess.x), guess.places[index]
            low, high = subgradients(part, places)
            face, slopes = Face(part, low < high), xp.where(low < high, 0.0, low)
            y = xp.where(low < high, guess.multipliers[index], low)[:, n:]
            x, y, drift = face.solve(part.cost + slopes[:, :n], places, guess.x[index], y, 3 if P.definite else 5)
            new, right = examine(part, x, y, places)
            if not P.definite:
                new = _slide(part, new, drift * (~right & (new.places == places).all(1))[:, None], face.active)
            guess.x[index], guess.multipliers[index], guess.places[index] = new.x, new.multipliers, new.places
            done[chunk], changes = on_host(xp.stack([1 * right, (new.places != places).sum(1)]))
            steps[chunk] += 1
            if done[chunk].any() and len(P.faces) < SETTINGS.kept_faces:
                P.faces.append((chunk, face))
            allowed = np.where(changes <= SETTINGS.few, SETTINGS.small_exchanges, most)
            chunk = chunk[~done[chunk] & (changes > 0) & (steps[chunk] < np.minimum(limits[chunk], allowed))]
    return steps, done


@np.errstate(all="ignore")
def polished(attempt: Attempt, guess: Guess, trying: Array, spent: Array, most: int) -> Claim:
    """Claim those of the samples whose guess leads to the optimum, or is near enough to it."""
    P, given = balanced_polyhedron(attempt.run), Guess(guess.x + 0, guess.multipliers + 0, guess.places + 0)
    steps, done = _exchange(P, guess, np.flatnonzero(trying), attempt.limits - spent, most)
    if not P.definite and len(rows := np.flatnonzero(trying & ~done)):
        index = as_kind_of(rows, guess.x)
        own, right = examine(P.select(rows), given.x[index], given.multipliers[index][:, P.n :], given.places[index])
        guess.x[index], guess.multipliers[index], guess.places[index] = own.x, own.multipliers, own.places
        done[rows] = on_host(right)
    x = P.user_x(guess.x)
    estimate = partial(guess.estimate, P, attempt.program, x)
    return Claim(x, spent + steps, done, estimate=estimate, direct=True, on_face=True)


def _from_estimate(attempt: Attempt) -> Iterator[Claim]:
    """Polish the run's estimate, after a warm start or some splitting. A failure counts as no iteration."""
    attempt.announce("an active-set method")
    run, estimate = attempt.run, attempt.run.estimate
    points = [g.prox(s, k) for g, s, k in zip(run.program.blocks.sets, *estimate.arguments(run.program), strict=True)]
    guess = Guess.from_blocks(balanced_polyhedron(run), attempt.x, points, estimate.multipliers, pressed=False)
    yield polished(attempt, guess, attempt.running, 0 * attempt.spent, SETTINGS.warm_exchanges)


def _has_warm_guess(run: Run) -> bool:
    """Tell whether there is a warm start. Where a factorisation is dear, a mere point is too weak a guess."""
    if not run.warm or (cost := newton_cost(run)) is None:
        return False
    return cost.iterations < SETTINGS.sparse_trial or any(y.any() for y in run.estimate.multipliers)


polish = Stage(_from_estimate, lambda run: newton_cost(run) is not None, drops=False, in_float64=True)
warm_polish = Stage(_from_estimate, _has_warm_guess, drops=False, in_float64=True)


@np.errstate(all="ignore")
def tangent(P: Polyhedron, active: Values, gradient: Tensor, samples: Array) -> tuple[Guess, Array]:
    """Return the optimum of the program's linear model on these faces, with -gradient as the cost; and where it has
    none.
    """
    xp, n, cost = library(active), P.n, -P.as_own_array(gradient) * P.unit / P.scale[:, : P.n]
    zeros, left = 0 * P.scale, samples.copy()
    x, y = zeros[:, :n] + 0, zeros[:, n:] + 0

    def solve(rows: Array, face: Face, refinements: int, tolerance: float) -> None:
        index = as_kind_of(rows, x)
        dx, dy, last = face.solve(cost[index], zeros[index], zeros[index][:, :n], zeros[index][:, n:], refinements)
        right = (peak(last) <= tolerance * (peak(dx) + 1e-3 * peak(cost[index])))[:, 0]
        right = on_host(right & (face.active == active[index]).all(1)) & left[rows]
        kept = as_kind_of(np.flatnonzero(right), x)
        x[index[kept]], y[index[kept]], left[rows[right]] = dx[kept], dy[kept], False

    tolerance = max(1e3 * P.precision, 10 * P.uncertainty.matrices, 1e-10)
    for rows, face in P.faces:
        if left[rows].any():
            solve(rows, face, 3 if P.definite else 5, tolerance)
    for sharp in (False, True):
        for rows in P.chunks(np.flatnonzero(left)):
            face = Face(P.select(rows), active[as_kind_of(rows, x)], sharp=sharp)
            solve(rows, face, 30 if sharp else 5, 1e-4 if sharp else tolerance)
    forces = xp.concatenate([-(cost + P.curvature * x + P.system.transposed(y)), y], 1) * active
    return Guess(x, forces, P.points(x) * ~active), left
