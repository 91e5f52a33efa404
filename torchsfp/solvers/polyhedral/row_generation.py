"""On a system with far more rows than unknowns, such as a dose matrix, Newton's method takes only the rows that matter.

Each round solves a few of the rows, and adds those that its result violates most. If the few have no solution, neither
has the whole. Further rounds then seek the best fit, for which that of the few is a lower bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsfp.linalg import widened
from torchsfp.operators import Matrix
from torchsfp.problem import BoundProblem
from torchsfp.sets import Box
from torchsfp.solvers.polyhedral.cost import polyhedron_size
from torchsfp.solvers.polyhedral.form import is_shared, standard_form
from torchsfp.solvers.polyhedral.interior_point import certify, softened
from torchsfp.solvers.polyhedral.mehrotra import InteriorPoint, Termination, farkas
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, on_host
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.attempt import Attempt
from torchsfp.solvers.run.books import host_copies, send
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Program
from torchsfp.solvers.run.stage import Array, Claim, Stage


def is_tall(run: Run) -> bool:
    m, n = polyhedron_size(run) or (0, 0)
    return (
        m >= SETTINGS.tall * n
        and m * n * n > SETTINGS.least_tall_flops
        and n <= SETTINGS.largest_dense_side
        and is_shared(run.problem)
    )


@dataclass
class _System:
    """This is one sample's system, on the host and in float64.

    Its misfit is Σ errorᵢ²/softnessᵢ, over the rows that are not of C.
    """

    A: Any
    lengths: Array
    lower: Array
    upper: Array
    softness: Array | None

    def errors(self, x: Array) -> Array:
        """Return by how much each row is violated. That is negative for one that has room."""
        n, v = len(x), self.A @ x
        return np.maximum(self.lower[n:] - v, v - self.upper[n:])

    def part(self, rows: Array, run: Run) -> Polyhedron:
        n, like = self.A.shape[1], widened(run.x[:1])
        A, entries = self.A[rows], (np.arange(n), n + rows)
        C, Q = (Box(send(self.lower[some], like), send(self.upper[some], like)) for some in entries)
        matrix = Matrix(send(A if isinstance(A, np.ndarray) else A.toarray(), like))
        problem = BoundProblem([matrix], [C], [Q], [1.0], None, like.dtype, [2, 2])
        return Polyhedron.of(run.auxiliary(Program(problem, problem), like, np.ones(1, bool)))


@np.errstate(all="ignore")
def _decide(system: _System, x: Array, run: Run, budget: int) -> tuple[Array, Array | None, int, bool]:
    """Return a solution or else the best fit, any multipliers that prove there is none, the steps, and whether it
    ended.
    """
    n, steps, proof = len(x), 0, None
    chosen, errors, count = np.zeros(len(system.lengths), bool), system.errors(x), SETTINGS.first_rows

    def run_to(P: Polyhedron, goal: float) -> InteriorPoint:
        nonlocal steps
        method = InteriorPoint(P, goal)
        method.iterate.farthest[:] = np.inf
        method.advance(np.ones(1, bool), np.array([budget - steps]))
        steps += int(method.steps[0])
        return method

    for _ in range(SETTINGS.most_rounds):
        scores = np.where(chosen | (system.lengths == 0) & (errors <= 0), -np.inf, errors / system.lengths)
        wanted = np.argsort(-scores)[: int(count * n) + 1]
        chosen[wanted[scores[wanted] > -np.inf]], count = True, SETTINGS.more_rows
        P = system.part(rows := np.flatnonzero(chosen), run)
        if proof is None:
            method = run_to(P, SETTINGS.round_goal)
            if method.end[0] == Termination.INFEASIBLE:
                proof = np.zeros(n + len(chosen))
                proof[np.r_[:n, n + rows]] = on_host(farkas(P, method.iterate) * P.scale)[0]
            elif method.end[0] != Termination.REACHED:
                return x, None, steps, False
        if proof is not None and system.softness is not None:
            method = run_to(softened(P, torch.from_numpy(system.softness[None, rows])), SETTINGS.round_gap)
            if method.end[0] != Termination.REACHED:
                return x, proof, steps, False
        errors = system.errors(x := on_host(P.user_x(method.iterate.x))[0])
        if proof is None:
            if (errors[~chosen] <= 0).all():
                return x, None, steps, True
        elif system.softness is None:
            return x, proof, steps, False
        else:
            soft = system.softness > 0
            misfit = np.where(soft, errors.clip(0) ** 2 / system.softness, 0.0)
            if misfit.sum() <= SETTINGS.fit_slack * misfit[rows].sum() and (errors[~chosen & ~soft] <= 0).all():
                return x, proof, steps, True
    return x, proof, steps, False


def _claims(attempt: Attempt) -> Iterator[Claim]:
    """Run a stage of `solve`. Each sample has rows of its own."""
    from scipy import sparse

    attempt.announce("an interior-point method on the rows that matter")
    run, form = attempt.run, standard_form(attempt.run)
    softness, shape = form.softness(attempt.problem), (form.bounds.shape[2] - form.n, form.n)
    given_sparse = any(A.nonzeros() is not None for A in attempt.problem.operators)
    A = sparse.csr_array(form.rows()[::-1], shape=shape) if given_sparse else on_host(widened(form.dense()[0]))
    lengths, ((lower, upper), x) = np.sqrt((A * A).sum(1)), host_copies(form.bounds, attempt.x)
    proofs, steps, ended = np.zeros_like(lower), 0 * attempt.spent, attempt.running & False
    for b in np.flatnonzero(attempt.running):
        system = _System(A, lengths, lower[b], upper[b], None if softness is None else on_host(widened(softness[b])))
        x[b], proof, steps[b], ended[b] = _decide(system, x[b], run, attempt.limits[b])
        proofs[b] = 0 if proof is None else proof
    yield Claim(point := form.to_user(x), steps)
    if (infeasible := attempt.running & proofs.any(1)).any():
        infeasible = certify(attempt, form, proofs, point, infeasible)
    if attempt.running.any():
        yield Claim(point, steps, False, leaving=True, resting=infeasible & ended)


row_generation = Stage(_claims, drops=False, finds_best_fit=True)
