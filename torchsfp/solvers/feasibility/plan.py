"""The default method: stages chosen by the problem's structure, and never by its batch.

The early stages are the fast ones, and work in a metric of their own. The last minimises the user's own
Σβⱼ dist(Aⱼx, Qⱼ)², so a sample with no solution ends at its best fit.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, blend, per_sample, safe_divide
from torchsfp.methods import CQ, DouglasRachford, Method, Restarted
from torchsfp.methods.graph import Graph
from torchsfp.methods.splitting import norm_weights
from torchsfp.operators.inverse import LARGEST_DENSE_SIDE
from torchsfp.parts import known
from torchsfp.problem import BoundProblem
from torchsfp.problem.whitening import whiten
from torchsfp.proximal import Proximal
from torchsfp.sets import ConvexSet, Point
from torchsfp.solvers.driver import Attempt, Row
from torchsfp.solvers.feasibility.interior import interior_point
from torchsfp.solvers.feasibility.pursuit import Pursuit, PursuitStage, can_pursue
from torchsfp.solvers.iterative import Iterative
from torchsfp.solvers.polyhedra.cost import Cost, newton_cost
from torchsfp.solvers.scaling import balanced, is_explicit, splitting_weights

SPLITTING_RELAXATION = 1.6
LEAST_TRIAL = 50
"""Splitting iterations that an easy dense problem, or a warm start, gets before Newton's method."""
DEAR_FACTORIZATION = 20
"""In gradient iterations. Above it, that many are tried first."""
LARGE_SPARSE, LARGE_SPARSE_COST = 100_000, 300
ROWS_PER_ITERATION = 12
"""A dense factorisation costs about a gradient iteration for so many rows."""
CAUTIOUS_MIXING = 0.09
FIT_WEIGHT = 10.0


def default_plan(*, warm: bool) -> list[Row]:
    costs: dict[int, Cost | None] = {}

    def cost(problem: BoundProblem) -> Cost | None:
        return costs[0] if costs else costs.setdefault(0, newton_cost(problem))

    def newton_first(problem: BoundProblem) -> bool:
        found = cost(problem)
        return found is not None and found.sparse and found.iterations == 0 and not warm

    def newton_later(problem: BoundProblem) -> bool:
        return cost(problem) is not None and not newton_first(problem)

    def splitting(attempt: Attempt) -> None:
        found = cost(attempt.problem) if newton_later(attempt.problem) else None
        _splitting(attempt, None if found is None else max(LEAST_TRIAL, found.iterations))

    return [
        Row(_has_map, partial(_descent, always=True)),
        Row(can_pursue, _pursuit),
        Row(_can_whiten, _whitened),
        Row(newton_first, interior_point),
        Row(lambda p: _can_split(p) and _factorization_cost(p) > DEAR_FACTORIZATION, _descent_on_trial),
        Row(_can_split, splitting),
        Row(newton_later, interior_point),
        Row(lambda p: _can_split(p) and newton_later(p), _splitting),
        Row(lambda p: not (_has_map(p) or _can_whiten(p)), _descent),
        Row(_has_map, _cautious),
        Row(lambda p: not _has_map(p), _best_fit),
    ]


def _has_map(problem: BoundProblem) -> bool:
    return problem.fixed_point is not None


def _can_whiten(problem: BoundProblem) -> bool:
    """Equations with a wide dense matrix. Against a box, splitting is the more reliable."""
    A = problem.operators[0].dense()
    if A is None or _has_map(problem) or len(problem.Q) != 1 or len(problem.C) != 1:
        return False
    simple = problem.Q[0].acts_as(Point) and not problem.C[0].separable
    return simple and A.shape[-2] <= min(A.shape[-1], LARGEST_DENSE_SIDE)


def _can_split(problem: BoundProblem) -> bool:
    return all(S.exact and S.convex for S in problem.sets) and not (_has_map(problem) or _can_whiten(problem))


