"""A large row or entry never excuses a small one, and no verdict depends on units or order."""

import numpy as np
import pytest
import torch
from catalogue import CONVEX_SETS, OPERATORS, PRESETS, SETS, VECTOR, make_method, make_operator
from scipy import sparse
from scipy.optimize import linprog
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets

precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
FORMS = {
    "dense": lambda d: torch.diag(d),
    "sparse": lambda d: torch.diag(d).to_sparse(),
    "mask": operators.Mask,
    "function": lambda d: operators.Function(lambda x: d * x, input_shape=(2,)),
}


@precisions
@pytest.mark.parametrize("form", FORMS)
def test_a_large_row_hides_no_infeasible_one(form, dtype):
    A, b = FORMS[form](torch.tensor([1e6, 1], dtype=dtype)), torch.tensor([1e6, 2], dtype=dtype)
    status = sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(b)), max_iterations=300).status
    assert status == Status.INFEASIBLE if form in ("dense", "sparse") else status != Status.SOLVED


@pytest.mark.parametrize("name", [None, *PRESETS])
def test_no_method_is_solved_with_the_small_row_broken(name):
    problem = sfp.Problem(torch.diag(torch.tensor([1e6, 1])), sets.Box(0, 1), sets.Point(torch.tensor([1e6, 0.5])))
    solution = sfp.solve(problem, name and make_method(name), max_iterations=30)
    assert (abs(solution.x[1] - 0.5) < 1e-4) == solution.solved
    assert name or solution.solved


@precisions
@pytest.mark.parametrize(
    ("S", "u", "expected"),
    [
        (sets.Box([0, 0], [2e6, 1]), 5, 1),
        (sets.Box([0, 0], [2e6, 1]), 1.01, 1),
        (sets.Box([0, 0], [2e6, 1]), -0.5, 0),
        (sets.Box(upper=[2e6, 0]), 5, 0),
        (sets.HalfSpace([0, 1.0], 1), 5, 1),
        (sets.AffineSubspace([[0, 1.0]], 1), 5, 1),
        (sets.Ball([1e6, 0], 1), 5, 1),
    ],
)
def test_a_large_entry_hides_no_small_one(S, u, expected, dtype):
    point, eye = torch.tensor([1e6, u], dtype=dtype), torch.eye(2, dtype=dtype)
    for problem in (sfp.Problem(eye, Q=S), sfp.Problem(eye, S, sets.Box())):
        solution = sfp.project(point, problem)
        assert solution.solved
        assert_close(solution.x, torch.tensor([1e6, expected], dtype=dtype), rtol=1e-4, atol=1e-3)
        assert sfp.solve(problem, x0=point).iterations > 0


@pytest.mark.parametrize(("error", "solved"), [(1.9e-6, True), (2.2e-6, False)])
@pytest.mark.parametrize("form", ["dense", "sparse", "mask", "function"])
def test_an_entrys_tolerance_is_atol_plus_rtol_times_its_terms(form, error, solved):
    d = torch.tensor([1e6, 1], dtype=torch.float64)
    problem = sfp.Problem(FORMS[form](d), Q=sets.Point(d))
    x0 = torch.tensor([1, 1 + error], dtype=torch.float64)
    assert sfp.solve(problem, x0=x0, rtol=1e-6, atol=1e-6, max_iterations=0).solved == solved


def test_terms_that_cancel_count_in_full():
    A = torch.tensor([[1.0, -1], [1e6, 0]], dtype=torch.float64)
    problem = sfp.Problem(A, Q=sets.Point(A[:, 0] * torch.tensor([0, 100])))
    x0 = torch.tensor([[100, 100 + 1.9e-4], [100, 100 + 2.1e-4]], dtype=torch.float64)
    assert sfp.solve(problem, x0=x0, rtol=1e-6, atol=0, max_iterations=0).solved.tolist() == [True, False]


def random_system(rng, m=7, n=5):
    A, x = rng.integers(-4, 5, (m, n)).astype(float), rng.uniform(-1, 1, n)
    middle = A @ x + rng.choice([0, 2.0]) * rng.standard_normal(m)
    lower, upper = (middle + side * rng.choice([0, 0.5, np.inf], m, p=[0.3, 0.4, 0.3]) for side in (-1, 1))
    return A, lower, upper, rng.choice([-1, -np.inf], n), rng.choice([1, np.inf], n)


