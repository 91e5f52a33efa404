"""Seeded convex programs whose status is known by construction, and a judge of an answer to one.

Each is built in float64 around a point that satisfies its KKT conditions, and is often degenerate: it has tight
constraints with no multiplier, dependent rows and a singular P. It may then be made barely infeasible or unbounded.
Last, its rows or columns are scaled by up to 10⁴ either way, and it is rounded to its dtype.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse

import torchsfp as sfp
from torchsfp import Status, objectives, sets

JOBS = ("solve", "project", "linear", "quadratic")
GAP = {torch.float32: 1e-3, torch.float64: 1e-6}
"""An infeasible program misses by this share of its terms, which is a hundred times the default tolerance."""


@dataclass
class Cone:
    """The constraint that Bx + offset lies in a second-order or a semidefinite cone."""

    semidefinite: bool
    B: np.ndarray
    offset: np.ndarray

    def smallest(self, v):
        """Return the smallest eigenvalue, in the cone's own algebra."""
        if not self.semidefinite:
            return v[-1] - np.linalg.norm(v[:-1])
        return np.linalg.eigvalsh(v.reshape(int(len(v) ** 0.5), -1))[0]


@dataclass
class Program:
    """Minimise ½‖Rx‖² + qᵀx with lower ≤ (x, Ax) ≤ upper, and under the cones."""

    job: str
    dtype: torch.dtype
    status: Status
    R: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cones: list[Cone]
    as_sparse: bool
    columns: np.ndarray = field(init=False)
    rows: np.ndarray = field(init=False)
    """The solver gets x times `columns` as its unknown, and each row times its entry of `rows`."""

    def run(self, device="cpu", *, widened=False):
        """Return the solution. Data that is `widened` is rounded to its dtype, and then given in float64."""

        def given(values):
            rounded = torch.from_numpy(values).to(device, self.dtype)
            return rounded.double() if widened else rounded

        n, scale = len(self.q), np.r_[self.columns, self.rows]
        A, lower, upper = given(self.rows[:, None] * self.A / self.columns), self.lower * scale, self.upper * scale
        matrices = [A.to_sparse() if self.as_sparse else A, *(given(cone.B / self.columns) for cone in self.cones)]
        kinds = sets.SecondOrderCone, sets.PositiveSemidefinite
        Q = [sets.Box(given(lower[n:]), given(upper[n:]))]
        Q += [kinds[cone.semidefinite](offset=given(cone.offset)) for cone in self.cones]
        problem = sfp.Problem(matrices, sets.Box(given(lower[:n]), given(upper[:n])), Q)
        R, q = given(self.R / self.columns), given(self.q / self.columns)
        if self.job == "solve":
            return sfp.solve(problem)
        if self.job == "project":
            return sfp.project(-q, problem)
        P = (R.to(self.dtype).T @ R.to(self.dtype)).to(R.dtype)
        return sfp.minimize(objectives.Linear(q) if self.job == "linear" else objectives.Quadratic(P, q), problem)

    def fault(self, solution):
        """Return "false", "undecided" or `None`. A solved x is measured in the units in which it was built."""
        status = Status(int(solution.status))
        if status in (Status.STALLED, Status.MAX_ITERATIONS, Status.NOT_FINITE):
            return "undecided"
        if status != self.status:
            return "false"
        x = solution.x.double().numpy(force=True) / self.columns
        return None if status != Status.SOLVED or (self._holds(x) and self._is_least(x)) else "false"

    def _holds(self, x):
        allowed, sizes = GAP[self.dtype] / 10, abs(x) + 1
        v, terms = np.r_[x, self.A @ x], np.r_[sizes, abs(self.A) @ sizes]
        inside = [c.smallest(c.B @ x + c.offset) >= -allowed * np.linalg.norm(abs(c.B) @ sizes) for c in self.cones]
        return (abs(v - v.clip(self.lower, self.upper)) <= allowed * terms).all() and all(inside)

    def _is_least(self, x):
        if self.job == "solve":
            return True
        best = with_clarabel(self)
        values = [np.square(self.R @ point).sum() / 2 + self.q @ point for point in (x, best)]
        return values[0] - values[1] <= GAP[self.dtype] * (
            abs(self.q) @ (abs(best) + 1) + np.square(self.R @ best).sum()
        )


