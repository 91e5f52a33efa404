"""This module runs the compiled interior-point method as a stage of `solve` and `minimize`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsfp.objectives.terms import Squares
from torchsfp.parts import known
from torchsfp.solvers.polyhedral.cost import newton_cost, polyhedron_size, stays_on_device
from torchsfp.solvers.polyhedral.form import StandardForm, has_qdldl, is_shared
from torchsfp.solvers.polyhedral.host import HostCopy, host_copies
from torchsfp.solvers.polyhedral.mehrotra import MOST_STEPS
from torchsfp.solvers.polyhedral.polyhedron import GEOMETRIC_SWEEPS, SWEEPS
from torchsfp.solvers.run.driver import Array, Attempt, Run

LARGEST_DENSE = 2000
"""A dense matrix with up to this many entries is still better treated as a sparse one."""


def suits(run: Run) -> bool:
    program, cost, size = run.program, run.once(newton_cost), run.once(polyhedron_size)
    if cost is None or size is None or program.curvature or not all(isinstance(g, Squares) for _, g in program.terms):
        return False
    small = size[0] * size[1] <= LARGEST_DENSE and not stays_on_device(run.x)
    return cost.sparse or (small and is_shared(program.blocks) and has_qdldl())


@dataclass(frozen=True)
class AnalysedProgram:
    """This is a copy of a program without its q, and its matrix in balanced units with the pattern of its factors."""

    copy: HostCopy
    A: Any
    sizes: Any
    pattern: Any
    scale: Array
    cost: float
    """One sample takes about this many multiplications."""

    @staticmethod
    def of(run: Run) -> "AnalysedProgram":
        from torchsfp._kernels.cpu import ldl, units

        form = run.once(StandardForm.of)
        bounds, *curvature = host_copies(*known([form.bounds, form.curvature]))
        pointers, columns, values = form.rows()
        A, count = ldl.Rows(pointers.astype(np.uint32), columns.astype(np.uint32), values), form.bounds.shape[2]
        scale, spare, geometric = np.empty(count), np.empty(len(values)), GEOMETRIC_SWEEPS * run.program.optimizes
        units.balance(1, 0, A, SWEEPS, geometric, scale, spare, np.zeros((3, count)))
        order, work = _order(pointers, columns, form.n), np.zeros((4, count + 1), np.uint32)
        triangle, parents, starts = (
            ldl.Rows(work[0], np.empty_like(A.columns), spare),
            work[1, 1:],
            np.zeros((2, count + 1), np.int64),
        )
        ldl.permute(1, 0, A, order, triangle, parents, starts[:, 1:], work[2:])
        cost, starts = 20.0 * (starts[1] @ starts[1] + 100 * count), starts.cumsum(1)
        indices = np.empty((2, starts[0, -1]), np.uint32)
        pattern = ldl.Pattern(order, triangle, starts[0], indices[0], starts[1], indices[1])
        ldl.fill(1, 0, pattern, parents, work[2:])
        return AnalysedProgram(
            HostCopy.of(run, bounds, *curvature), A, A._replace(values=abs(values)), pattern, scale, cost
        )


def _order(pointers: Array, columns: Array, n: int) -> Array:
    """Return the approximate minimum-degree ordering, which QDLDL gives only along with a factorisation."""
    import qdldl

    from torchsfp.solvers.polyhedral.sparse_kkt import augmented

    return np.asarray(qdldl.Solver(augmented(pointers, columns, 0.0, n), upper=True).factors()[2], np.uint32)


@np.errstate(all="ignore")
def sparse_polyhedron(attempt: Attempt) -> None:
    """Run the stage on an attempt that has the whole batch. Its steps count only where it succeeds."""
    from torchsfp._kernels.cpu import interior_point as loop

    run, program, system = attempt.run, attempt.program, attempt.run.once(AnalysedProgram.of)
    run.names.append("an interior-point method")
    copy, form, bounds, (batch, n) = system.copy, system.copy.form, system.copy.bounds, run.x.shape
    q = np.zeros((batch, n)) if program.q is None else host_copies(program.q)[0]
    curvature = np.zeros(bounds.shape[1:]) if copy.curvature is None else copy.curvature
    steps = attempt.running * (run.max_iterations - attempt.spent)
    trail = np.zeros((batch, 0 if run.history is None else min(steps.max(), 2 * MOST_STEPS), n))
    x, (v, y), residuals, verdicts = (
        np.zeros((batch, n)),
        np.zeros((2, *curvature.shape)),
        np.zeros(batch),
        np.zeros(batch, np.int8),
    )
    given = system.A, system.sizes, system.pattern, system.scale, bounds, q, curvature, copy.edges, copy.tolerance(run)
    loop.run(batch, system.cost, *given, program.optimizes, steps, trail, x, v, y, residuals, verdicts)
    for k in range(1, min(steps.max(), trail.shape[1] + 1)):
        attempt.note(k, attempt.tolerance.measure(attempt.problem, form.to_user(trail[:, k - 1])).residual, steps > k)
    copy.conclude(attempt, x, v, y, residuals, verdicts, steps)
