import math
import warnings

import pytest
import torch
from catalogue import CONVEX_SETS, IMAGE, OPERATORS, SETS, feasible_data, l1_problem, problem_with_operator
from scipy.optimize import lsq_linear
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets

# One problem for each path that the default method can take, from A (m, n) and Ax = b with x in [0, 1].
STRUCTURES = {
    "ℓ1": lambda A, b: sfp.Problem(A, sets.L1Ball(0.6 * A.shape[1]), sets.Point(b)),
    "ball": lambda A, b: sfp.Problem(A, sets.Ball(0.5, 0.35 * A.shape[1] ** 0.5), sets.Point(b)),
    "box": lambda A, b: sfp.Problem(A, sets.Box(0, 1), sets.Point(b)),
    "sparse": lambda A, b: sfp.Problem(A.to_sparse(), sets.Box(0, 1), sets.Box(b - b.abs() / 100, b)),
    "no C": lambda A, b: sfp.Problem(A, Q=sets.Point(b)),
    "per sample": lambda A, b: sfp.Problem(A.expand(len(b), -1, -1), sets.Box(0, 1), sets.Point(b)),
    "many": lambda A, b: sfp.Problem(
        [A[:4], A[4:]], [sets.Box(0, 1), sets.Ball(0, 9)], [sets.Point(b[:, :4]), sets.Point(b[:, 4:])]
    ),
    "function": lambda A, b: sfp.Problem(
        operators.Function(lambda x: x @ A.T, input_shape=A.shape[1:]), sets.Box(0, 1), sets.Point(b)
    ),
    "level set": lambda A, b: sfp.Problem(
        A, sets.LevelSet(lambda x: (x - 0.5).square().sum(1) - A.shape[1] / 8), sets.Point(b)
    ),
}
every_structure = pytest.mark.parametrize("build", STRUCTURES.values(), ids=STRUCTURES)


def equations(dtype=torch.float64, batch=4):
    A = torch.randn(12, 24, dtype=dtype)
    return A, torch.rand(batch, 24, dtype=dtype) @ A.T


def distances(problem, x):
    points = [(S, x) for S in problem.C] + [(S, A(x)) for A, S in problem.pairs()]
    return torch.stack([S.distance(v) for S, v in points]), torch.stack([v.flatten(1).norm(dim=1) for _, v in points])


@every_structure
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-9)])
def test_solved_means_solved(build, dtype, tolerance):
    problem = build(*equations(dtype))
    solution = sfp.solve(problem, rtol=tolerance, atol=tolerance, history=True)
    distance, size = distances(problem, solution.x)
    assert solution.solved.all()
    assert solution.x.dtype == dtype
    assert (distance <= 1.05 * tolerance * (1 + size)).all()
    assert_close(solution.residual, distance.amax(0))
    assert solution.history.shape == (solution.iterations.max() + 1, 4)
    assert torch.equal(solution.history[-1], solution.residual)
    again = sfp.solve(problem, x0=solution.x, rtol=1.1 * tolerance, atol=tolerance)
    assert not again.iterations.any()
    assert torch.equal(again.x, solution.x)


@every_structure
def test_a_sample_is_solved_as_it_would_be_alone(build):
    A, b = equations()
    b[0] *= 50
    b[2, 3] = torch.nan
    together, alone = (sfp.solve(build(A, rows), max_iterations=1000) for rows in (b, b[1:2]))
    assert together.status[1:].tolist() == [Status.SOLVED, Status.NOT_FINITE, Status.SOLVED]
    assert together.iterations[1:3].tolist() == [alone.iterations[0], 0]
    assert_close(together.x[1], alone.x[0])


@every_structure
@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_the_scale_of_a_and_q_changes_nothing(build, scale):
    A, b = equations()
    plain, scaled = sfp.solve(build(A, b)), sfp.solve(build(scale * A, scale * b))
    assert torch.equal(plain.iterations, scaled.iterations)
    assert_close(plain.x, scaled.x)


@every_structure
def test_the_global_generator_is_not_used(build):
    problem, state = build(*equations()), torch.get_rng_state()
    sfp.solve(problem)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("name", SETS)
def test_every_set_on_either_side(name):
    S, A = SETS[name](IMAGE), operators.Blur(torch.tensor([[0.1, 1, 0.2]]))
    for problem in (sfp.Problem(A, Q=S), sfp.Problem(A, S, sets.Box(-5, 5))):
        solution = sfp.solve(problem, x0=3 * torch.randn(IMAGE))
        assert solution.solved.all()
        assert distances(problem, solution.x)[0].max() < 1e-3


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name):
    problem, x0 = problem_with_operator(name)
    solution = sfp.solve(problem, x0=x0)
    assert solution.solved.all()
    assert distances(problem, solution.x)[0].max() < 1e-3


