"""True verdicts where the rounding of the data, or its spread of sizes, could decide them."""

from math import inf

import numpy as np
import pytest
import torch
from programs import build
from scipy import optimize, sparse
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets
from torchsfp.rounding import DOUBLE, SINGLE, rounding_of

PRECISIONS = {"float32": lambda t: t, "float32 numbers in float64": lambda t: t.double()}
each_precision = pytest.mark.parametrize("given", PRECISIONS.values(), ids=PRECISIONS)


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_programs_of_known_status(first, device):
    faults = {seed: (p := build(seed)).fault(p.run(device)) for seed in range(first, first + 20)}
    assert not any(faults.values()), faults


@pytest.mark.slow
@pytest.mark.parametrize("widened", [False, True])
def test_many_more_programs_of_known_status(widened):
    faults = [(p := build(seed)).fault(p.run(widened=widened)) for seed in range(121, 720, 2)]
    assert faults.count("false") == 0
    assert faults.count("undecided") <= 1


@pytest.mark.parametrize("method", [None, "byrne"])
@pytest.mark.parametrize(
    ("C", "Q", "fit"),
    [
        (sets.Box(0, [2e7, 0.1]), sets.Box(lower=[1e7, 0.5]), 0.1),
        (sets.Box(0, [inf, 1]), sets.Point([1e8, 2]), 1.0),
        (sets.Box([0, 1], [inf, 2]), sets.Box([1e8, -inf], [inf, 0]), 1.0),
    ],
)
def test_a_huge_row_excuses_no_small_one(C, Q, fit, method):
    solution = sfp.solve(sfp.Problem(torch.eye(2), C, Q), method)
    assert solution.status == Status.INFEASIBLE
    assert solution.x[1].item() == pytest.approx(fit, rel=1e-4)


def test_a_huge_row_excuses_no_chain_of_rows_that_are_bounded_by_zero():
    A = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, -1, 1], [0, 0, 1]])
    assert sfp.solve(sfp.Problem(A, Q=sets.Box([1e8, 1, 0, -inf], [inf, inf, inf, 0]))).status == Status.INFEASIBLE


def test_a_tiny_entry_is_no_rounding_error_of_a_large_one():
    A = torch.tensor([[1, 1e-8], [1, 0], [0, 1]])
    solution = sfp.solve(sfp.Problem(A, Q=sets.Box([1, 0, 0], [1, 0, inf])))
    assert solution.solved
    assert solution.x[1].item() == pytest.approx(1e8)


def test_a_row_bounded_by_zero_may_be_a_million_times_the_others():
    for seed in range(10):
        torch.manual_seed(seed)
        A = torch.randn(3, 6) * torch.tensor([[1e6], [1], [1]])
        assert sfp.solve(sfp.Problem(A, sets.Box(-9, 9), sets.Point([0, 1, 1]))).solved


@pytest.mark.parametrize("shape", [(9,), (1, 3, 3)])
def test_a_huge_eigenvalue_excuses_no_negative_one(shape):
    u = torch.tensor([[1e8, 0, 0], [0, 1, 2], [0, 2, 1]])
    diagonal = operators.Mask(torch.eye(3).reshape(shape)), sets.Point(u.diag().diag().reshape(shape))
    A, Q = (torch.eye(9)[::4], sets.Point(u.diag())) if len(shape) == 1 else diagonal
    held = sfp.project(u.reshape(shape), sfp.Problem(A, sets.PositiveSemidefinite(), Q))
    free = sfp.project(u.reshape(shape), sfp.Problem(C=sets.PositiveSemidefinite()))
    for solution, entry in ((held, 1.0), (free, 1.5)):
        assert solution.solved
        assert_close(solution.x.reshape(3, 3)[1:, 1:], torch.full((2, 2), entry), rtol=2e-3, atol=0)