def with_clarabel(p):
    """Return Clarabel's minimiser of the program as it was built, before scaling and rounding."""
    import clarabel

    K, equal = np.vstack([np.eye(len(p.q)), p.A]), p.lower == p.upper
    above, below = np.isfinite(p.upper) & ~equal, np.isfinite(p.lower) & ~equal
    rows, targets = [K[equal], K[above], -K[below]], [p.upper[equal], p.upper[above], -p.lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    for cone in p.cones:
        side, order = int(len(cone.B) ** 0.5), np.roll(np.eye(len(cone.B)), 1, 0)
        if cone.semidefinite:
            i, j = np.tril_indices(side)
            order = np.eye(len(cone.B))[i * side + j] * np.where(i == j, 1, 2**0.5)[:, None]
        rows.append(-order @ cone.B)
        targets.append(order @ cone.offset)
        cones.append(clarabel.PSDTriangleConeT(side) if cone.semidefinite else clarabel.SecondOrderConeT(len(order)))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-10, 1e-10, 1e-10
    P, G = sparse.csc_matrix(np.triu(p.R.T @ p.R)), sparse.csc_matrix(np.vstack(rows))
    return np.array(clarabel.DefaultSolver(P, p.q, G, np.concatenate(targets), cones, settings).solve().x)


def build(seed):
    """Return the program of this seed. Odd seeds are in float32."""
    rng, dtype, job = np.random.default_rng(seed), (torch.float64, torch.float32)[seed % 2], JOBS[seed // 2 % 4]
    outcomes = [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE] + [Status.UNBOUNDED] * (job in JOBS[2:])
    status, (m, n) = outcomes[rng.integers(len(outcomes))], rng.integers(2, rng.choice([8, 25, 60]), 2)
    x, ray = rng.normal(size=n) * (rng.random(n) < 0.8), rng.normal(size=n) * (status == Status.UNBOUNDED)
    A = _matrix(rng, m, n)
    sides = rng.choice(["equal", "lower", "upper", "both", "free"], n + m, p=[0.15, 0.3, 0.3, 0.15, 0.1])
    sides[:n][sides[:n] == "equal"] = "free"
    if ray.any():
        sides[:n] = np.where(sides[:n] == "free", "free", np.where(ray > 0, "lower", "upper"))
        level = np.isin(sides[n:], ["equal", "both"])
        A[level] = _without(A[level], ray)
        sides[n:] = np.where(level, sides[n:], np.where(A @ ray > 0, "lower", "upper"))
    lower, upper, y = _bounds(rng, np.r_[x, A @ x], sides)
    made = [_cone(rng, x, ray) for _ in range(rng.choice([0, 0, 0, 0, 1, 2]))]
    R = {"project": np.eye(n), "quadratic": _without(rng.normal(size=(rng.integers(1, n + 2), n)), ray)}
    R = R.get(job, np.zeros((1, n)))
    q = -R.T @ (R @ x) - y[:n] - y[n:] @ A + sum(dual @ cone.B for cone, dual in made)
    if ray.any():
        q = _without(q, ray) - rng.choice([1, 0.03]) * ray * (1 + abs(q).mean()) / np.linalg.norm(ray)
    p = Program(job, dtype, status, R, q, A, lower, upper, [cone for cone, _ in made], rng.random() < 0.3)
    if status == Status.INFEASIBLE:
        _contradict(rng, p, x, [dual for _, dual in made])
    spreads = rng.choice([0, 4]), rng.choice([0, 0, 4]) * (job != "project")
    p.rows, p.columns = (10 ** rng.uniform(-s, s, size) for s, size in zip(spreads, p.A.shape, strict=True))
    return p


def _matrix(rng, m, n):
    """Return a matrix that may be sparse or of small integers, and some of whose rows may be sums of others."""
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([1, 0.3]))
    A[np.arange(m), rng.integers(n, size=m)] = 1.0
    A = np.round(2 * A) if rng.random() < 0.2 else A
    for i in range(m - rng.choice([0, m // 3]), m):
        A[i] = rng.normal(size=2) @ A[rng.choice(i, 2, replace=False)]
    return A


def _without(rows, direction):
    return rows - np.multiply.outer(rows @ direction, direction) / max(direction @ direction, 1e-300)


def _bounds(rng, v, sides):
    """Return bounds of these kinds about v, and multipliers. A third of the tight bounds have none."""
    room = rng.exponential(size=len(v)) * (rng.random(len(v)) < 0.5) * (sides != "equal")
    lower = np.where(np.isin(sides, ["upper", "free"]), -np.inf, v - room)
    upper = np.where(np.isin(sides, ["lower", "free"]), np.inf, v + np.where(sides == "both", 1.0, room))
    signs = np.where(sides == "equal", rng.choice([-1, 1], len(v)), 1.0 * (upper == v) - (lower == v))
    return lower, upper, signs * rng.exponential(size=len(v)) * (rng.random(len(v)) < 0.67)


def _cone(rng, x, ray):
    """Return a cone with x on its boundary, which the ray enters, and a multiplier that is complementary."""
    semidefinite, side = rng.random() < 0.5, rng.integers(2, 6)
    if semidefinite:
        U, rank = np.linalg.qr(rng.normal(size=(side, side)))[0], rng.integers(1, side)
        point, dual = ((part @ part.T).ravel() for part in (U[:, :rank], U[:, rank:]))
        B = rng.normal(size=(side, side, len(x)))
        B, centre = (B + B.swapaxes(0, 1)).reshape(side**2, -1), np.eye(side).ravel()
    else:
        v, B, centre = rng.normal(size=side), rng.normal(size=(side + 1, len(x))), np.eye(side + 1)[-1]
        point, dual = np.r_[v, np.linalg.norm(v)], np.r_[-v, np.linalg.norm(v)]
    B = _without(B, ray) + np.outer(centre, ray)
    return Cone(semidefinite, B, point - B @ x), dual


def _contradict(rng, p, x, duals):
    """Add a row that a few of the constraints rule out, by a small share of their terms."""
    K = np.vstack([np.eye(len(x)), p.A])
    y = rng.normal(size=len(K)) * (rng.random(len(K)) < 4 / len(K))
    y *= np.isfinite(np.where(y > 0, p.upper, p.lower))
    bounds = np.where(y > 0, p.upper, np.where(y < 0, p.lower, 0.0))
    row, most, terms = y @ K, y @ bounds, abs(y) @ (abs(K) @ (abs(x) + 1) + abs(bounds))
    for cone, dual in zip(p.cones, duals, strict=True):
        row, most = row - dual @ cone.B, most + dual @ cone.offset
        terms += abs(dual) @ (abs(cone.B) @ (abs(x) + 1) + abs(cone.offset))
    p.A = np.vstack([p.A, row])
    p.lower, p.upper = np.r_[p.lower, most + GAP[p.dtype] * (terms or 1.0)], np.r_[p.upper, np.inf]