def _factorization_cost(problem: BoundProblem) -> int:
    """About how many gradient iterations a factorisation costs. Trying that many first at most doubles the time."""
    if not is_explicit(problem):
        return 0
    if entries := known([A.nonzeros() for A in problem.operators]):
        return 0 if sum(map(len, entries)) < LARGE_SPARSE else LARGE_SPARSE_COST
    matrices = known([A.dense() for A in problem.operators])
    return min(sum(A.shape[-2] for A in matrices), matrices[0].shape[-1]) // ROWS_PER_ITERATION


def _named(method: Method, name: str) -> Method:
    method.name = name
    return method


def _restarted(name: str) -> Method:
    return _named(CQ(inertia=Restarted(), sets="simultaneous", mixing=0.5), name)


def _pursuit(attempt: Attempt) -> None:
    PursuitStage(Pursuit(), attempt.problem).run(attempt)


def _whitened(attempt: Attempt) -> None:
    problem = attempt.problem
    A, target = whiten(problem.operators[0], problem.Q[0])
    white = replace(problem, operators=[A], Q=[target], weights=[1.0], known_lipschitz=1.0)
    budget = None if (cost := newton_cost(problem)) is None else max(4 * LEAST_TRIAL, cost.iterations)
    Iterative(_restarted("whitened CQ with restarted inertia"), white, budget).run(attempt)


def _splitting(attempt: Attempt, budget: int | None = None) -> None:
    problem, x = attempt.problem, attempt.x
    if not all(A.explicit or A.gram(x) is not None for A in problem.operators):
        return
    graph = Graph.factorized(problem, x, splitting_weights(problem, x))
    if graph.inverse is not None:
        method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
        Iterative(_named(method, "Douglas–Rachford splitting"), problem, budget).run(attempt)


def _descent(attempt: Attempt, always: bool = False, budget: int | None = None) -> None:
    """Restarted inertia on the rescaled problem. Unless `always`, it leaves an unscaled one to the last stage."""
    problem = attempt.problem
    scaled = balanced(problem, attempt.x)
    if scaled is not None or always or (len(problem.C) > 1 and _can_split(problem)):
        method = _restarted("CQ with restarted inertia" if scaled is None else "scaled CQ with restarted inertia")
        method.patience = 200
        Iterative(method, scaled or problem, budget).run(attempt)


def _descent_on_trial(attempt: Attempt) -> None:
    _descent(attempt, always=True, budget=_factorization_cost(attempt.problem))


def _cautious(attempt: Attempt) -> None:
    """No inertia and little of T at a time, which converges for any 0.9-strict pseudocontraction."""
    method = _named(CQ(sets="simultaneous", mixing=CAUTIOUS_MIXING), "CQ with an averaged fixed-point map")
    Iterative(method, attempt.problem).run(attempt)


class _SquaredDistance(Proximal):
    """½·weight·dist(v, S)², whose proximal map goes a fraction of the way to the set."""

    def __init__(self, target: ConvexSet, weight: Tensor) -> None:
        super().__init__()
        self.target = target
        self.hold("weight", weight.flatten(), rank=0)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        weight = self.value("weight", v)
        return blend(v, self.target.nearest(v), weight / (weight + stiffness))


def _best_fit(attempt: Attempt) -> None:
    problem, x = attempt.problem, attempt.x
    if len(problem.C) < 2 or not all(S.exact for S in problem.sets):
        return Iterative(_restarted("CQ with restarted inertia"), problem).run(attempt)
    # A gradient step cannot keep to several sets at once. Splitting does, with the distances to Q as its objective.
    unit = per_sample(safe_divide(FIT_WEIGHT, as_tensor(problem.lipschitz(x), x), 1.0), x)
    graph = Graph.factorized(problem, x, norm_weights(problem, x, FIT_WEIGHT))
    method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
    distances = (_SquaredDistance(S, beta * unit) for S, beta in zip(problem.Q, problem.weights, strict=True))
    method.maps, method.patience = (*problem.C, *distances), 100
    return Iterative(_named(method, "Douglas–Rachford splitting for the best fit"), problem).run(attempt)
