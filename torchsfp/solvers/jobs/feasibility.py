"""The default method is a plan of stages, which are chosen by the problem's structure and its device.

The early stages are the fast ones, and work in a metric of their own. The last minimises the user's own
Σβⱼ dist(Aⱼx, Qⱼ)², so a sample with no solution ends at its best fit.
"""

import math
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
from torchsfp.sets import ConvexSet, FixedPoints, Point, Product
from torchsfp.sets.sparsity import Thresholded
from torchsfp.solvers.first_order.acceleration import ExtrapolatedCQ
from torchsfp.solvers.first_order.iterative import MethodStage
from torchsfp.solvers.first_order.weights import balanced, column_scales, is_explicit, splitting_weights
from torchsfp.solvers.polyhedral.active_set import small_polyhedron, work
from torchsfp.solvers.polyhedral.compiled import sparse_polyhedron, suits
from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.polyhedral.device import project_on_device, suits_device
from torchsfp.solvers.polyhedral.interior_point import interior_point
from torchsfp.solvers.polyhedral.row_generation import few_rows, is_tall
from torchsfp.solvers.recovery.least_l1 import can_pursue, pursue
from torchsfp.solvers.recovery.low_rank import GaussNewton, has_low_rank_fit
from torchsfp.solvers.recovery.subspace_pursuit import GROWTHS, has_sparse_fit, subspace_pursuit
from torchsfp.solvers.run.driver import Attempt, PlanRow, Run

SPLITTING_RELAXATION = 1.6
"""Over-relaxation speeds the splitting up. At 2 it would no longer converge."""
SMALL_DENSE, SMALL_SPARSE = 3e5, 4e6
"""Up to this much work, the active-set method comes before splitting, and before the interior-point method."""
LEAST_TRIAL = 50
"""An easy dense problem, or a warm start, gets this many splitting iterations before Newton's method."""
DEAR_FACTORIZATION = 20
"""If a factorisation costs more gradient iterations than this, as many as it costs are tried first."""
LARGE_SPARSE, LARGE_SPARSE_COST = 100_000, 300
"""From this many non-zeros on, a sparse factorisation is taken to cost this many gradient iterations."""
ROWS_PER_ITERATION = 12
"""A dense factorisation costs about a gradient iteration for so many rows."""
CAUTIOUS_MIXING = 0.09
"""The last stage takes this share of T at a time. Less converges for more maps, and more slowly."""
FIT_WEIGHT = 10.0
"""The misfit has this weight against C in the splitting for the best fit. It sets the speed, not the limit."""
DIVERGING = 30.0
"""Inertia is given up on a map once the residual has grown so much. Its usual ripples must stay below that."""
SEARCH_BUDGET, ITERATIVE_SEARCH_BUDGET = 1000, 250
"""A stage on sparsity or rank gets the first count of iterations, or the second if its linear systems need conjugate
gradients.

More of them find more solutions, and delay giving up.
"""


def default_plan(run: Run, *, warm: bool) -> list[PlanRow]:
    if _has(run.problem, Thresholded) and run.problem.fixed_point is None:
        return _search_plan(run.problem)
    problem, cost = run.problem, run.once(newton_cost)
    newton_first = cost is not None and cost.sparse and cost.iterations == 0 and not warm
    newton_later, has_map = cost is not None and not newton_first, problem.fixed_point is not None
    whitens = not has_map and _can_whiten(problem)
    splits = all(S.exact and S.convex for S in problem.sets) and not (has_map or whitens)
    may_turn = not has_map and _has(problem, FixedPoints)
    trial, dear = 0 if cost is None else cost.iterations, _factorization_cost(problem) if splits else 0
    on_device = suits_device(run)
    small = math.inf if on_device else work(run)
    small_first = small <= (SMALL_SPARSE if newton_first else SMALL_DENSE)
    tall = is_tall(run) and not newton_first
    first_splitting = max(LEAST_TRIAL, trial) if newton_later or tall else None
    return [
        PlanRow(has_map, partial(_descent, always=True)),
        PlanRow(can_pursue(run.program), pursue),
        PlanRow(whitens, partial(_whitened, budget=None if cost is None else max(4 * LEAST_TRIAL, trial))),
        PlanRow(on_device, project_on_device, drops=False),
        PlanRow(small_first, small_polyhedron, drops=False),
        PlanRow(newton_first and suits(run), sparse_polyhedron, drops=False),
        PlanRow(newton_first, interior_point, drops=False),
        PlanRow(dear > DEAR_FACTORIZATION, partial(_descent, always=True, budget=dear)),
        PlanRow(splits and not (tall and dear == LARGE_SPARSE_COST), partial(_splitting, budget=first_splitting)),
        PlanRow(tall, few_rows, drops=False),
        PlanRow(small < math.inf and newton_later and not small_first, small_polyhedron, drops=False),
        PlanRow(newton_later and suits(run), sparse_polyhedron, drops=False),
        PlanRow(newton_later, interior_point, drops=False),
        PlanRow(splits and (newton_later or tall), _splitting),
        PlanRow(not (has_map or whitens), partial(_descent, always=may_turn or (splits and len(problem.C) > 1))),
        PlanRow(has_map, _cautious),
        PlanRow(may_turn, _extrapolated),
        PlanRow(not (has_map or may_turn), _best_fit),
    ]


