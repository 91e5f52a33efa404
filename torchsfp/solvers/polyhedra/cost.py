"""Whether Newton's method suits a problem, and what one of its iterations costs."""

from dataclasses import dataclass

import numpy as np

from torchsfp.operators import Identity
from torchsfp.parts import known
from torchsfp.problem import BoundProblem
from torchsfp.solvers.polyhedra.form import Polyhedron, mostly_zeros

LARGEST_DENSE_SIDE, MOST_NONZEROS, LARGEST_SPARSE_SIDE = 3000, 300_000, 20_000
SMALL_SIDE, SMALL_SPARSE_SIDE = 40, 600
CHEAP_FLOPS, MOST_FLOPS = 2e8, 1e11
SPARSE_TRIAL = 200


@dataclass
class Cost:
    sparse: bool
    iterations: int
    """How many first-order iterations are worth trying first: 0 where a factorisation is cheap."""


def newton_cost(problem: BoundProblem) -> Cost | None:
    """`None` unless the problem is real, polyhedral, given by matrices, and not too large to factorise."""
    operators = problem.operators
    given = [A for A in operators if not A.acts_as(Identity)]
    plain = problem.fixed_point is None and not problem.dtype.is_complex and bool(given)
    if not (plain and all(A.explicit for A in given) and all(S.polyhedral for S in problem.sets)):
        return None
    if any(t.is_complex() for part in (*operators, *problem.sets) for t in part.tensors()):
        return None
    (n,) = known([A.input_shape() for A in given])[0]
    m = sum((problem.operator_of(j).output_shape() or (n,))[0] for j in range(len(problem.Q)))
    dense, entries = known([A.dense() for A in given]), known([A.nonzeros() for A in given])
    if not entries and not (min(m, n) >= SMALL_SIDE and all(map(mostly_zeros, dense))):
        side = min(m, n)
        return Cost(False, 0 if side < SMALL_SIDE else side // 2) if side <= LARGEST_DENSE_SIDE else None
    shared = all(A.ndim == 2 for A in dense) and Polyhedron.has_shared_rows(problem)
    if not shared or sum(map(len, entries)) > MOST_NONZEROS:
        return None
    flops = 0.0 if min(m, n) <= SMALL_SPARSE_SIDE else _sparse_flops(problem, n)
    cheap = flops <= CHEAP_FLOPS and m + n <= LARGEST_SPARSE_SIDE
    return Cost(True, 0 if cheap else SPARSE_TRIAL) if flops <= MOST_FLOPS else None


def _sparse_flops(problem: BoundProblem, n: int) -> float:
    """An overestimate: those of a factor of AA* that fills its envelope, with dense rows and columns set aside."""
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
