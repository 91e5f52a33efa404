"""The interior-point method as a kernel, which takes the samples of a shared sparse matrix one at a time."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from torchsfp.objectives.terms import Squares
from torchsfp.rounding import SINGLE
from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.polyhedral.polish import Guess
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, balanced_polyhedron, clip
from torchsfp.solvers.polyhedral.settings import SETTINGS, Settings
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.entries import is_zero
from torchsfp.solvers.run.program import Estimate
from torchsfp.solvers.run.stage import Array, Claim, Stage
from torchsfp.solvers.run.tolerance import Entries


def _suits(run: Run) -> bool:
    program, cost = run.program, newton_cost(run)
    smooth = not program.curvature and all(isinstance(g, Squares) for _, g in program.terms)
    return cost is not None and cost.sparse and smooth


@cache
def _tuning(settings: Settings) -> Any:
    from torchsfp._kernels.cpu.mehrotra import Tuning

    return Tuning(*(float(getattr(settings, name)) for name in Tuning._fields))


def _samples(P: Polyhedron) -> Array:
    """Return each sample's vectors for the kernel, with an entry for each of (x, Ax)."""
    data, n = np.zeros((len(P.lower), 8, P.lower.shape[1])), P.n
    data[:, 0], data[:, 1], data[:, 5, n:] = P.lower, P.upper, P.inconsistency
    if P.cost is None:
        data[:, 7] = P.atol * P.scale
    else:
        data[:, 2, :n], data[:, 3, :n] = P.cost, P.curvature
        data[:, 6, n:] = P.face_regularization
    if P.soft is not None:
        data[:, 4, n:] = P.soft
    return data


@np.errstate(all="ignore")
def _entries(P: Polyhedron, x: Array) -> Entries | None:
    """Measure x as it will be returned."""
    if P.form.edges is None:
        return None
    x, scale = P.inside(x), P.scale[:, : P.n]
    returned = (x / scale).astype(np.float32) * scale if P.precision >= SINGLE else x
    values = np.concatenate([x, P.system.product(returned)], 1)
    nearest, flat = clip(values, P.lower, P.upper), np.linalg.norm(x / scale, axis=1, keepdims=True) / P.n**0.5 * scale
    found = (
        np.stack([values, abs(values - nearest), P.points(abs(x), True), P.points(flat, True), abs(nearest)]) / P.scale
    )
    found[1, :, P.form.edges[-1] :] = 0
    return Entries(found[:3], P.form.edges, found[3] * is_zero(found[4], found[3]))


def _claims(attempt: Attempt) -> Iterator[Claim]:
    """Run the kernel. Its steps count only where it succeeds, and it leaves proofs to the method in tensors."""
    from torchsfp._kernels.cpu import interior_point

    attempt.announce("an interior-point method")
    P, (batch, n) = balanced_polyhedron(attempt.run), attempt.x.shape
    system: Any = P.system
    steps, sizes = attempt.running * attempt.limits, np.zeros(batch) if P.cost is None else P.size[:, 0].copy()
    trail = np.zeros((batch, 0 if attempt.run.history is None else min(steps.max(), 2 * SETTINGS.most_steps), n))
    (v, y), sides = np.zeros((2, *P.lower.shape)), np.zeros(P.lower.shape, np.int8)
    accuracy = P.rtol, P.precision, P.uncertainty.data, P.farthest
    given = system.A, system.sizes, system.pattern, _samples(P), sizes, accuracy, _tuning(SETTINGS)
    interior_point.run(batch, 20 * system.flops, *given, steps, trail, v, y, sides)
    for k in range(1, min(steps.max(), trail.shape[1] + 1)):
        attempt.note_point(k, P.user_x(trail[:, k - 1]), np.flatnonzero(steps > k))
    x = P.user_x(v[:, :n])

    def estimate() -> Estimate:
        return Guess.at_sides(P, v, y, sides).estimate(P, attempt.program, x)

    yield Claim(x, steps, steps > 0, estimate=estimate, direct=True, on_face=True, entries=_entries(P, v[:, :n]))


compiled_interior_point = Stage(_claims, _suits, drops=False, skips_start=True, in_float64=True)