def is_feasible(A, lower, upper, x_lower, x_upper):
    rows, limits = np.vstack([A, -A]), np.concatenate([upper, -lower])
    bounds = list(zip(x_lower, x_upper, strict=True))
    return linprog(np.zeros(len(x_lower)), rows[limits < np.inf], limits[limits < np.inf], bounds=bounds).status == 0


@pytest.mark.parametrize("job", ["solve", "project"])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.host
def test_verdicts_agree_with_highs_and_numpy_in_any_units_and_order(seed, job):
    rng = np.random.default_rng(seed)
    A, lower, upper, *box = system = random_system(rng)
    expected, u = Status.SOLVED if is_feasible(*system) else Status.INFEASIBLE, torch.from_numpy(rng.normal(size=5))
    for factor in (1, 1e6, 1e-6):
        order, scales = rng.permutation(len(A)), np.where(np.arange(len(A)) == seed % len(A), factor, 1.0)
        matrix, bounds = scales[:, None] * A[order], (scales * lower[order], scales * upper[order])
        problem = sfp.Problem(matrix, sets.Box(*box), sets.Box(*bounds))
        solution = sfp.solve(problem, max_iterations=600) if job == "solve" else sfp.project(u, problem)
        assert solution.status == expected
        if expected == Status.SOLVED:
            x = solution.x.numpy()
            assert (abs(A @ x - (A @ x).clip(lower, upper)) <= 3e-8 * (abs(A) @ abs(x) + 1)).all()
            assert (abs(x - x.clip(*box)) <= 3e-8).all()


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_meets_each_entry_whatever_the_units_of_one(name):
    A, x = make_operator(name)
    y = A(x.tanh())
    scales = torch.ones_like(y[:1].real)
    scales.view(-1)[0] = 1e6

    def verdicts(target, x0, max_iterations):
        problem = sfp.Problem(operators.Mask(scales) @ A, sets.Box(-1, 1), sets.Point(scales * target))
        solution = sfp.solve(problem, x0=x0, rtol=1e-6, max_iterations=max_iterations)
        return solution.solved, (A(solution.x) - target).abs().flatten(1).amax(1) < 1e-4

    assert verdicts(y, x.tanh(), 0)[0].all()
    # Against the norm of the whole, which the large entry decides, this error would pass.
    assert not verdicts(y + 1e-3 * (scales == 1), x.tanh(), 0)[0].any()
    solved, right = verdicts(y, torch.zeros_like(x), 100)
    assert (right >= solved).all()


@pytest.mark.parametrize("name", [name for name in CONVEX_SETS if name != "NuclearBall"])
def test_every_set_is_met_beside_a_large_row(name):
    S, big = SETS[name](VECTOR).double(), torch.zeros(1, 7, dtype=torch.float64)
    big[0, 0] = 1e6
    inside = S.project(torch.randn(VECTOR, dtype=torch.float64))
    solution = sfp.solve(sfp.Problem([big, torch.eye(7)], Q=[sets.Point(inside @ big.T), S]), rtol=1e-6)
    assert solution.solved.all()
    assert S.distance(solution.x).max() < 1e-5


@pytest.mark.parametrize("path", ["adlittle", "israel", "share2b"])
def test_netlib_rows_hold_one_by_one(data, path):
    file = np.load(data / "netlib" / f"{path}.npz")
    A = sparse.csr_array((file["data"], file["indices"], file["indptr"]), shape=tuple(file["shape"]))
    problem = sfp.Problem(A, sets.Box(file["x_lower"], file["x_upper"]), sets.Box(file["y_lower"], file["y_upper"]))
    solution = sfp.solve(problem, rtol=1e-6, atol=1e-6)
    x = solution.x.numpy()
    assert solution.solved
    assert (abs(A @ x - (A @ x).clip(file["y_lower"], file["y_upper"])) <= 1e-6 * (1 + abs(A) @ abs(x))).all()
