"""Linear and quadratic programs: their optimum, multipliers and rays, whatever their units."""

from itertools import product

import numpy as np
import pytest
import torch
from quadratic import Quadratic
from scipy import sparse
from scipy.optimize import linprog
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets

UNDECIDED = (Status.MAX_ITERATIONS, Status.STALLED)
FORMS = {
    "dense": lambda A: A,
    "sparse": lambda A: A.to_sparse(),
    "function": lambda A: operators.Function(lambda x: x @ A.T, lambda y: y @ A, input_shape=A.shape[1:]),
}
# No compiled stage takes a function, so that form has one plan.
PLANS = [case for case in product(FORMS, ("kernel", "tensors")) if case != ("function", "tensors")]
every_form_and_plan = pytest.mark.parametrize(("form", "each_plan"), PLANS, indirect=["each_plan"])


def random_program(seed):
    """P, q, the ℓ1 weights, A, and the bounds of x and of Ax. Some have no solution, and some no minimum."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 12), rng.integers(1, 12)
    A, R = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7), rng.normal(size=(rng.choice([0, n // 2, n]), n))
    x, weights = rng.normal(size=n), rng.random(n) * (seed % 2)

    def about(v, open_share):
        below, above = rng.exponential(size=(2, len(v))) * (rng.random(len(v)) < 0.85)
        missing = (rng.random((2, len(v))) < open_share) & (below > 0)
        return np.where(missing[0], -np.inf, v - below), np.where(missing[1], np.inf, v + above)

    moved = 3 * rng.normal(size=m) * (rng.random() < 0.25)
    return R.T @ R, rng.normal(size=n), weights, A, *about(x, rng.random()), *about(A @ x + moved, rng.random())


def reference(P, q, weights, A, x_lower, x_upper, y_lower, y_upper):
    """The status by HiGHS, and the least value by PIQP, both for x and a bound t ≥ |x|."""
    from piqp import SparseSolver

    n, eye = len(q), np.eye(len(q))
    G = np.block([[A, 0 * A], [-A, 0 * A], [eye, 0 * eye], [-eye, 0 * eye], [eye, -eye], [-eye, -eye]])
    h, cost = np.r_[y_upper, -y_lower, x_upper, -x_lower, np.zeros(2 * n)], np.r_[q, weights + 1e-12]
    G, h = G[h < np.inf], h[h < np.inf]
    if linprog(0 * cost, G, h, bounds=(None, None)).status == 2:
        return Status.INFEASIBLE, None
    if linprog(cost, G, 0 * h, np.c_[P, 0 * P], 0 * q, bounds=(-1, 1)).fun < -1e-7:
        return Status.UNBOUNDED, None
    solver = SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.setup(sparse.csc_matrix(np.pad(P, (0, n))), cost, G=sparse.csc_matrix(G), h_u=h)
    solver.solve()
    return Status.SOLVED, solver.result.info.primal_obj


def in_other_units(seed, form, dtype, digits=4, **options):
    """The solution, and the factor that its objective has over the reference's."""
    P, q, weights, A, x_lower, x_upper, y_lower, y_upper = map(torch.tensor, random_program(seed))
    rng = np.random.default_rng(seed)
    rows, columns, (unit,) = (torch.tensor(10 ** rng.uniform(-digits, digits, size)) for size in (*A.shape, 1))
    P, A = (unit * columns[:, None] * P * columns).to(dtype), (rows[:, None] * A * columns).to(dtype)
    q, weights = ((unit * columns * v).to(dtype) for v in (q, weights))
    C = sets.Box((x_lower / columns).to(dtype), (x_upper / columns).to(dtype))
    problem = sfp.Problem(FORMS[form](A), C, sets.Box((rows * y_lower).to(dtype), (rows * y_upper).to(dtype)))
    objective = objectives.Quadratic(P.to_sparse() if form == "sparse" else P, q)
    return sfp.minimize(objective + objectives.L1(weights) if seed % 2 else objective, problem, **options), float(unit)


@every_form_and_plan
@pytest.mark.usefixtures("each_plan")
def test_no_status_is_false_in_any_units(form):
    """In units that are far apart a function is seldom decided, so it gets milder ones too."""
    seen = []
    for seed, digits in product(range(8), (4, 0.5)) if form == "function" else product(range(40), [4]):
        (solution, unit), (status, least) = (
            in_other_units(seed, form, torch.float64, digits, max_iterations=300),
            reference(*random_program(seed)),
        )
        seen.append(Status(int(solution.status)))
        assert seen[-1] == status or (form == "function" and seen[-1] in UNDECIDED), seed
        if solution.solved:
            assert float(solution.objective) / unit == pytest.approx(least, rel=1e-5, abs=1e-5), seed
    assert set(seen) >= (
        {Status.SOLVED} if form == "function" else {Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED}
    )


