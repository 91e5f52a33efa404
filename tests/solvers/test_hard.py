"""Badly scaled problems, and certificates."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from netlib import System, is_decided, ours
from scipy import sparse

import torchsfp as sfp
from torchsfp import Status, sets

FEASIBLE = ["25fv47", "adlittle", "afiro", "bandm", "israel", "scagr7", "share2b"]


def netlib(folder, name, scrambled):
    file, rng = np.load(folder / "netlib" / f"{name}.npz"), np.random.default_rng(1)
    A = sparse.csr_array((file["data"], file["indices"], file["indptr"]), shape=tuple(file["shape"]))
    rows, factors = np.arange(A.shape[0]), np.ones(A.shape[0])
    if scrambled:
        rows, factors = rng.permutation(rows), 10 ** rng.uniform(-2, 2, len(rows))
    A = sparse.diags_array(factors) @ A[rows]
    bounds = (file["x_lower"], file["x_upper"]), (factors * file["y_lower"][rows], factors * file["y_upper"][rows])
    solution = sfp.solve(sfp.Problem(A, *(sets.Box(*b) for b in bounds)), rtol=1e-6, atol=1e-6, max_iterations=300)
    return A, bounds, solution


@pytest.mark.parametrize("scrambled", [False, True])
@pytest.mark.parametrize("name", FEASIBLE)
def test_feasible_netlib_systems_are_solved(data, name, scrambled):
    A, bounds, solution = netlib(data, name, scrambled)
    assert solution.solved
    for v, (lower, upper) in zip((solution.x.numpy(), A @ solution.x.numpy()), bounds, strict=True):
        assert np.linalg.norm(v - v.clip(lower, upper)) <= 1e-6 * (1 + np.linalg.norm(v))


@pytest.mark.parametrize("scrambled", [False, True])
@pytest.mark.parametrize("name", ["bgetam", "box1", "galenet", "klein1", "refinery", "woodinfe"])
def test_infeasible_netlib_systems_are_certified(data, name, scrambled):
    A, bounds, solution = netlib(data, name, scrambled)
    assert solution.status == Status.INFEASIBLE
    y, support = solution.certificate.numpy(), 0
    for slope, (lower, upper) in zip((-A.T @ y, y), bounds, strict=True):
        used = abs(slope) > 1e-9 * abs(A).max()
        support += slope[used] @ np.where(slope > 0, upper, lower)[used]
    assert support < 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(8))
def test_tight_ill_conditioned_feasible_problems_are_never_called_infeasible(seed, dtype):
    """Integers times powers of two make b = Ax exact, so each problem is feasible as it is stored."""
    torch.manual_seed(seed)
    m, n = (8, 14) if seed % 2 else (14, 8)
    A = torch.randint(-8, 9, (m, n)).to(dtype)
    A[1:4] = 256 * A[0] + torch.randint(-1, 2, (3, n))
    x = torch.randint(0, 4, (6, n)).to(dtype) * (torch.rand(6, n) < 0.5)
    rows, columns = (2.0 ** torch.randint(-10, 11, (size,)) for size in (m, n))
    A, b, x = rows[:, None] * A * columns, rows * (x @ A.T), x / columns
    C = sets.Box(0) if seed % 4 < 2 else sets.Box(0, x.amax(0))
    for Q in (sets.Point(b), sets.Box(lower=b)):
        assert (sfp.solve(sfp.Problem(A, C, Q), max_iterations=1200).status != Status.INFEASIBLE).all()


@pytest.mark.parametrize("method", [None, "byrne"])
def test_a_distant_solution_is_no_proof_of_infeasibility(method):
    A = torch.tensor([[1.0, 0], [1, 1e-12]], dtype=torch.float64)
    problem = sfp.Problem(A, sets.Box(0), sets.Point(torch.tensor([1.0, 2])))
    assert sfp.solve(problem, method, max_iterations=500).status != Status.INFEASIBLE


def test_ill_conditioned_equations_with_a_level_set():
    left, _, right = torch.linalg.svd(torch.randn(20, 50, dtype=torch.float64), full_matrices=False)
    A, x = left * torch.logspace(0, -3, 20) @ right, torch.randn(50, dtype=torch.float64)
    ball = sets.LevelSet(lambda v: v.square().sum(1) - x.square().sum())
    assert sfp.solve(sfp.Problem(A, ball, sets.Point(A @ x)), x0=3 * torch.randn_like(x), max_iterations=200).solved


def test_a_large_sparse_problem_is_factorised_sparsely():
    n = 20_000
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    b = A @ np.sin(np.arange(n) / 3)
    solution = sfp.solve(sfp.Problem(A, sets.Box(-1.5, 1.5), sets.Box(b - 1e-3, b + 1e-3)), rtol=1e-6)
    assert solution.solved
    assert solution.method == "an interior-point method"


@pytest.mark.parametrize("name", ["adlittle", "israel", "share2b", "klein1", "woodinfe"])
def test_a_matrix_that_is_kept_dense_as_on_a_gpu_gets_the_same_verdict(data, name, monkeypatch):
    monkeypatch.setattr("torchsfp.solvers.polyhedral.cost._better_as_sparse", lambda _: False)
    system = System.load(data / "netlib" / f"{name}.npz")
    assert is_decided(system, ours(replace(system, A=system.A.toarray())))
