"""The default method: stages chosen by the problem's structure, and never by its batch.

The early stages are the fast ones, and work in a metric of their own. The last minimises the user's own
Σβⱼ dist(Aⱼx, Qⱼ)², so a sample with no solution ends at its best fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, blend, per_sample, safe_divide
from torchsfp.methods import CQ, DouglasRachford, Method, Restarted
from torchsfp.methods.graph import Graph
from torchsfp.methods.splitting import norm_weights
from torchsfp.operators import Matrix
from torchsfp.operators.inverse import LARGEST_DENSE_SIDE
from torchsfp.operators.sparse import BoundSparse
from torchsfp.problem import BoundProblem
from torchsfp.problem.whitening import whiten
from torchsfp.sets import ConvexSet, Point
from torchsfp.solvers.driver import Stage
from torchsfp.solvers.pursuit import Pursuit, PursuitStage, can_pursue
from torchsfp.solvers.scaling import balanced, is_explicit, splitting_weights

Builder = Callable[[BoundProblem, Tensor, Tensor], Stage | None]
SPLITTING_RELAXATION = 1.6


def default_stages(problem: BoundProblem) -> list[Builder]:
    if problem.fixed_point is not None:
        return [partial(_descent, always=True), _cautious]
    if not all(S.exact and S.convex for S in problem.sets):
        return [_whitened, _best_fit] if _can_whiten(problem) else [_descent, _best_fit]
    first: list[Builder] = [_pursuit] if can_pursue(problem) else []
    if _can_whiten(problem):
        return [*first, _whitened, _best_fit]
    budget = _factorization_cost(problem)
    first += [partial(_descent, always=True, budget=budget)] if budget > 20 else []
    return [*first, _splitting, partial(_descent, always=len(problem.C) > 1), _best_fit]


def _can_whiten(problem: BoundProblem) -> bool:
    """Equations with a wide dense matrix. Against a box, splitting is the more reliable."""
    A = problem.operators[0]
    simple = len(problem.Q) == 1 and len(problem.C) == 1 and type(problem.Q[0]) is Point and not problem.C[0].separable
    return simple and type(A) is Matrix and A.size[0] <= min(A.size[1], LARGEST_DENSE_SIDE)


def _factorization_cost(problem: BoundProblem) -> int:
    """About how many gradient iterations a factorisation costs. Trying that many first at most doubles the time."""
    if not is_explicit(problem):
        return 0
    entries = sum(len(A.values) for A in problem.operators if isinstance(A, BoundSparse))
    if any(isinstance(A, BoundSparse) for A in problem.operators):
        return 0 if entries < 100_000 else 300
    shapes = [A.size for A in problem.operators if isinstance(A, Matrix)]
    return min(sum(m for m, _ in shapes), shapes[0][1]) // 12


def _named(method: Method, name: str) -> Method:
    method.name = name
    return method


def _restarted(name: str) -> Method:
    return _named(CQ(inertia=Restarted(), sets="simultaneous", mixing=0.5), name)


def _pursuit(problem: BoundProblem, x: Tensor, _: Tensor) -> Stage:
    return PursuitStage(Pursuit(), problem, last=False)


def _whitened(problem: BoundProblem, x: Tensor, _: Tensor) -> Stage:
    A, target = whiten(problem.operators[0], problem.Q[0])
    white = replace(problem, operators=[A], Q=[target], weights=[1.0], known_lipschitz=1.0)
    return Stage(_restarted("whitened CQ with restarted inertia"), white, last=False)


def _splitting(problem: BoundProblem, x: Tensor, _: Tensor) -> Stage | None:
    if not is_explicit(problem) and any(
        A.gram(x) is None and not isinstance(A, (Matrix, BoundSparse)) for A in problem.operators
    ):
        return None
    graph = Graph.factorized(problem, x, splitting_weights(problem, x))
    if graph.inverse is None:
        return None
    method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
    return Stage(_named(method, "Douglas–Rachford splitting"), problem, last=False)


def _descent(
    problem: BoundProblem, x: Tensor, _: Tensor, always: bool = False, budget: int | None = None
) -> Stage | None:
    """Restarted inertia on the rescaled problem. Unless `always`, it leaves an unscaled one to the last stage."""
    scaled = balanced(problem, x)
    if scaled is None and not always:
        return None
    method = _restarted("CQ with restarted inertia" if scaled is None else "scaled CQ with restarted inertia")
    method.patience = 200
    return Stage(method, scaled or problem, last=False, budget=budget)


def _cautious(problem: BoundProblem, x: Tensor, _: Tensor) -> Stage:
    """No inertia and little of T at a time, which converges for any 0.9-strict pseudocontraction."""
    return Stage(_named(CQ(sets="simultaneous", mixing=0.09), "CQ with an averaged fixed-point map"), problem)


class _Softened(ConvexSet):
    """The proximal map of a squared distance, which goes a fraction of the way to the set."""

    def __init__(self, inner: ConvexSet, fraction: Tensor) -> None:
        super().__init__()
        self.inner = inner
        self.hold("fraction", fraction.flatten(), rank=0)

    def nearest(self, x: Tensor) -> Tensor:
        return blend(x, self.inner.nearest(x), self.value("fraction", x))


def _best_fit(problem: BoundProblem, x: Tensor, _: Tensor) -> Stage:
    if len(problem.C) < 2 or not all(S.exact for S in problem.sets):
        return Stage(_restarted("CQ with restarted inertia"), problem)
    # A gradient step cannot keep to several sets at once. Splitting does, with the distances to Q as its objective.
    weights: list[Scalar] = norm_weights(problem, x, 10.0)
    unit = safe_divide(10.0, as_tensor(problem.lipschitz(x), x), 1.0)
    targets: list[ConvexSet] = []
    for target, beta, weight in zip(problem.Q, problem.weights, weights[len(problem.C) :], strict=True):
        pull = per_sample(beta * unit, x).flatten()
        targets.append(_Softened(target, pull / (pull + as_tensor(weight, x).flatten())))
    graph = Graph.factorized(problem, x, weights)
    method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
    method.patience = 100
    return Stage(_named(method, "Douglas–Rachford splitting for the best fit"), replace(problem, Q=targets))
