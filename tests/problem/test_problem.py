import numpy as np
import pytest
import torch
from catalogue import feasible_data, l1_problem
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets

A, BOX = torch.ones(2, 3), sets.Box(0, 1)


@pytest.mark.parametrize(
    ("problem", "shape"),
    [
        (sfp.Problem(A, Q=sets.Point(torch.ones(2))), (3,)),
        (sfp.Problem(A, Q=sets.Point(torch.ones(1, 2))), (1, 3)),
        (sfp.Problem(A, sets.L1Ball(torch.ones(4)), sets.Point(torch.ones(2))), (4, 3)),
        (sfp.Problem(A.expand(5, 2, 3), Q=BOX), (5, 3)),
        (sfp.Problem(operators.Identity(), sets.Ball(torch.ones(2, 1, 4, 4), 1), BOX), (2, 1, 4, 4)),
        (sfp.Problem(operators.Downsample(2), BOX, sets.Point(torch.ones(2, 3, 4, 5))), (2, 3, 8, 10)),
        (sfp.Problem(operators.Blur(A, "valid"), BOX, sets.Point(torch.ones(2, 1, 4, 4))), (2, 1, 5, 6)),
    ],
)
def test_the_start_takes_its_shape_from_the_problem(problem, shape):
    assert torch.equal(sfp.preset("byrne", iterations=0)(problem), torch.zeros(shape))
    solution = sfp.solve(problem, max_iterations=5)
    assert solution.x.shape == shape
    assert solution.status.shape == solution.iterations.shape == solution.residual.shape == shape[:-1][:1]


def test_the_data_decides_the_dtype():
    method = sfp.preset("byrne", iterations=1)
    assert method(sfp.Problem(np.ones((2, 3)), Q=sets.Point([1, 2]))).dtype == torch.float64
    assert method(sfp.Problem(A, sets.L1Ball(np.float64(1)), sets.Point([1.0, 2]))).dtype == torch.float32
    assert method(sfp.Problem(A, Q=sets.Point(torch.ones(2, dtype=torch.complex64)))).dtype == torch.complex64
    assert method(sfp.Problem(A, Q=BOX), torch.ones(3, dtype=torch.float64)).dtype == torch.float64


def test_weights_and_operators_enter_the_gradient():
    A1, A2, x = torch.randn(2, 3), torch.randn(4, 3), torch.randn(1, 3)
    problem = sfp.Problem([A1, A2], Q=[sets.Point(0), sets.Point(1)], weights=[0.7, 0.3])
    gradient = 0.7 * x @ A1.T @ A1 + 0.3 * (x @ A2.T - 1) @ A2
    assert_close(sfp.methods.CQ(step=0.1, iterations=1)(problem, x), x - 0.1 * gradient)


def test_whitening_keeps_the_solutions():
    A, b, radius = feasible_data()
    white = l1_problem(A, b, radius).whitened()
    rows = white.operators[0].tensor
    assert_close(rows @ rows.T, torch.eye(5, dtype=torch.float64))
    assert_close(sfp.solve(white, "byrne").x @ A.T, b, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: sfp.Problem(A, BOX), ValueError, "Q must be a set"),
        (lambda: sfp.Problem(A, Q=torch.ones(2)), TypeError, r"sets.Point\(b\)"),
        (lambda: sfp.Problem(torch.neg, Q=BOX), TypeError, "operators.Function"),
        (lambda: sfp.Problem([A, A], Q=[BOX] * 3), ValueError, "2 for 3"),
        (lambda: sfp.Problem([A, A.T], Q=[BOX] * 2), ValueError, "same x"),
        (lambda: sfp.Problem(A, Q=sets.Point(torch.ones(4, 3))), ValueError, r"\(4, 3\).*\(2,\)"),
        (lambda: sfp.Problem(A, sets.Box(torch.zeros(2)), BOX), ValueError, r"C is a Box of shape \(2,\).*\(3,\)"),
        (lambda: sfp.Problem(A, Q=[BOX, BOX], weights=[1]), ValueError, "weights"),
        (lambda: sfp.Problem(A, Q=[BOX, BOX], weights=[1, -1]), ValueError, "positive"),
        (lambda: sfp.Problem(A, Q=sets.Point(torch.ones(2, device="meta"))), ValueError, "cpu and meta"),
        (lambda: sfp.solve(sfp.Problem(operators.Identity(), BOX, BOX)), ValueError, "pass x0"),
        (lambda: sfp.solve(sfp.Problem(A, Q=BOX), x0=torch.ones(2, 4)), ValueError, r"\(B, 3\).*\(2, 4\)"),
        (lambda: sfp.solve(l1_problem(A, torch.ones(4, 2), torch.ones(3))), ValueError, r"radius has shape \(3,\)"),
    ],
)
@pytest.mark.host
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