@pytest.mark.parametrize("name", [name for name in CONVEX_SETS if name != "Custom"])
def test_every_set_certifies_a_point_outside_it(name):
    S, point = SETS[name](IMAGE).double(), 3 * torch.randn(IMAGE, dtype=torch.float64)
    point = torch.where(S.contains(point).view(-1, 1, 1, 1), -point, point)
    problem = sfp.Problem(operators.Identity(), S, sets.Point(point))
    solution = sfp.solve(problem, x0=torch.zeros_like(point))
    assert (solution.status == Status.INFEASIBLE).all()
    assert_close(solution.x, S.project(point), rtol=0, atol=1e-5)
    gap, leak = problem.separation(solution.certificate)
    assert (gap > 1e6 * leak).all()


def test_q_may_be_the_origin():
    A, _ = equations(torch.float32)
    for C in (sets.Hyperplane(torch.ones(24), 1), None):
        assert sfp.solve(sfp.Problem(A, C, sets.Point(0)), x0=torch.randn(24)).solved
    assert sfp.solve(sfp.Problem(A.T, Q=sets.Point(0)), x0=torch.randn(12)).solved


def test_disjoint_intervals():
    solution = sfp.solve(sfp.Problem(torch.ones(1, 1), sets.Box(0, 1), sets.Box(2, 3)))
    assert (solution.status, solution.x.item(), solution.residual.item()) == (Status.INFEASIBLE, 1, 1)
    assert solution.certificate.item() == -1
    assert "INFEASIBLE" in solution.summary()


@pytest.mark.parametrize("C", [sets.Box(0, 1), [sets.Box(0), sets.Box(upper=1)], None], ids=["box", "two sets", "none"])
def test_without_a_solution_x_is_the_best_fit_in_the_users_units(C):
    A, b = (
        torch.randn(12, 5, dtype=torch.float64) * torch.logspace(-1, 1, 12)[:, None],
        torch.randn(12, dtype=torch.float64),
    )
    solution = sfp.solve(sfp.Problem([A[:6], A[6:]], C, [sets.Point(b[:6]), sets.Point(b[6:])], weights=[0.9, 0.1]))
    roots = torch.tensor([0.9, 0.1]).sqrt().repeat_interleave(6)
    best = lsq_linear((roots[:, None] * A).cpu(), (roots * b).cpu(), (0, 1) if C else (-math.inf, math.inf), "bvls")
    assert solution.status in (Status.INFEASIBLE, Status.STALLED)
    assert_close(solution.x.cpu(), torch.from_numpy(best.x), rtol=0, atol=1e-5)


def test_whitening_does_not_change_the_best_fit():
    A, b = equations()
    A[:6] *= 10
    problem = l1_problem(A, b, 1.0)
    solution = sfp.solve(problem)
    assert (solution.status == Status.INFEASIBLE).all()
    gradient = (solution.x @ A.T - b) @ A
    assert_close((gradient * solution.x).sum(1), -gradient.abs().amax(1), rtol=1e-5, atol=0)  # Optimal over the ball.


def test_a_named_method_stalls_at_its_own_limit():
    far = sfp.Problem(torch.ones(1, 1), sets.Custom(lambda x: x.clamp(0, 1)), sets.Box(2, 3))
    solution = sfp.solve(far, "censor")
    assert (solution.status, solution.method) == (Status.STALLED, "censor")
    assert solution.x.item() == pytest.approx(1.5)


@pytest.mark.parametrize("method", [None, "byrne"])
def test_a_badly_scaled_problem_runs_out_of_iterations(method):
    A = torch.randn(30, 40, dtype=torch.float64) * torch.logspace(-4, 4, 40)
    problem = sfp.Problem(A, sets.Box(0, 1), sets.Point(A @ torch.rand(40).round().double()))
    solution = sfp.solve(problem, method, max_iterations=3)
    assert (solution.status, solution.iterations) == (Status.MAX_ITERATIONS, 3)


def test_finished_samples_leave_built_in_parts_but_not_a_users():
    (A, b, radius), sizes, users = feasible_data(batch=8), set(), set()
    b[:6] = 0
    hook = torch.nn.modules.module.register_module_forward_pre_hook(lambda _, inputs: sizes.add(len(inputs[0])))
    try:
        assert sfp.solve(l1_problem(A, b, radius), "byrne").solved.all()
    finally:
        hook.remove()
    assert 2 in sizes
    assert sfp.solve(sfp.Problem(A, sets.Custom(lambda x: users.add(len(x)) or x), sets.Point(b))).solved.all()
    assert users == {8}


def test_no_graph_is_kept_and_the_user_is_told():
    A, b, radius = feasible_data()
    with pytest.warns(UserWarning, match="keeps no graph"):
        assert not sfp.solve(l1_problem(A, b.requires_grad_(), radius)).x.requires_grad
    with warnings.catch_warnings(action="error"), torch.inference_mode():
        assert sfp.solve(l1_problem(A, b, radius)).solved.all()


def test_the_progress_bar(capsys):
    sfp.solve(l1_problem(*feasible_data()), progress=True)
    assert "3/3" in capsys.readouterr().err


def test_bad_input_is_named():
    A, b, radius = feasible_data()
    problem = l1_problem(A, b, radius)
    for name in ("rtol", "atol", "max_iterations"):
        with pytest.raises(ValueError, match=name):
            sfp.solve(problem, **{name: -1})
    radius.neg_()
    with pytest.raises(ValueError, match="radius"):
        sfp.solve(problem)
