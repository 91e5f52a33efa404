"""`minimize`, against other solvers and closed forms."""

import numpy as np
import pytest
import torch
from catalogue import CONVEX_SETS, IMAGE, OPERATORS, SETS, problem_with_operator
from scipy.optimize import linprog
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets


def sparse_signals(batch=6, m=40, n=100, count=5, dtype=torch.float64):
    A, x = torch.randn(m, n, dtype=dtype) / m**0.5, torch.randn(batch, n, dtype=dtype)
    x = x * (torch.rand(batch, n).argsort(1) < count)
    return A, x, x @ A.T


def least_l1(A, b, weights, limit=None):
    A, weights = A.cpu().numpy(), np.tile(np.broadcast_to(np.asarray(weights), A.shape[1]), 2)
    return torch.tensor(
        [linprog(weights, A_eq=np.hstack([A, -A]), b_eq=y, bounds=(0, limit)).fun for y in b.cpu().numpy()]
    )


FORMS = {
    "dense": lambda A: A,
    "each": lambda A: A.expand(3, -1, -1),
    "sparse": lambda A: A.to_sparse(),
    "function": lambda A: operators.Function(lambda x: x @ A.T, lambda y: y @ A),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("count", [2, 30], ids=["sparse", "not sparse"])
def test_least_l1_matches_a_linear_program(form, count):
    (A, _, b), weights = sparse_signals(3, 12, 30, count), 0.5 + torch.rand(30)
    solution = sfp.minimize(objectives.L1(weights), sfp.Problem(FORMS[form](A), Q=sets.Point(b)), rtol=1e-5)
    assert solution.solved.all()
    assert_close(solution.objective, least_l1(A, b, weights.cpu()).to(b), rtol=1e-4, atol=0)
    assert_close(solution.objective, (weights * solution.x.abs()).sum(1))


def test_many_sets():
    A, x, b = sparse_signals(3, 12, 30, 30)
    limit = float(x.abs().max())
    problem = sfp.Problem(
        [A[:5], A[5:]], [sets.Box(-limit), sets.Box(upper=limit)], [sets.Point(b[:, :5]), sets.Point(b[:, 5:])]
    )
    solution = sfp.minimize(objectives.L1(), problem, rtol=1e-5)
    assert solution.solved.all()
    assert_close(solution.objective, least_l1(A, b, 1.0, limit).to(b), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1.0, 1e-5, 1e5])
def test_sparse_signals_are_found_on_their_support_in_any_units(dtype, scale):
    A, x, b = sparse_signals(dtype=dtype)
    solution = sfp.minimize(objectives.L1(), sfp.Problem(scale * A, Q=sets.Point(b)), history=True)
    assert solution.solved.all()
    assert solution.iterations.median() < 12
    assert solution.history.isfinite().all()
    assert_close(scale * solution.x, x, rtol=0, atol=1e-4)


def test_a_sparse_fit_that_is_not_the_least_l1_is_not_taken_for_it():
    A = torch.randn(20, 60, dtype=torch.float64)
    A[:, 0] = (A[:, 1] + A[:, 2] + A[:, 3]) / 5
    solution = sfp.minimize(objectives.L1(), sfp.Problem(A, Q=sets.Point(A[:, 0])), rtol=1e-6)
    assert (solution.solved, float(solution.objective)) == (True, pytest.approx(0.6, rel=1e-5))


@pytest.mark.parametrize("form", ["dense", "function"])
def test_least_l1_within_the_noise_matches_spgl1(form):
    import spgl1

    A, _, b = sparse_signals(2)
    b = b + 0.01 * torch.randn_like(b)
    solution = sfp.minimize(objectives.L1(), sfp.Problem(FORMS[form](A), Q=sets.Ball(b, 0.06)), rtol=1e-6)
    expected = [spgl1.spg_bpdn(A.cpu().numpy(), y, 0.06, opt_tol=1e-9)[0] for y in b.cpu().numpy()]
    assert solution.solved.all()
    assert_close(solution.x.cpu().numpy(), np.array(expected), rtol=0, atol=1e-4)


@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.parametrize("noise", [1e-3, 0.05])
@pytest.mark.parametrize("compiled", [True, False])
def test_the_support_is_found_in_float32_under_any_noise(tune, compiled, noise, batch):
    import spgl1

    A, _, b = sparse_signals(batch, 60, 200, 4, torch.float32)
    A[:, 1], b, radius = A[:, 0], b + noise * torch.randn_like(b), noise * 60**0.5
    tune("recovery", largest_homotopy=2**19 * compiled)
    solution = sfp.minimize(objectives.L1(), sfp.Problem(A, Q=sets.Ball(b, radius)), rtol=1e-4)
    wide = A.double().cpu().numpy()
    least = [abs(spgl1.spg_bpdn(wide, y, radius, opt_tol=1e-9)[0]).sum() for y in b.double().cpu().numpy()]
    assert (solution.solved.all(), solution.iterations.max() <= (3 if compiled and b.is_cpu else 1000)) == (True, True)
    assert_close(solution.objective, torch.tensor(least).to(b), rtol=2e-4, atol=0)


