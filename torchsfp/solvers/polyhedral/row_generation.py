"""On a system with far more rows than unknowns, such as a dose matrix, Newton's method takes only the rows that matter.

Each round solves a few of the rows, and adds those that its result violates most. If the few have no solution, neither
has the whole. Further rounds then seek the best fit, for which that of the few is a lower bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import widened
from torchsfp.operators import Matrix
from torchsfp.problem import BoundProblem
from torchsfp.sets import Box
from torchsfp.solvers.polyhedral.cost import LARGEST_DENSE_SIDE, polyhedron_size
from torchsfp.solvers.polyhedral.form import StandardForm, is_shared
from torchsfp.solvers.polyhedral.host import host_copies
from torchsfp.solvers.polyhedral.interior_point import certify, softened
from torchsfp.solvers.polyhedral.mehrotra import InteriorPoint, Termination, farkas
from torchsfp.solvers.polyhedral.polyhedron import Polyhedron, on_host
from torchsfp.solvers.run.driver import Array, Attempt, Run, send
from torchsfp.solvers.run.program import Program

TALL, LEAST_FLOPS = 5, 1e10
"""Leaving rows out pays from this many rows for each unknown, and this cost of a Newton step on all of them."""
FIRST_ROWS, MORE_ROWS, ROUNDS = 1.0, 0.5, 40
"""For each unknown, the first round takes so many rows, and each later one adds so many, for at most so many rounds.

More rows make fewer and dearer rounds.
"""
FEASIBLE_SHARE = 0.1
"""A round meets its rows within this share of the tolerance."""
FIT_GAP, FIT_SLACK = 1e-9, 1.02
"""A round's best fit stops at this gap, and is accepted if the whole system's misfit is within this factor of its own.
"""


def is_tall(run: Run) -> bool:
    m, n = run.once(polyhedron_size) or (0, 0)
    return m >= TALL * n and m * n * n > LEAST_FLOPS and n <= LARGEST_DENSE_SIDE and is_shared(run.problem)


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
        return Polyhedron.of(Run(Program(problem, problem), like, run.rtol, run.atol, 1))


def _decide(system: _System, x: Array, run: Run, budget: int) -> tuple[Array, Array | None, int, bool]:
    """Return a solution or else the best fit, any multipliers that prove there is none, the steps, and whether it
    ended.
    """
    n, steps, proof = len(x), 0, None
    chosen, errors, count = np.zeros(len(system.lengths), bool), system.errors(x), FIRST_ROWS

    def run_to(P: Polyhedron, goal: float) -> InteriorPoint:
        nonlocal steps
        method = InteriorPoint(P, goal)
        method.advance(np.ones(1, bool), np.array([budget - steps]))
        steps += int(method.steps[0])
        return method

    for _ in range(ROUNDS):
        scores = np.where(chosen | (system.lengths == 0) & (errors <= 0), -np.inf, errors / system.lengths)
        wanted = np.argsort(-scores)[: int(count * n) + 1]
        chosen[wanted[scores[wanted] > -np.inf]], count = True, MORE_ROWS
        P = system.part(rows := np.flatnonzero(chosen), run)
        if proof is None:
            method = run_to(P, FEASIBLE_SHARE)
            if method.end[0] == Termination.INFEASIBLE:
                proof = np.zeros(n + len(chosen))
                proof[np.r_[:n, n + rows]] = on_host(farkas(P, method.iterate) * P.scale)[0]
            elif method.end[0] != Termination.REACHED:
                return x, None, steps, False
        if proof is not None and system.softness is not None:
            method = run_to(softened(P, torch.from_numpy(system.softness[None, rows])), FIT_GAP)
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
            if misfit.sum() <= FIT_SLACK * misfit[rows].sum() and (errors[~chosen & ~soft] <= 0).all():
                return x, proof, steps, True
    return x, proof, steps, False


@np.errstate(all="ignore")
def few_rows(attempt: Attempt) -> None:
    """Run a stage of `solve` on an attempt that has the whole batch. Each sample has rows of its own."""
    run, form = attempt.run, attempt.run.once(StandardForm.of)
    run.names.append("an interior-point method on the rows that matter")
    matrix, softness = form.matrix(attempt.problem), form.softness(attempt.problem)
    A = on_host(widened(matrix[0])) if isinstance(matrix, Tensor) else matrix
    lengths, ((lower, upper), x) = np.sqrt((A * A).sum(1)), host_copies(form.bounds, attempt.x)
    proofs, steps, ended = np.zeros_like(lower), 0 * attempt.spent, attempt.running & False
    for b in np.flatnonzero(attempt.running):
        system = _System(A, lengths, lower[b], upper[b], None if softness is None else on_host(widened(softness[b])))
        x[b], proof, steps[b], ended[b] = _decide(system, x[b], run, run.max_iterations - attempt.spent[b])
        proofs[b] = 0 if proof is None else proof
    found = attempt.examine(form.to_user(x))
    if (infeasible := proofs.any(1) & ~found.solved).any():
        found.resting = certify(attempt, form, proofs, found.x, infeasible) & ended
    attempt.note_through(0, steps, found.measure.residual, attempt.running)
    attempt.finish(attempt.running, steps, found)
