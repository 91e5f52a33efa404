"""The compiled interior-point method, beside the one in tensor code and beside dense linear algebra."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets
from torchsfp.objectives.root import square_root
from torchsfp.solvers.run.tolerance import Tolerance


def program(seed, dtype=torch.float64, batch=5):
    """Feasible and bounded, with equations, missing bounds, a singular P, and rows in any units."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(5, 40), rng.integers(20, 40)
    A = sparse.csr_array(rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.2) * 10 ** rng.uniform(-3, 3, (m, 1)))
    R = rng.normal(size=(n // 3, n)) * (rng.random((n // 3, n)) < 0.15)
    y, (below, above) = rng.random((batch, n)) @ A.T, rng.choice([0, 0.1, np.inf], (2, m)) * (abs(A).sum(1) + 1e-3)
    problem = sfp.Problem(A, sets.Box(0, 1), sets.Box(y - below, y + above))
    return objectives.Quadratic(sparse.csr_array(R.T @ R), rng.normal(size=(batch, n))).to(dtype), problem.to(dtype)


@pytest.fixture
def alone(monkeypatch, tune):
    """Calls a job with no stage but the compiled method."""

    def call(job, *arguments, **options):
        with monkeypatch.context() as patch:
            tune("polyhedral", patch, most_work=0)
            patch.setattr("torchsfp.solvers.polyhedral.interior_point._Progress", lambda _: pytest.fail("it gave up"))
            return job(*arguments, **options)

    return call


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_agrees_with_the_tensor_code_and_keeps_the_tolerance(dtype, alone, request):
    programs = [program(seed, dtype) for seed in range(12)]
    found = [(alone(sfp.minimize, *parts), alone(sfp.solve, parts[1])) for parts in programs]
    request.getfixturevalue("without_kernel")
    for (objective, problem), solutions in zip(programs, found, strict=True):
        bound, start = problem.bind()
        for solution in solutions:
            measure = Tolerance.of(bound, start).measure(solution.x)
            assert (solution.solved & measure.feasible).all()
        digits = 1e-4 if dtype == torch.float32 else 1e-8
        assert_close(solutions[0].objective, sfp.minimize(objective, problem).objective, rtol=digits, atol=digits)


def test_its_multipliers_balance_the_gradient(alone):
    objective, problem = program(0)
    solution = alone(sfp.minimize, objective, problem)
    x, (y,) = solution.x, solution.multipliers
    assert_close((x - objective.P(x) - objective.q - problem.operators[0].adjoint(y)).clamp(0, 1), x)


def test_a_sample_is_the_same_whatever_fails_beside_it(alone):
    objective, problem = program(1)
    expected, Q = alone(sfp.minimize, objective, problem), problem.Q[0]
    objective.q[1, 0], Q.lower[3], Q.upper[3] = torch.nan, 1e9, 2e9
    solution, sound = sfp.minimize(objective, problem), [0, 2, 4]
    assert solution.status[[1, 3]].tolist() == [Status.NOT_FINITE, Status.INFEASIBLE]
    assert torch.equal(solution.x[sound], expected.x[sound])
    assert torch.equal(solution.iterations[sound], expected.iterations[sound])


def test_a_history_changes_nothing_and_the_limit_holds(alone):
    for job, parts in (sfp.minimize, program(2)), (sfp.solve, program(2)[1:]):
        plain, kept = alone(job, *parts), alone(job, *parts, history=True)
        assert torch.equal(plain.x, kept.x)
        assert len(kept.history) == plain.iterations.max() + 1
        assert (kept.history[1] > 1e3 * kept.history[-1]).all()
    short = sfp.minimize(*program(2), max_iterations=3)
    assert (short.status.tolist(), short.iterations.tolist()) == ([Status.MAX_ITERATIONS] * 5, [3] * 5)


@pytest.mark.parametrize("share", [0.03, 0.6])
@pytest.mark.parametrize("rank", [1, 12, 60])
def test_the_root_of_a_sparse_matrix_multiplies_back(rank, share):
    rng = np.random.default_rng(rank)
    R = rng.normal(size=(rank, 40)) * (rng.random((rank, 40)) < share) * 10 ** rng.uniform(-4, 4, 40)
    P, skew = R.T @ R, np.triu(R.T @ R, 1) / 2
    for given in (P, P + skew - skew.T):
        x = torch.eye(40, dtype=torch.float64)
        diagonal, factor = square_root(operators.Sparse(sparse.csr_array(given))).parts(x)
        found = (0 * x if diagonal is None else diagonal * x) + (0 if factor is None else factor.adjoint(factor(x)))
        assert (abs(found.numpy() - P) <= 1e-11 * np.outer(P.diagonal(), P.diagonal()) ** 0.5).all()
