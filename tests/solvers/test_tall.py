"""Systems with far more rows than unknowns, against SciPy."""

import numpy as np
import pytest
import torch
from dose import BOUNDS, limits, load, misfit, ours
from scipy import optimize, sparse

import torchsfp as sfp
from torchsfp import Status, sets


@pytest.mark.usefixtures("without_kernel")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.host
def test_each_sample_gets_a_solution_or_a_proof_and_its_best_fit(tune, layout, dtype):
    """Overlapping bumps must stay within a band about a step, which is too narrow for the second sample."""
    tune("first_order", least_trial=1)
    tune("polyhedral", least_tall_flops=0, most_flops=-1)
    t = np.linspace(0, 1, 900)
    A = np.exp(-(((t[:, None] - np.linspace(0, 1, 30)) / 0.06) ** 2)).astype(dtype)
    lower, upper = (
        (1 + np.tanh((t - 0.5) / 0.04) + side * np.array([[0.08], [0.02]])).astype(dtype) for side in (-1, 1)
    )
    problem = sfp.Problem(layout(A), [sets.Box(0), sets.HalfSpace(torch.ones(30), 99)], sets.Box(lower, upper))
    solution = sfp.solve(problem, history=True)
    assert solution.method.endswith("the rows that matter")
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert solution.history.isfinite().all()
    assert problem.separation(solution.certificate)[0][1] > 0
    assert misfit(A, lower[0], upper[0], solution.x[0].numpy()) < 1e-9

    def errors(x):
        return A @ x - (A @ x).clip(lower[1], upper[1])

    best = optimize.least_squares(errors, np.full(30, 0.3), bounds=(0, np.inf), ftol=1e-12, xtol=1e-12)
    assert misfit(A, lower[1], upper[1], solution.x[1].numpy()) <= 1.05 * 2 * best.cost


@pytest.mark.slow
def test_a_real_dose_matrix_is_decided(data):
    A, structure = load(data / "imrt" / "tg119.npz")
    found = [ours(A, *limits(structure, bounds, A.dtype)).status for bounds in BOUNDS[:2]]
    assert found == [Status.SOLVED, Status.INFEASIBLE]
