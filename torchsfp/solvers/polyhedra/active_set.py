"""The exact nearest point and its derivative, from a guess of which bounds hold with equality."""

from dataclasses import dataclass

from torchsfp.solvers.polyhedra.dense import Solver, Values
from torchsfp.solvers.polyhedra.program import Program, library

RIGID = 1e30
REFINEMENTS = 3
SHARE = 0.1
"""Of the tolerance."""


@dataclass
class Face:
    """The points at which the `active` entries of (x, Ax) are at a bound, with a factorisation to project by."""

    program: Program
    active: Values
    solve: Solver

    @staticmethod
    def of(program: Program, sides: Values) -> "Face":
        """`sides` is -1 at a lower bound, 1 at an upper, and 0 between. Equations are always active."""
        n, active = program.n, (sides != 0) | (program.lower == program.upper)
        ones = library(sides).ones_like(program.lower)
        # The ridge admits dependent rows, which the rounding of the data may have made inconsistent.
        ridge = max(program.system.least_dy, 0.01 * program.precision)
        dx, dy = ones[:, :n] + RIGID * (ones * active)[:, :n], ridge + RIGID * (ones * ~active)[:, n:]
        return Face(program, active, program.system.factor(dx, dy))

    def project(self, u: Values, target: Values, y: Values) -> tuple[Values, Values]:
        """The x nearest to u whose active entries are at `target`, and the multipliers, from a guess y of the rows'."""
        xp, n, system = library(u), self.program.n, self.program.system
        fixed, held = self.active[:, :n], self.active[:, n:]
        y = y * held
        x = xp.where(fixed, target[:, :n], u - system.transposed(y))
        for _ in range(REFINEMENTS):
            drift = (u - x - system.transposed(y)) * ~fixed
            dx, dy = self.solve(drift * (abs(drift) > 1e-14 * abs(u)), (target[:, n:] - system.product(x)) * held)
            x, y = x + dx * ~fixed, y + dy * held
        return x, xp.concatenate([(u - x - system.transposed(y)) * fixed, y], 1)


def exchange(face: Face, sides: Values, y: Values) -> tuple[Values, Values, Values, Values]:
    """One step of the primal–dual active-set method (Hintermüller, Ito and Kunisch 2002).

    Returns the face's nearest point, its multipliers, the sides to try next, and whether the point is the answer: it
    breaks no bound, and no bound pulls on it.
    """
    program, xp = face.program, library(sides)
    target = xp.where(face.active, xp.where(sides > 0, program.upper, program.lower), 0.0)
    x, multipliers = face.project(program.u, target, y)
    v = program.points(x)
    rounding = 1e-15 * xp.amax(abs(program.u), 1)[:, None]
    allowed = SHARE * program.allowed(x) + rounding
    above, below = v - program.upper > allowed, program.lower - v > allowed
    pulling = (sides * multipliers < -allowed - 1e-14 * xp.amax(abs(multipliers), 1)[:, None]) & (
        program.lower < program.upper
    )
    apart = face.active & ~(abs(v - target) <= 5 * allowed)
    wrong = pulling | apart | ((above | below) & ~face.active)
    following = xp.where(face.active, sides * ~pulling, sides + above - 1.0 * below)
    return x, multipliers, following, ~wrong.any(1) & xp.isfinite(x.sum(1))