def test_complex_signals_and_a_transform():
    A, x, b = sparse_signals(2, dtype=torch.complex128)
    rotation = torch.linalg.qr(torch.randn(100, 100, dtype=A.dtype)).Q
    solution = sfp.minimize(objectives.L1(transform=rotation), sfp.Problem(A @ rotation, Q=sets.Point(b)), rtol=1e-6)
    assert solution.solved.all()
    assert_close(solution.x @ rotation.T, x, rtol=0, atol=1e-4)


def test_least_total_variation_matches_chambolles_denoiser():
    from skimage.restoration import denoise_tv_chambolle

    y = (torch.rand(4, 3) > 0.5).double().kron(torch.ones(4, 5)) + 0.2 * torch.randn(16, 15)
    expected = torch.tensor(denoise_tv_chambolle(y.cpu().numpy(), 0.2, eps=1e-12, max_num_iter=5000))
    problem = sfp.Problem(operators.Identity(), Q=sets.Ball(y[None, None], (y - expected).norm()))
    solution = sfp.minimize(objectives.TotalVariation(), problem, rtol=1e-5)
    assert solution.solved.all()
    assert_close(solution.x[0, 0], expected, rtol=0, atol=2e-3)


def test_the_nuclear_norm_completes_a_matrix():
    matrix, seen = torch.randn(2, 16, 1) @ torch.randn(2, 1, 14), operators.Mask(torch.rand(2, 16, 14) < 0.7)
    solution = sfp.minimize(objectives.NuclearNorm(), sfp.Problem(seen, Q=sets.Point(seen(matrix))))
    assert solution.solved.all()
    assert_close(solution.x, matrix, rtol=0, atol=1e-2)


@pytest.mark.parametrize("name", CONVEX_SETS)
def test_the_least_norm_in_every_set_is_the_projection_of_0(name):
    S = SETS[name](IMAGE).double()
    solution = sfp.minimize(
        objectives.SquaredNorm(), sfp.Problem(operators.Identity(), Q=S), x0=torch.randn(IMAGE).double()
    )
    assert solution.solved.all()
    assert_close(solution.x, S.project(0 * solution.x), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_users_objective_under_every_operator_matches_project(name):
    (problem, u), sizes = problem_with_operator(name), set()

    def prox(v, step, u):
        sizes.add(len(v))
        return (v + step * u) / (1 + step)

    objective = objectives.Custom(lambda v, u: (v - u).square().flatten(1).sum(1) / 2, prox, args=(u,))
    solution = sfp.minimize(objective, problem, x0=torch.zeros_like(u), rtol=1e-4)
    assert solution.solved.all()
    assert sizes == {len(u)}
    assert_close(solution.objective, objective(sfp.project(u, problem).x), rtol=1e-3, atol=0)


@pytest.mark.parametrize("form", ["dense", "function"])
def test_a_failed_sample_gets_its_status_and_spoils_no_other(form):
    A, _, b = sparse_signals(4)
    b[1], b[2, 0] = 100 * b[1] + 50, torch.nan

    def run(rows):
        return sfp.minimize(
            objectives.L1(), sfp.Problem(FORMS[form](A), sets.Box(-4, 4), sets.Point(b[rows])), rtol=1e-5
        )

    together, alone = run(slice(None)), run(slice(3, None))
    assert together.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE, Status.SOLVED]
    assert together.iterations[3] == alone.iterations[0]
    assert_close(together.x[3], alone.x[0])


def test_a_feasible_start_is_solved_only_if_it_is_optimal():
    A, x, b = sparse_signals(1, count=100)
    problem = sfp.Problem(A, Q=sets.Point(b[0]))
    assert sfp.minimize(objectives.L1(), problem, x0=x[0], max_iterations=2).status == Status.MAX_ITERATIONS
    zero = sfp.minimize(objectives.L1(), sfp.Problem(A, Q=sets.Ball(b[0], 100.0)))
    assert (zero.solved, zero.iterations, zero.objective.shape) == (True, 0, ())
    flat = sfp.Problem(operators.Identity(), Q=sets.Ball(torch.rand(1, 1, 8, 8) + 3, 4.0))
    solution = sfp.minimize(objectives.TotalVariation(), flat)
    assert solution.solved.all()
    assert solution.objective < 1e-3


def test_bad_input_is_named():
    problem = sfp.Problem(torch.ones(1, 3), Q=sets.Point(1.0))
    for call, message in (
        (lambda: sfp.minimize(torch.abs, problem), "objectives"),
        (lambda: objectives.L1(-1), "negative"),
        (lambda: sfp.minimize(objectives.L1(torch.ones(4)), problem), "weights has shape"),
        (lambda: sfp.minimize(objectives.TotalVariation(), problem), "images"),
        (lambda: sfp.minimize(objectives.NuclearNorm(), problem), "matrices"),
        (lambda: sfp.minimize(objectives.L1(), sfp.Problem(torch.eye(2), Q=sets.DoseVolume(1, 0.5))), "not convex"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
