"""The compiled kernel for small polyhedra: its claims, what it keeps between calls, and where it runs."""

import gc
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
import torch
from families import Case, families
from layer_peers import with_daqp
from projection import stated
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import objectives, sets
from torchsfp.solvers.run.tolerance import Tolerance

KERNEL = "a dual active-set method"


def awkward(seed):
    """Feasible, with rows that repeat, add up or meet in one point, in any units and from any distance."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 14), rng.integers(1, 10)
    A = rng.integers(-2, 3, (m, n)) * 1.0 if seed % 2 else rng.normal(size=(m, n))
    A[0] = A[1] - A[-1] * rng.integers(2)
    A *= 2.0 ** rng.integers(-12, 12, (m, 1))
    y = rng.integers(-4, 5, (8, n)) / 4 @ A.T
    below, above = abs(A).sum(1) * rng.choice([0, 0, 0.25, 1e30], (2, 1, m))
    return Case(rng.normal(size=(8, n)) * 10 ** rng.uniform(-1, 3), A, y - below, y + above, -1.0, 1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.host
def test_what_it_calls_solved_is_within_the_tolerance_and_nearest(dtype, monkeypatch, tune):
    alone = more = compared = 0
    for seed in range(40):
        u, problem = stated(awkward(seed), dtype)
        solution, bound = sfp.project(u, problem, max_iterations=100), problem.bind(u)[0]
        alone += solution.method == KERNEL
        measure = Tolerance.of(bound, u).measure(solution.x)
        assert (measure.feasible | ~solution.solved).all(), seed
        with monkeypatch.context() as other:
            tune("polyhedral", other, most_work=0)
            newton = sfp.project(u, problem, max_iterations=100)
        both = solution.solved & newton.solved
        compared += both.sum()
        more += solution.solved.sum() - newton.solved.sum()
        assert_close(solution.x[both], newton.x[both], rtol=0, atol=1e-3 if dtype == torch.float32 else 1e-7)
    assert (alone >= 30, more >= 0, compared >= 280) == (True, True, True)


@pytest.mark.host
def test_every_job_takes_it():
    u, problem = stated(case := families(4, size=0.2)["portfolio"])
    R = torch.randn(20, 20, dtype=u.dtype) / 9 + torch.eye(20)
    least = sfp.minimize(objectives.SquaredNorm(R) / 2 + objectives.Linear(-u), problem)
    assert {sfp.solve(problem).method, sfp.project(u, problem).method, least.method} == {KERNEL}
    # The minimiser is a fixed point of the projected gradient step.
    assert_close(with_daqp(case._replace(u=(least.x - least.x @ R.T @ R + u).numpy())), least.x)


CHANGES = {
    "the matrix, unseen by autograd": lambda p: p.operators[0].tensor.data.mul_(-1),
    "a bound, through NumPy": lambda p: np.copyto(p.Q[0].upper.numpy(), 0.7),
    "a number": lambda p: setattr(p.C[0], "upper", 0.1),
    "a tensor for another": lambda p: setattr(p.Q[0], "upper", p.Q[0].upper + 1),
    "a set for another": lambda p: p.C.add_module("0", sets.Simplex(0.1)),
    "the dtype": lambda p: p.half().double(),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.host
def test_a_layer_that_holds_its_problem_is_never_stale(change):
    u, problem = stated(families(4)["safety filter"])
    layer = sfp.nn.Projection(problem)
    before = [layer(u) for _ in range(3)][-1]
    CHANGES[change](problem)
    expected = sfp.project(u, sfp.Problem(problem.operators[0], problem.C[0], problem.Q[0])).x
    assert not torch.equal(expected, before)
    assert torch.equal(layer(u), expected)


OBJECTIVE_CHANGES = {
    "P, unseen by autograd": lambda g: g.term.P.tensor.data.mul_(3),
    "q": lambda g: g.term.q.data.add_(1),
    "a factor": lambda g: setattr(g, "factor", 5.0),
}


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize("change", [*CHANGES, *OBJECTIVE_CHANGES])
@pytest.mark.host
def test_a_layer_that_holds_its_objective_too_is_never_stale(change, definite):
    q, problem = stated(families(4)["safety filter"])
    R = torch.randn(q.shape[1] + (2 if definite else -1), q.shape[1], dtype=q.dtype)
    objective = 2 * objectives.Quadratic(R.T @ R, q[0].clone())
    layer = sfp.nn.Minimization(objective, problem)
    before = [layer(30 * q.roll(k, 0)) for k in (2, 1, 0)][-1]
    CHANGES[change](problem) if change in CHANGES else OBJECTIVE_CHANGES[change](objective)
    expected = sfp.minimize(objectives.Linear(30 * q) + deepcopy(objective), deepcopy(problem)).x
    assert not torch.equal(expected, before)
    assert torch.equal(layer(30 * q), expected)


def test_a_held_program_takes_each_call_as_a_new_one_would():
    q, problem = stated(families(4)["safety filter"])
    held = objectives.Quadratic(torch.eye(q.shape[1], dtype=q.dtype) + 0.1)

    def outcome(cost, start, held, problem):
        cost = cost.clone().requires_grad_()
        solution = sfp.minimize(objectives.Linear(cost) + held, problem, x0=start, differentiable=True)
        return solution.x, solution.objective, *torch.autograd.grad(solution.x.square().sum(), cost)

    for cost, start in [(q, None), (q[0], None), (q, q), (q, q[0]), (q.float(), None)]:
        for factor in (1, 2, -3, 4):
            expected = outcome(factor * cost, start, deepcopy(held), deepcopy(problem))
            assert_close(outcome(factor * cost, start, held, problem), expected)
        assert torch.equal(sfp.project(q, problem).x, sfp.project(q, deepcopy(problem)).x)
    x = q.clone().requires_grad_()
    assert torch.autograd.gradcheck(sfp.nn.Minimization(held, problem), x)


def test_a_held_problem_is_still_checked_and_can_be_freed():
    u, problem = stated(families(4)["safety filter"])
    for _ in range(3):
        with torch.inference_mode():
            sfp.project(u, problem)
    for _ in range(3):
        sfp.project(u.requires_grad_(), problem).x.sum().backward()
    (gradient,) = torch.autograd.grad(sfp.project(u, problem).x.sum(), u)
    assert_close(3 * gradient, u.grad)
    problem.Q[0].upper.requires_grad_()
    sfp.project(u, problem).x.sum().backward()
    assert problem.Q[0].upper.grad.any()
    problem.Q[0].upper.data[2, 0] = -torch.inf
    with pytest.raises(ValueError, match="sample 2"):
        sfp.project(u, problem)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.host
def test_it_runs_in_threads_and_in_workers():
    u, problem = stated(case := families(8, size=0.5)["trajectory"])
    layer, expected = sfp.nn.Projection(problem), with_daqp(case)
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(layer, [u] * 12)), [expected] * 12)
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader([u], None, collate_fn=layer, **options)
    assert_close(list(loader), [expected])


@pytest.mark.slow
def test_it_says_when_it_compiles_and_needs_no_folder_to_write_to(tmp_path):
    def messages(claim, first_line=""):
        script = f"{first_line}\nimport torch, torchsfp as sfp\nones = torch.ones(9)\nassert {claim}"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
        ).stderr

    solves = "sfp.solve(sfp.Problem(torch.eye(2), Q=sfp.sets.Point(1.0))).solved"
    assert [messages(solves).count("compiling") for _ in range(2)] == [1, 0]
    # The kernel of least ℓ1 is quicker to compile.
    fits = "sfp.minimize(sfp.objectives.L1(), sfp.Problem(torch.rand(9, 20), Q=sfp.sets.Ball(ones, 1))).solved"
    assert "compiling" in messages(fits, "import numba.core.caching as c; c.CacheImpl._locator_classes = []")
