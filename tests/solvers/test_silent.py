"""Inputs that could give a plausible wrong answer give the right one, a warning or an error."""

import copy
import warnings

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets


def onto_ball(radius):
    u = torch.tensor([3.0, 4.0], dtype=torch.float64, requires_grad=True)
    problem = sfp.Problem(torch.eye(2, dtype=torch.float64), sets.Ball(0, radius), sets.Box())
    return u, problem, sfp.project(u, problem).x


@pytest.mark.parametrize("change", [lambda r: r.fill_(2), lambda r: r.data.fill_(2)], ids=["seen", "unseen"])
def test_a_tensor_changed_before_backward_raises(change):
    u, _, x = onto_ball(radius := torch.tensor(1.0, dtype=torch.float64))
    change(radius)
    with pytest.raises(RuntimeError, match="inplace operation"):
        torch.autograd.grad(x[0], u)


def test_a_matrix_changed_before_backward_raises():
    A, u = torch.randn(2, 4).double(), torch.randn(4).double().requires_grad_()
    x = sfp.project(u, sfp.Problem(A, sets.Ball(0, 1), sets.Point(0))).x
    A.data[0, 0] += 1
    with pytest.raises(RuntimeError, match="inplace operation"):
        x.sum().backward()
    operator = operators.Sparse(A.to_sparse())
    y = operator(u[None])
    operator.values.mul_(2)
    with pytest.raises(RuntimeError, match="inplace operation"):
        y.sum().backward()


def test_a_tensor_replaced_before_backward_changes_nothing():
    u, problem, x = onto_ball(torch.tensor(1.0))
    problem.C[0].radius = torch.tensor(2.0)
    u.data.zero_()
    assert_close(torch.autograd.grad(x[0], u)[0], torch.tensor([0.128, -0.096], dtype=torch.float64))


