"""The implicit gradient of splitting against autograd through closed forms."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets


def leaves(*shapes):
    return [torch.randn(shape, dtype=torch.float64).requires_grad_() for shape in shapes]


@pytest.mark.parametrize("spoiled", [False, True])
def test_a_ball_under_a_scaled_operator(spoiled):
    """‖ax - c‖ ≤ r is a ball about c/a. A sample that is not finite gets gradient 0, and spoils no shared one."""
    u, center, weights = leaves((3, 5), (3, 5), (3, 5))
    scale, radius = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([1.7], [0.5, 0.8, 0.3]))
    good = torch.tensor([True, not spoiled, True])
    Q = sets.Ball(center.masked_fill(~good[:, None], torch.nan), radius)
    with warnings.catch_warnings(action="error"):
        x = sfp.project(u, sfp.Problem(operators.Mask(scale), sets.Box(-9, 9), Q)).x
        found = torch.autograd.grad((300 * weights * x)[good].sum(), (u, center, radius, scale))
    exact = sets.Ball(center / scale, radius / scale).project(u)
    expected = torch.autograd.grad((300 * weights * exact)[good].sum(), (u, center, radius, scale))
    assert_close(found, expected, rtol=1e-5, atol=1e-4)


def test_a_box_that_is_active_in_some_entries():
    u, upper, weights = leaves((3, 6), (3, 6), (3, 6))
    x = sfp.project(u, sfp.Problem(operators.Function(lambda v: 2 * v), Q=sets.Box(upper=upper))).x
    found, expected = (torch.autograd.grad((weights * v).sum(), (u, upper)) for v in (x, torch.minimum(u, upper / 2)))
    assert_close(found, expected, rtol=1e-5, atol=1e-6)


def test_a_second_derivative_is_exact_on_a_polyhedron_and_refused_beside_a_ball():
    (u,), A = leaves((2, 4)), operators.Function(lambda v: 2 * v)

    def second(x):
        return torch.autograd.grad(torch.autograd.grad(x.pow(3).sum(), u, create_graph=True)[0].sum(), u)

    assert_close(second(sfp.project(u, sfp.Problem(A, Q=sets.Box(0))).x), second(u.relu()), rtol=1e-5, atol=1e-6)
    with pytest.raises(RuntimeError, match="second derivative"):
        second(sfp.project(u, sfp.Problem(A, sets.Ball(0, 0.1), sets.Box(0))).x)


def test_an_infeasible_sample_gets_gradient_0():
    (u,), Q = leaves((2, 3)), sets.Box(torch.tensor([[-50.0, -50, -50], [50, -50, -50]]).double())
    sfp.project(u, sfp.Problem(operators.Function(lambda v: 2 * v), sets.Box(-9, 9), Q)).x.sum().backward()
    assert u.grad.abs().sum(1).sign().tolist() == [1, 0]


def test_one_unfinished_sample_is_enough_for_a_warning():
    u = torch.tensor([[0.0, 0.0], [30.0, 40.0]], dtype=torch.float64, requires_grad=True)
    x = sfp.project(
        u, sfp.Problem(torch.tensor([[1.0, 2.0], [3.0, 1.0]]).double(), Q=sets.Ball(0, 1)), max_iterations=2
    ).x
    with pytest.warns(RuntimeWarning, match="1 of 2 samples"):
        x[1].sum().backward()