def _search_plan(problem: BoundProblem) -> list[PlanRow]:
    """List the stages for sparsity and rank.

    Gradient steps soon reach a local best fit, and splitting is able to leave one.
    """
    pursues, splits = has_sparse_fit(problem), all(S.exact for S in problem.sets)
    return [
        *(PlanRow(pursues, partial(subspace_pursuit, growth=growth)) for growth in GROWTHS),
        PlanRow(has_low_rank_fit(problem), lambda attempt: GaussNewton(attempt).run()),
        PlanRow(True, partial(_descent, always=True, budget=SEARCH_BUDGET if splits else None)),
        PlanRow(splits, _search),
        PlanRow(True, _extrapolated if _has(problem, FixedPoints) else _best_fit),
    ]


def _has(problem: BoundProblem, kind: type) -> bool:
    return any(isinstance(part, kind) for S in problem.sets for part in S.parts())


def _can_whiten(problem: BoundProblem) -> bool:
    """Tell whether these are equations with a wide dense matrix that whitening would help.

    On a box or a product, splitting rescales x and is the more reliable.
    """
    A = problem.operators[0].dense()
    if A is None or len(problem.Q) != 1 or len(problem.C) != 1:
        return False
    (C,) = problem.C
    rescales = C.separable or (C.acts_as(Product) and C.exact and C.convex)
    return problem.Q[0].acts_as(Point) and not rescales and A.shape[-2] <= min(A.shape[-1], LARGEST_DENSE_SIDE)


def _factorization_cost(problem: BoundProblem) -> int:
    """Estimate how many gradient iterations a factorisation costs.

    Trying that many first at most doubles the time.
    """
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


def _whitened(attempt: Attempt, budget: int | None) -> None:
    problem = attempt.problem
    A, target = whiten(problem.operators[0], problem.Q[0])
    white = replace(problem, operators=[A], Q=[target], weights=[1.0], known_lipschitz=1.0)
    MethodStage(attempt, _restarted("whitened CQ with restarted inertia"), white, budget).run()


def _splitting(attempt: Attempt, budget: int | None = None) -> None:
    problem, x = attempt.problem, attempt.x
    if not all(A.explicit or A.gram(x) is not None for A in problem.operators):
        return
    graph = Graph.factorized(problem, x, splitting_weights(problem, x, column_scales(problem, x)))
    if graph.inverse is not None:
        method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
        MethodStage(attempt, _named(method, "Douglas–Rachford splitting"), budget=budget).run()


def _search(attempt: Attempt) -> None:
    """Run splitting without over-relaxation, which would keep it from settling on a set that is not convex."""
    graph = Graph.factorized(attempt.problem, attempt.x, splitting_weights(attempt.problem, attempt.x))
    method = _named(DouglasRachford(graph=lambda *_: graph), "Douglas–Rachford splitting")
    MethodStage(attempt, method, budget=ITERATIVE_SEARCH_BUDGET if graph.inverse is None else SEARCH_BUDGET).run()


def _extrapolated(attempt: Attempt) -> None:
    MethodStage(attempt, ExtrapolatedCQ()).run()


def _descent(attempt: Attempt, always: bool = False, budget: int | None = None) -> None:
    """Run restarted inertia on the rescaled problem. Unless `always`, it leaves an unscaled one to the last stage."""
    if (scaled := balanced(attempt.problem, attempt.x)) is not None or always:
        method = _restarted("CQ with restarted inertia" if scaled is None else "scaled CQ with restarted inertia")
        method.patience = 200
        stage = MethodStage(attempt, method, scaled, budget)
        stage.most_growth = DIVERGING if _has(attempt.problem, FixedPoints) else None
        stage.run()


def _cautious(attempt: Attempt) -> None:
    """Run with no inertia and little of T at a time, which converges for any 0.9-strict pseudocontraction."""
    method = _named(CQ(sets="simultaneous", mixing=CAUTIOUS_MIXING), "CQ with an averaged fixed-point map")
    MethodStage(attempt, method).run()


class _SquaredDistance(Proximal):
    """This is ½·weight·dist(v, S)², whose proximal map goes a fraction of the way to the set."""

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
        return MethodStage(attempt, _restarted("CQ with restarted inertia")).run()
    # A gradient step cannot keep to several sets at once. Splitting does, with the distances to Q as its objective.
    unit = per_sample(safe_divide(FIT_WEIGHT, as_tensor(problem.lipschitz(x), x), 1.0), x)
    graph = Graph.factorized(problem, x, norm_weights(problem, x, FIT_WEIGHT))
    method = DouglasRachford(graph=lambda *_: graph, relaxation=SPLITTING_RELAXATION)
    distances = (_SquaredDistance(S, beta * unit) for S, beta in zip(problem.Q, problem.weights, strict=True))
    method.maps, method.patience = (*problem.C, *distances), 100
    return MethodStage(attempt, _named(method, "Douglas–Rachford splitting for the best fit")).run()