def test_a_second_derivative_is_right_or_refused():
    u, _, x = onto_ball(1.0)
    (slope,) = torch.autograd.grad(x[0] + u[0] ** 2, u, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(slope[0], u)
    plane = sfp.Problem(torch.ones(1, 2, dtype=torch.float64), Q=sets.Point(1.0))
    assert torch.autograd.gradgradcheck(lambda v: sfp.project(v, plane, rtol=1e-12).x.square(), u)
    matrix = torch.randn(1, 3, 3, requires_grad=True)
    (slope,) = torch.autograd.grad(
        sets.NuclearBall(1).project(matrix).sum() + matrix.square().sum(), matrix, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(slope.sum(), matrix)


def test_averaging_a_model_leaves_its_problem_as_it_is(device):
    A = operators.Sparse(sparse.random_array((40, 300), density=0.2, random_state=0)).to(device)
    model = sfp.nn.Projection(sfp.Problem(A, sets.Box(torch.arange(300)), sets.Box(upper=torch.full((40,), torch.inf))))
    averaged = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    for _ in range(4):
        averaged.update_parameters(model)
    assert_close(averaged.module.state_dict(), model.state_dict())


def test_a_sparse_operators_state_keeps_its_released_keys():
    first, second = (operators.Sparse(torch.eye(3).roll(k, 0).to_sparse()) for k in (0, 1))
    assert set(first.state_dict()) == {
        "values",
        "pointers",
        "columns",
        "column_pointers",
        "column_rows",
        "column_order",
    }
    second.load_state_dict(first.state_dict())
    for A in (second, copy.deepcopy(second).double()):
        assert A(torch.tensor([[1.0, 2, 3]])).tolist() == [[1, 2, 3]]
    assert all(t.is_meta for t in second.to("meta").state_dict().values())


def test_a_column_vector_keeps_its_meaning_and_warns():
    A, b = torch.randn(3, 5), torch.randn(3, 1)
    for operator in (A, operators.Function(lambda x: x @ A.T, input_shape=(5,))):
        with pytest.warns(UserWarning, match="3 samples.*column vector"):
            x = sfp.solve(sfp.Problem(operator, Q=sets.Point(b))).x
        assert_close(x @ A.T, b.expand(3, 3), rtol=0, atol=1e-3)
    with warnings.catch_warnings(action="error"):
        sfp.Problem(A, Q=sets.Point(torch.randn(4, 1)))


def test_a_wrong_adjoint_is_harmless_and_named_or_else_refused(device):
    A, (error, wrong) = torch.randn(6, 12, dtype=torch.float64), torch.randn(2, 6, 12, dtype=torch.float64)
    u, b = torch.randn(12, dtype=torch.float64), A @ torch.rand(12, dtype=torch.float64)

    def problem(back):
        return sfp.Problem(operators.Function(lambda x: x @ A.T, lambda y: y @ back), sets.Box(0, 1), sets.Point(b))

    with warnings.catch_warnings(action="error"):
        nearest = sfp.project(u, problem(A)).x
    with pytest.warns(UserWarning, match=r"dot test.* differ by 0\.0"):
        assert sfp.solve(problem(A + 0.02 * error)).solved.all()
    with pytest.warns(UserWarning, match="autograd's adjoint"):
        assert_close(sfp.project(u, problem(A + 0.02 * error)).x, nearest)
    if device.type == "cpu":  # Elsewhere an unrolled method reads no value.
        with pytest.warns(UserWarning, match="dot test"):
            sfp.preset("byrne", iterations=1)(problem(2 * A))
    for back in (wrong, -A):
        with pytest.raises(ValueError, match="dot test"):
            sfp.solve(problem(back), max_iterations=50)
        with pytest.raises(ValueError, match="dot test"):
            sfp.project(u, problem(back))


@pytest.mark.parametrize(
    "A",
    [
        torch.zeros(0, 3),
        torch.zeros(0, 3).to_sparse(),
        pytest.param(sparse.csr_array((0, 3)), marks=pytest.mark.host),
        torch.zeros(2, 3).to_sparse(),
        pytest.param(sparse.csr_array((2, 3)), marks=pytest.mark.host),
    ],
)
def test_a_matrix_without_rows_or_entries(A):
    u, m = torch.tensor([[-1.0, 0.5, 3]], requires_grad=True), A.shape[0]
    problem = sfp.Problem(A, sets.Box(0.25, 1), sets.Point(torch.zeros(m)))
    x = sfp.project(u, problem).x
    assert_close(x, u.clamp(0.25, 1), rtol=0, atol=1e-4)
    assert_close(torch.autograd.grad(x.sum(), u)[0], torch.tensor([[0.0, 1, 0]]), rtol=0, atol=1e-4)
    assert sfp.solve(problem).solved
    assert sfp.solve(problem, "byrne").solved
    assert problem.operators[0].norm() == 0
    assert problem.operators[0].adjoint(problem.operators[0](u)).tolist() == [[0, 0, 0]]
    assert sfp.solve(sfp.Problem(A, Q=sets.Point(torch.ones(m)))).status == (Status.INFEASIBLE if m else Status.SOLVED)
    both = sfp.Problem([A, torch.eye(3)], Q=[sets.Point(torch.zeros(m)), sets.Point(2.0)])
    assert_close(sfp.solve(both).x.float(), torch.full((3,), 2.0), rtol=0, atol=1e-4)


@pytest.mark.parametrize("totals", [1.0, [[1.0], [2.0]], [[1.0], [2], [3], [1], [2], [3]]], ids=["one", "B", "B·T"])
def test_leading_dimensions_are_a_batch(totals):
    u, b = torch.randn(2, 3, 5, dtype=torch.float64, requires_grad=True), nn.Parameter(torch.tensor(totals))
    problem = sfp.Problem(torch.ones(1, 5), sets.Box(0), sets.Point(b))
    x = sfp.nn.Projection(problem)(u)
    expected = sets.Simplex(b.flatten().repeat_interleave(6 // b.numel())).project(u.flatten(0, 1)).view_as(u)
    assert_close(x, expected, rtol=0, atol=1e-6)
    assert_close(*(torch.autograd.grad(v.square().sum(), [u, b]) for v in (x, expected)), rtol=0, atol=1e-5)
    first = sfp.project(u, problem)
    assert np.shape(sfp.project(u, problem, x0=first).status) == (2, 3)