def check_solved_or_undecided(solution, is_right, form):
    """A function cannot be factorised, so a badly scaled one may be left undecided, but never with a false status."""
    if form == "function" and not solution.solved:
        assert Status(int(solution.status)) in UNDECIDED
    else:
        assert (bool(solution.solved), is_right) == (True, True)


@every_form_and_plan
@pytest.mark.usefixtures("each_plan")
@pytest.mark.host
def test_a_large_weight_never_excuses_a_small_one(form):
    A, D = FORMS[form](torch.tensor([[1.0, 1, 2]])), FORMS[form](torch.tensor([1e4, 1, 1]).diag())
    for objective, Q, expected in (
        (objectives.SquaredNorm(D), sets.Point(5.0), [0.0, 1, 2]),
        (objectives.L1(torch.tensor([1e12, 1, 1])), sets.Ball(4, 1), [0.0, 0, 1.5]),
    ):
        solution = sfp.minimize(objective, sfp.Problem(A, Q=Q), max_iterations=1000)
        check_solved_or_undecided(solution, torch.allclose(solution.x, torch.tensor(expected), atol=2e-3), form)


@pytest.mark.parametrize("form", FORMS)
def test_the_smoothest_step_has_the_least_third_differences(form):
    eye = torch.eye(100)
    problem = sfp.Problem(eye[[0, 1, 2, -3, -2, -1]], Q=sets.Point(torch.tensor([0.0, 0, 0, 1, 1, 1])))
    solution = sfp.minimize(objectives.SquaredNorm(FORMS[form](eye.diff(3, 0))), problem, max_iterations=1500)
    check_solved_or_undecided(solution, float(solution.objective) == pytest.approx(8.39e-8, rel=0.01), form)


def test_a_ball_that_is_not_reached_changes_no_distant_projection():
    problem = sfp.Problem(torch.ones(1, 5), [sets.Box(0, 0.3), sets.Ball(0, 10)], sets.Point(1.0))
    solution = sfp.project(torch.tensor([256.0, -200, 49, -249, 704]), problem)
    assert solution.solved
    assert_close(solution.x, torch.tensor([0.3, 0.1, 0.3, 0, 0.3]), rtol=0, atol=1e-3)


