"""Products of sets, and the semidefinite cone, inside problems."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets

DOUBLE = {"dtype": torch.float64}


def test_a_product_on_stacked_rows_is_a_list_of_sets():
    A, u, center = torch.randn(9, 12, **DOUBLE), 3 * torch.randn(4, 12, **DOUBLE), torch.randn(4, 3, **DOUBLE)
    listed = [sets.Point(0.5), sets.Ball(center, 1.0), sets.PositiveSemidefinite()]
    apart = sfp.project(u, sfp.Problem(list(A.split([2, 3, 4])), Q=listed))
    together = sfp.project(u, sfp.Problem(A, Q=sets.Product(listed, [2, 3, 4])))
    assert apart.solved.all()
    assert together.solved.all()
    assert_close(together.x, apart.x, rtol=0, atol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_product_of_polyhedra_is_projected_exactly_and_differentiably(sparse):
    def nearest(u, upper, normal, total):
        listed = [sets.Box(upper=upper), sets.HalfSpace(normal, -1.0), sets.Simplex(total)]
        A = torch.eye(9, **DOUBLE)
        product = sets.Product(listed, [2, (2, 2), 3])
        solution = sfp.project(u, sfp.Problem(A.to_sparse() if sparse else A, Q=product))
        assert_close(solution.x, product.project(u))
        assert "splitting" not in solution.method
        return solution.x

    inputs = torch.randn(3, 9), torch.randn(3, 2), torch.randn(3, 2, 2), torch.rand(3) + 1
    assert torch.autograd.gradcheck(nearest, [t.double().requires_grad_() for t in inputs], fast_mode=True, atol=1e-4)


def test_the_batch_and_the_precision_follow_from_the_pieces():
    b = torch.tensor([[1.0, 2.0], [9.0, 9.0], [0.0, 1.0]], **DOUBLE)
    Q = sets.Product([sets.Point(b), sets.Box(upper=4.0)], [2, 1])
    solution = sfp.solve(sfp.Problem(torch.tensor([[1.0, 0], [0, 1], [1, 1]]), Q=Q))
    assert solution.status.tolist() == [sfp.Status.SOLVED, sfp.Status.INFEASIBLE, sfp.Status.SOLVED]
    assert_close(solution.x[::2], b[::2], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("small", "large"), [(sets.Ball(0.5, 0.5), 1e6), (sets.Box(0, 1), 1e9)])
def test_a_large_piece_excuses_no_small_one(small, large):
    Q = sets.Product([sets.Ball(large, 1.0), small], [1, 1])
    solution = sfp.solve(sfp.Problem(operators.Identity(), Q=Q), x0=torch.tensor([[large * (1 + 4e-6), 1.01]]))
    assert solution.solved.all()
    assert solution.x[0, 1] <= 1.0001


@pytest.mark.parametrize("method", [None, "yang"])
def test_a_level_set_may_be_a_piece(method):
    disc = sets.LevelSet(lambda x: x.square().sum(1) - 1)
    C = sets.Product([disc, sets.Box(0, 1)], [2, 1])
    solution = sfp.solve(sfp.Problem(torch.ones(1, 3), C, sets.Point(2.3)), method, x0=torch.tensor([[4.0, -3, 5]]))
    assert solution.solved.all()
    assert solution.x[0, :2].norm() <= 1.0001
    with pytest.raises(ValueError, match="no exact projection"):
        sfp.project(torch.ones(3), sfp.Problem(torch.ones(1, 3), C, sets.Point(2.3)))


def test_a_column_in_a_piece_warns():
    with pytest.warns(UserWarning, match="column vector"):
        sfp.Problem(torch.eye(3), Q=sets.Product([sets.Point(torch.ones(2, 1)), sets.Box(0)], [2, 1]))


def test_the_nearest_correlation_matrix():
    """The example of Higham (2002), section 2."""
    u = torch.tensor([[[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]], **DOUBLE)
    problem = sfp.Problem(operators.Mask(torch.eye(3)), sets.PositiveSemidefinite(), sets.Point(torch.eye(3)))
    solution = sfp.project(u, problem)
    assert solution.solved.all()
    expected = torch.tensor([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]], **DOUBLE)
    assert_close(solution.x[0], expected, rtol=0, atol=1e-4)


def test_no_covariance_has_a_correlation_over_one():
    entries = torch.tensor([[1.0, 0.9, 0.9, 1], [1, 1.2, 1.2, 1]], **DOUBLE)
    solution = sfp.solve(sfp.Problem(torch.eye(4, **DOUBLE), sets.PositiveSemidefinite(), sets.Point(entries)))
    assert solution.status.tolist() == [sfp.Status.SOLVED, sfp.Status.INFEASIBLE]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("values", [(2, 2, 2, 2), (1, 1, -3, -3), (-1, -1, -1, 5), (1, 1 + 1e-13, -math.pi, 2)])
def test_the_semidefinite_gradient_at_repeated_eigenvalues(values, dtype):
    basis = torch.linalg.qr(torch.randn(4, 4, dtype=dtype)).Q
    x = ((basis * torch.tensor(values, **DOUBLE)) @ basis.mH)[None].requires_grad_()
    assert torch.autograd.gradcheck(sets.PositiveSemidefinite().project, x, fast_mode=True)


def test_the_semidefinite_projection_refuses_a_second_derivative():
    x = torch.randn(1, 3, 3, requires_grad=True)
    (first,) = torch.autograd.grad(sets.PositiveSemidefinite().project(x).square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.sum().backward()


def test_an_l1_ball_about_a_center_in_sparse_recovery():
    A, center, change = torch.randn(20, 50, **DOUBLE), torch.randn(50, **DOUBLE), torch.zeros(2, 50, **DOUBLE)
    change[0, 3], change[1, 7] = 2.0, -2.0
    solution = sfp.solve(sfp.Problem(A, sets.L1Ball(2.0, center=center), sets.Point((center + change) @ A.T)))
    assert_close(solution.x, center + change, rtol=0, atol=1e-5)
    assert not sets.L1Ball(2.0).state_dict()
