"""Sparse recovery by the default method."""

import pytest
import torch
from catalogue import l1_problem
from torch.testing import assert_close

import torchsfp as sfp


def recovered(A, count, batch=8):
    n = A.shape[-1]
    x = torch.randn(batch, n, dtype=A.dtype) * (torch.rand(batch, n).argsort(1) < count)
    solution = sfp.solve(l1_problem(A, (A @ x[..., None])[..., 0], x.abs().sum(1)))
    assert solution.solved.all()
    return solution, float(((solution.x - x).norm(dim=1) / x.norm(dim=1)).max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize(("shape", "batch"), [((60, 200), 2), ((60, 200), 128), ((8, 60, 200), 8)])
def test_sparse_signals_take_a_few_rounds(dtype, shape, batch):
    solution, error = recovered(torch.randn(shape, dtype=dtype), 5, batch)
    assert error < 1e-4
    assert solution.iterations.median() <= 5


def test_signals_too_dense_for_pursuit_go_on_to_whitening():
    solution, error = recovered(torch.randn(120, 150, dtype=torch.float64), 50)
    assert "whitened" in solution.method
    assert error < 1e-6


def test_repeated_and_zero_columns():
    A = torch.randn(30, 40)
    solution, _ = recovered(torch.cat([A, A, 0 * A], 1), 4)
    assert solution.x.isfinite().all()


def test_a_warm_start_near_a_dense_solution_is_kept():
    A, x = torch.randn(20, 60, dtype=torch.float64), torch.randn(60, dtype=torch.float64)
    assert_close(sfp.solve(l1_problem(A, A @ x, 100.0), x0=x + 1e-4).x, x, rtol=0, atol=1e-3)


def test_data_that_was_rounded_to_float32_is_as_easy_in_float64():
    A, x = torch.randn(60, 200), torch.randn(4, 200) * (torch.rand(4, 200).argsort(1) < 6)
    problem = sfp.Problem(A.double(), Q=sfp.sets.Point((x @ A.T).double()))
    solution = sfp.minimize(sfp.objectives.L1(), problem, rtol=1e-4)
    assert (solution.method, bool(solution.solved.all())) == ("an active-set method on the support", True)
    assert (solution.x - x).abs().max() < 1e-5