JOBS = {
    "solve": sfp.solve,
    "project": lambda problem: sfp.project(torch.tensor([2.0, -1.0]), problem),
    "minimize": lambda problem: sfp.minimize(objectives.SquaredNorm() + objectives.Linear([1, 2]), problem),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_every_job_reads_the_bounds_of_generated_programs(job, form):
    def status(rows, lower, upper, C=None):
        Q = sets.Box(torch.tensor(lower), torch.tensor(upper))
        return JOBS[job](sfp.Problem(FORMS[form](torch.tensor(rows)), C, Q)).status

    corner, zero_row = [[1.0, 0], [0, 1], [1, 1]], [[0.0, 0], [1, 1]]
    assert status(corner, [1, 1, -1e20], [1e20, 1e20, 1], sets.Box(-1e20, 1e20)) == Status.INFEASIBLE
    assert status(corner, [1, 1, -1e20], [1e20, 1e20, 3], sets.Box(-1e20, 1e20)) == Status.SOLVED
    assert status(zero_row, [-np.inf] * 2, [-1.0, 1]) == Status.INFEASIBLE
    assert status(zero_row, [-np.inf] * 2, [-7e-18, 1]) == Status.SOLVED


@every_form_and_plan
@pytest.mark.parametrize("job", ["project", "minimize"])
@pytest.mark.usefixtures("each_plan")
def test_multipliers_are_how_fast_the_least_value_falls(form, job):
    A, G, u = (torch.randn(shape, dtype=torch.float64) for shape in ((2, 6), (3, 6), (4, 6)))

    def least(first, second):
        Q = [sets.Point(first), sets.Ball(second, 0.3) if form == "function" else sets.Box(second - 0.3, second + 0.3)]
        problem = sfp.Problem([FORMS[form](A), FORMS[form](G)], sets.Box(-0.8), Q)
        if job == "project":
            return ((solution := sfp.project(u, problem, rtol=1e-10)).x - u).square().sum(1) / 2, solution
        objective = objectives.SquaredNorm() + objectives.Linear(3 * u) + 0.5 * objectives.L1()
        return (solution := sfp.minimize(objective, problem, rtol=1e-10)).objective, solution

    at, move = ([0.1 * torch.randn(4, m, dtype=u.dtype) for m in (2, 3)] for _ in range(2))
    ahead, behind = (least(*(a + step * d for a, d in zip(at, move, strict=True)))[0] for step in (1e-3, -1e-3))
    rate = sum((y * d).sum(1) for y, d in zip(least(*at)[1].multipliers, move, strict=True))
    assert_close(rate, (behind - ahead) / 2e-3, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unbounded_sample_has_a_ray_and_spoils_no_other(form, dtype):
    """The last sample has a ray as well, but no solution to go from."""
    A, q = torch.tensor([[1.0, -1, 0], [0, 0, 1]], dtype=dtype), torch.tensor([[1.0, 1, 1], [-1, 0, 0], [-1, 0, 0]])
    q, upper = q.to(dtype).requires_grad_(), torch.tensor([[1.0, 2], [1, 2], [1, -2]], dtype=dtype)
    objective = objectives.Quadratic(torch.tensor([0.0, 0, 1], dtype=dtype).diag(), q)
    solution = sfp.minimize(
        objective, sfp.Problem(FORMS[form](A), sets.Box(0), sets.Box(upper=upper)), differentiable=True
    )
    assert solution.status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.INFEASIBLE]
    ray = solution.ray[1]
    assert (ray[0] > 0, ray[0] <= (1 + 1e-5) * ray[1], ray[2]) == (True, True, 0)
    assert not solution.ray[[0, 2]].any()
    assert solution.x[0].abs().max() < 1e-4
    (gradient,) = torch.autograd.grad(solution.x.sum(), q)
    assert (gradient[0].abs().max() < 1e-4, gradient[1:].any()) == (True, False)


def test_a_cone_is_unbounded_only_along_itself():
    q = torch.tensor([[0.6, 0, 1], [1.5, 0, 1]], dtype=torch.float64)
    solution = sfp.minimize(objectives.Linear(q), sfp.Problem(torch.eye(3).double(), Q=sets.SecondOrderCone()))
    assert solution.status.tolist() == [Status.SOLVED, Status.UNBOUNDED]
    assert solution.certificate is solution.ray
    assert solution.x[0].abs().max() < 1e-6


def test_the_least_eigenvalue_is_a_semidefinite_program():
    M = torch.randn(3, 4, 4, dtype=torch.float64)
    problem = sfp.Problem(operators.Identity(), sets.PositiveSemidefinite(), sets.Hyperplane(torch.eye(4).double(), 1))
    solution = sfp.minimize(objectives.Linear(M + M.mT), problem, x0=0 * M)
    assert solution.solved.all()
    assert_close(solution.objective, torch.linalg.eigvalsh(M + M.mT)[:, 0], rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["qp/hs53", "qp/cvxqp1_s", "qp/qscsd1", "qp/ksip", "qp/qgrow22", "mpc/lipmwalk10"])
def test_public_programs_reach_their_least_value(data, name):
    program = Quadratic.load(data / f"{name}.npz")
    solution = sfp.minimize(objectives.Quadratic(program.P, program.q), program.problem(), rtol=1e-7)
    assert (solution.solved, float(solution.objective)) == (True, pytest.approx(program.least, rel=1e-6))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_a_slight_curvature_loosens_no_tolerance(form, size):
    objective = objectives.Linear([-1.0, -2, 1]) + 1e-9 * objectives.SquaredNorm()
    problem = sfp.Problem(
        FORMS[form](torch.tensor([[1.0, 1, 1], [-1, 1, 0]])), sets.Box(0), sets.Box(upper=torch.tensor([size, 0]))
    )
    solution = sfp.minimize(objective, problem)
    assert solution.solved
    assert_close(solution.x / size, torch.tensor([0.5, 0.5, 0]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("side", ["C", "Q"])
def test_the_apex_of_a_cone_is_reached_exactly(side):
    objective = objectives.Linear([0.3, -0.2, 1]) + objectives.SquaredNorm()
    solution = sfp.minimize(
        objective, sfp.Problem(torch.eye(3), **{"Q": sets.Ball(0, 9), side: sets.SecondOrderCone()})
    )
    assert (solution.solved, solution.x.any(), solution.iterations < 200) == (True, False, True)


@pytest.mark.usefixtures("each_plan")
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_equations_that_rounding_has_put_at_odds_are_solved(form):
    """A transport plan's row sums and column sums add up alike only to the rounding of float32."""
    eye, cost, marginals = torch.eye(6), torch.rand(8, 36), (8 * torch.rand(8, 2, 6).double()).softmax(2).flatten(1)
    A = torch.cat([eye.repeat_interleave(6, 1), eye.repeat(1, 6)])
    rounded, exact = (
        sfp.Problem(FORMS[form](A.to(b)), sets.Box(0), sets.Point(b)) for b in (marginals.float(), marginals)
    )
    nearest, cheapest = sfp.project(cost / 36, rounded), sfp.minimize(objectives.Linear(cost), rounded)
    assert (nearest.solved & cheapest.solved & sfp.solve(rounded).solved).all()
    assert_close(nearest.x, sfp.project(cost.double() / 36, exact).x.float())
    rows, *programs = (t.cpu().numpy() for t in (A, cost, marginals))
    least = [linprog(c, A_eq=rows, b_eq=b).fun for c, b in zip(*programs, strict=True)]
    assert_close(cheapest.objective, torch.tensor(least).float())
