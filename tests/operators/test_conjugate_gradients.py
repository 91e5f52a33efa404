import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from torchsfp.operators.conjugate_gradients import conjugate_gradients, solve_implicitly


@pytest.fixture
def system():
    return (torch.randn(6, 6) / 4).requires_grad_(), torch.randn(2, 6, requires_grad=True)


def iterated(root, b, solver=solve_implicitly):
    return solver(lambda v: v @ root.T @ root + v, b, 20)


def factorised(root, b):
    return torch.linalg.solve(root.T @ root + torch.eye(6), b.T).T


def test_the_implicit_solve_has_the_same_value(system):
    assert torch.equal(iterated(*system), iterated(*system, conjugate_gradients))


def test_first_and_second_derivatives_are_those_of_the_solution(system):
    def derivatives(solve):
        first = torch.autograd.grad(solve(*system).pow(3).sum(), system, create_graph=True)
        return first, torch.autograd.grad(sum(g.square().sum() for g in first), system)

    assert_close(derivatives(iterated), derivatives(factorised), rtol=1e-3, atol=1e-3)


def test_forward_mode(system):
    with forward_ad.dual_level():
        duals = [forward_ad.make_dual(t, torch.randn_like(t)) for t in system]
        found, exact = (forward_ad.unpack_dual(solve(*duals)).tangent for solve in (iterated, factorised))
    assert_close(found, exact, rtol=1e-3, atol=1e-3)
