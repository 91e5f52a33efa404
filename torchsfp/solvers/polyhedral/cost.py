"""This module decides whether Newton's method suits a problem, and what one of its iterations costs."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsfp.objectives.terms import Term
from torchsfp.operators import Identity
from torchsfp.parts import known
from torchsfp.problem import BoundProblem
from torchsfp.runtime import has_float64, on_accelerator
from torchsfp.solvers.polyhedral.form import has_qdldl, is_shared
from torchsfp.solvers.polyhedral.settings import SETTINGS
from torchsfp.solvers.run.driver import Run, per_problem


@dataclass
class Cost:
    """A cost says how Newton's method would factorise, and how long to put it off."""

    sparse: bool
    iterations: int
    """This many first-order iterations are worth trying first. It is 0 where a factorisation is cheap."""


def stays_on_device(x: Tensor) -> bool:
    """Tell whether the batch is too large to hand to the host, and its device has the float64 to do without."""
    return len(x) >= SETTINGS.large_batch and on_accelerator(x) and has_float64(x)


@per_problem
def polyhedron_size(run: Run) -> tuple[int, int] | None:
    """Count about the rows and the columns, if the program is real, polyhedral and given by matrices."""
    problem, n = run.program.blocks, run.x.shape[1]
    plain = problem.fixed_point is None and not problem.dtype.is_complex and run.x.ndim == 2
    if not (plain and all(A.explicit or A.acts_as(Identity) for A in problem.operators)):
        return None
    if not all(S.polyhedral for S in problem.sets):
        return None
    if any(A.real_input for A in problem.operators) and any(t.is_complex() for t in _tensors(problem)):
        return None
    shapes = (
        problem.operator_of(j).output_shape() or [0 if isinstance(S, Term) else n] for j, S in enumerate(problem.Q)
    )
    return sum(shape[0] for shape in shapes), n


def _tensors(problem: BoundProblem) -> list[Tensor]:
    return [t for part in (*problem.operators, *problem.sets) for t in part.tensors()]


@per_problem
def newton_cost(run: Run) -> Cost | None:
    """Return the cost, or `None` unless the program is such a polyhedron and not too large to factorise."""
    if (size := polyhedron_size(run)) is None:
        return None
    program, problem, (m, n) = run.program, run.program.blocks, size
    if not (given := [A for A in problem.operators if A.explicit]):
        # Splitting is then cheap, but Newton's method is surer of an objective's small weights.
        tried = program.optimizes and not program.curvature and n <= SETTINGS.largest_dense_side
        return Cost(False, SETTINGS.sparse_trial) if tried else None
    dense, side = known([A.dense() for A in given]), min(m, n)
    dense_cost = Cost(False, 0 if side < SETTINGS.small_side else side // 2)
    if not is_shared(problem) or (stays_on_device(run.x) and m * n <= SETTINGS.most_densified):
        fits = side <= SETTINGS.largest_dense_side and (len(dense) == len(given) or m * n <= SETTINGS.most_densified)
        return dense_cost if fits else None
    if len(dense) == len(given) and not (_better_as_sparse(dense) and has_qdldl()):
        return dense_cost if side <= SETTINGS.largest_dense_side else None
    small = side <= SETTINGS.small_sparse_side and m * n <= 10 * SETTINGS.most_densified
    flops = 0.0 if small else _sparse_flops(problem, m, n)
    return (
        Cost(True, 0 if flops <= SETTINGS.cheap_flops else SETTINGS.sparse_trial)
        if flops <= SETTINGS.most_flops
        else None
    )


def _better_as_sparse(matrices: list[Tensor]) -> bool:
    """Tell whether dense matrices are small, or on the CPU and mostly zeros."""
    size = sum(A.numel() for A in matrices)
    if size <= SETTINGS.small_matrix or on_accelerator(matrices[0]):
        return size <= SETTINGS.small_matrix
    return sum(int(A.count_nonzero()) for A in matrices) < 0.1 * size


def _sparse_flops(problem: BoundProblem, m: int, n: int) -> float:
    """Overestimate the operations, as those of a factor of AA* that fills its envelope, less dense rows and columns."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    from torchsfp.operators.sparse_inverse import to_scipy

    given = [A for A in problem.operators if A.explicit]
    count = sum(map(len, known(A.nonzeros() for A in given)))
    if count**2 > SETTINGS.most_pairs * max(m, n):
        return math.inf
    A = sparse.csr_array(sparse.vstack([to_scipy(A) for A in given]) != 0).astype(np.float32)
    A = A if m <= n else sparse.csr_array(A.T)
    size, counts = A.shape[0], np.bincount(A.indices, minlength=A.shape[1])
    thick = counts > 3 * size**0.5
    if np.square(counts[~thick], dtype=float).sum() > SETTINGS.most_pairs:
        return math.inf
    A = A[:, np.flatnonzero(~thick)] if thick.any() else A
    gram = sparse.csr_array(A @ A.T + sparse.eye_array(size, dtype=np.float32))
    place = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[gram.indices], gram.indptr[:-1])
    return float(np.square(np.minimum(widths + thick.sum(), size), dtype=float).sum()) / 2