@each_precision
@pytest.mark.usefixtures("each_plan")
@pytest.mark.parametrize("seed", [1, 30, 31])
def test_rows_that_are_dependent_but_for_rounding_are_dependent(seed, given):
    torch.manual_seed(seed)
    rows, u = torch.randn(3, 6), torch.randn(6)
    A = given(torch.cat([rows, rows.sum(0, keepdim=True)]))
    solution = sfp.solve(sfp.Problem(A, Q=sets.Point([1, 1, 1, 4])))
    assert solution.status == Status.INFEASIBLE
    assert_close(A @ solution.x, A.new_tensor([1.25, 1.25, 1.25, 3.75]), rtol=1e-4, atol=0)
    assert solution.x.abs().max() < 10
    nearest = sfp.project(given(u), sfp.Problem(A, Q=sets.Point([1, 1, 1, 3])))
    assert nearest.solved
    assert_close(nearest.x.float(), u + rows.pinverse() @ (1 - rows @ u), rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
def test_too_many_equations_are_proved_infeasible_at_their_least_squares_fit(form):
    A, b = torch.randn(20, 5), torch.randn(20)
    given = {"dense": A, "sparse": A.to_sparse(), "function": operators.Function(lambda x: x @ A.T, lambda y: y @ A)}
    solution = sfp.solve(sfp.Problem(given[form], Q=sets.Point(b)))
    assert solution.status == Status.INFEASIBLE
    assert_close(solution.x.flatten(), A.pinverse() @ b, rtol=0, atol=1e-4)


@each_precision
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_a_matrix_that_is_singular_but_for_rounding_has_a_ray(layout, given):
    r = torch.tensor([[0.1, 0.3]])
    cost = objectives.Quadratic(layout(given(r.T @ r)), [-1, 0])
    solution = sfp.minimize(cost, sfp.Problem(C=sets.Box([0, -inf])))
    assert solution.status == Status.UNBOUNDED
    assert_close(solution.ray.float(), torch.tensor([1, -1 / 3]), rtol=1e-4, atol=0)


def test_a_slight_ridge_is_no_rounding_error():
    v = torch.randn(200, 1)
    solution = sfp.minimize(objectives.Quadratic(v @ v.T + 1e-4 * torch.eye(200), torch.randn(200)), sfp.Problem())
    assert solution.solved


def test_a_singular_layer_stays_semidefinite_in_float64():
    v, q = torch.tensor([0.1, 0.3, 0.7]), torch.tensor([[0.0, -0.04, -0.1]])
    shares = sfp.Problem(torch.ones(1, 3), sets.Box(0, 1), sets.Point(1.0))
    layer = sfp.nn.Minimization(objectives.Quadratic(v[:, None] * v), shares)
    assert_close(layer(q), layer.double()(q.double()).float(), rtol=0, atol=1e-4)


@pytest.mark.host
def test_the_rounding_of_a_tensor_is_read_from_its_values():
    rounded = torch.randn(5)
    assert rounding_of([rounded]) == rounding_of([rounded.double()]) == SINGLE
    assert (
        rounding_of([torch.randn(5, dtype=torch.float64)]) == rounding_of([torch.arange(99.0).double() / 4]) == DOUBLE
    )


def test_noisy_recovery_is_as_quick_in_float32():
    A, x = torch.randn(120, 512), torch.randn(16, 512) * (torch.rand(16, 512) < 0.03)
    problem = sfp.Problem(A, Q=sets.Ball(x @ A.T + 0.01 * torch.randn(16, 120), 0.01 * 120**0.5))
    narrow, wide = (sfp.minimize(objectives.L1(), p) for p in (problem, problem.snapshot().double()))
    assert narrow.solved.all()
    assert narrow.iterations.max() <= wide.iterations.max()
    assert_close(narrow.x, wide.x.float(), rtol=0, atol=1e-5 if narrow.x.is_cpu else 1e-4)


def transport(masses):
    n, places = masses.shape[1], torch.arange(masses.shape[1]).to(masses)
    A = torch.cat([torch.eye(n).repeat_interleave(n, 1), torch.eye(n).repeat(1, n)]).to(masses)
    cost = objectives.Linear((places[:, None] - places).square().flatten())
    return sfp.minimize(cost, sfp.Problem(A, sets.Box(0), sets.Point(masses.flatten())))


def monotone_cost(masses):
    """On a line, the least cost pairs the two distributions' quantiles."""
    sums = (masses.double() / masses.double().sum(1, keepdim=True)).cumsum(1).cpu().numpy()
    cuts = np.sort(np.r_[0, sums.ravel()])
    first, second = (np.searchsorted(s, (cuts[1:] + cuts[:-1]) / 2) for s in sums)
    return np.diff(cuts) @ (first - second) ** 2


def test_transport_between_totals_that_agree_but_for_rounding():
    solution = transport(torch.stack([torch.tensor([0, -6, -12.0]).softmax(0), torch.ones(3) / 3]))
    assert solution.solved
    assert solution.objective.item() == pytest.approx(1.65922, rel=1e-5)


@pytest.mark.parametrize("made", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_transport_of_tiny_masses(made, dtype):
    for n in (4, 8, 12, 16):
        masses = (5 * torch.randn(2, n, dtype=made)).softmax(1).to(dtype)
        solution = transport(masses)
        assert solution.solved
        assert solution.objective.item() == pytest.approx(monotone_cost(masses), rel=1e-4)
        plan = solution.x.reshape(n, n)
        assert_close(torch.stack([plan.sum(1), plan.sum(0)]), masses, rtol=3e-5, atol=0)


@pytest.mark.parametrize(("n", "spread"), [(100_000, 1), (100_000, 30)])
def test_capped_shares_of_many_entries(n, spread):
    u = spread * torch.randn(n)
    solution = sfp.project(u, sfp.Problem(torch.ones(1, n), sets.Box(0, 3 / n), sets.Point(1.0)), max_iterations=60)
    values = u.double().cpu().numpy()
    level = optimize.brentq(lambda t: (values - t).clip(0, 3 / n).sum() - 1, -200, 200, xtol=1e-15)
    assert solution.solved
    assert abs(solution.x.cpu().numpy() - (values - level).clip(0, 3 / n)).max() < 1e-3 / n


@pytest.mark.host
def test_a_long_increasing_sequence():
    n = 150_002
    u = (torch.arange(n) / 30 + torch.randn(n)).double()
    differences = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    solution = sfp.project(u, sfp.Problem(differences, Q=sets.Box(0)), max_iterations=60)
    assert solution.solved
    assert_close(solution.x.numpy(), optimize.isotonic_regression(u.numpy()).x, rtol=0, atol=1e-6)


def test_a_named_method_is_judged_in_float64():
    """In float32 the first row rounds to its target exactly, although it is off by a half."""
    problem = sfp.Problem(torch.tensor([[1.0, 1, -1]]), Q=sets.Point(1.0))
    for start in torch.tensor([[2.0**25, 1, 2.0**25 - 2], [1.5, 2.0**23, 2.0**23], [0.5, 2.0**23, 2.0**23 - 1]]):
        assert not sfp.solve(problem, "byrne", x0=start, max_iterations=0).solved


def test_a_proof_stands_although_x_has_drifted_far():
    program = build(2576)
    assert program.status == sfp.Status.INFEASIBLE
    assert program.fault(program.run()) is None
