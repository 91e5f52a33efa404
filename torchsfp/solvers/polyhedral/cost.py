"""This module decides whether Newton's method suits a problem, and what one of its iterations costs."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsfp.objectives.terms import Term
from torchsfp.operators import Identity
from torchsfp.parts import known
from torchsfp.problem import BoundProblem
from torchsfp.runtime import has_float64, on_accelerator
from torchsfp.solvers.polyhedral.form import is_shared, mostly_zeros
from torchsfp.solvers.run.driver import Run

LARGEST_DENSE_SIDE, MOST_NONZEROS, LARGEST_SPARSE_SIDE = 3000, 300_000, 20_000
"""Newton's method takes a dense side, and sparse non-zeros, up to the first two sizes, and goes first up to the third
sparse side.

Larger factorisations cost more than they save.
"""
SMALL_SIDE, SMALL_SPARSE_SIDE = 40, 600
"""Below these sides, a dense and a sparse factorisation are cheap whatever their pattern."""
CHEAP_FLOPS, MOST_FLOPS = 2e8, 1e11
"""A sparse factorisation comes first up to the first cost, and is not tried beyond the second."""
SPARSE_TRIAL = 200
"""This many first-order iterations are tried before a costly factorisation.

More spare easy problems, and delay hard ones.
"""
LARGE_BATCH = 512
"""From this many samples on, a device's many launches take less time than the host's loop over the samples."""


@dataclass
class Cost:
    """A cost says how Newton's method would factorise, and how long to put it off."""

    sparse: bool
    iterations: int
    """This many first-order iterations are worth trying first. It is 0 where a factorisation is cheap."""


def stays_on_device(x: Tensor) -> bool:
    """Tell whether the batch is too large to hand to the host, and its device has the float64 to do without."""
    return len(x) >= LARGE_BATCH and on_accelerator(x) and has_float64(x)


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


def newton_cost(run: Run) -> Cost | None:
    """Return the cost, or `None` unless the program is such a polyhedron and not too large to factorise."""
    if (size := run.once(polyhedron_size)) is None:
        return None
    program, problem, (m, n) = run.program, run.program.blocks, size
    if not (given := [A for A in problem.operators if A.explicit]):
        # Splitting is then cheap, but Newton's method is surer of an objective's small weights.
        tried = program.optimizes and not program.curvature and n <= LARGEST_DENSE_SIDE
        return Cost(False, SPARSE_TRIAL) if tried else None
    dense, entries, side = known([A.dense() for A in given]), known([A.nonzeros() for A in given]), min(m, n)
    sparse = is_shared(problem) and (entries or (side >= SMALL_SIDE and all(map(mostly_zeros, dense))))
    if not sparse or (stays_on_device(run.x) and m * n <= MOST_NONZEROS):
        fits = side <= LARGEST_DENSE_SIDE and not (entries and m * n > MOST_NONZEROS)
        return Cost(False, 0 if side < SMALL_SIDE else side // 2) if fits else None
    if sum(map(len, entries)) > MOST_NONZEROS:
        return None
    flops = 0.0 if side <= SMALL_SPARSE_SIDE else _sparse_flops(problem, n)
    cheap = flops <= CHEAP_FLOPS and m + n <= LARGEST_SPARSE_SIDE
    return Cost(True, 0 if cheap else SPARSE_TRIAL) if flops <= MOST_FLOPS else None


def _sparse_flops(problem: BoundProblem, n: int) -> float:
    """Overestimate the operations, as those of a factor of AA* that fills its envelope, less dense rows and columns."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    from torchsfp.operators.sparse_inverse import to_scipy

    A = sparse.csr_array(sparse.vstack([to_scipy(A) for A in problem.operators if A.explicit]) != 0).astype(np.float32)
    A = A if A.shape[0] <= n else sparse.csr_array(A.T)
    size, limit = A.shape[0], 3 * A.shape[0] ** 0.5
    thick = np.bincount(A.indices, minlength=A.shape[1]) > limit
    A = A[:, np.flatnonzero(~thick)] if thick.any() else A
    gram = sparse.csr_array(A @ A.T + sparse.eye_array(size, dtype=np.float32))
    place = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[gram.indices], gram.indptr[:-1])
    return float(np.square(np.minimum(widths + thick.sum(), size), dtype=float).sum()) / 2
