"""A batch of no samples gives an empty result, and gradients of 0, as PyTorch's own layers do."""

import pytest
import torch
from catalogue import IMAGE, METHODS, OPERATORS, SETS, make_method

import torchsfp as sfp
from torchsfp import objectives, operators, sets
from torchsfp.imaging import Restorer, deblur

NONE = (0, *IMAGE[1:])


@pytest.mark.parametrize("name", SETS)
def test_sets(name):
    S, x = SETS[name](NONE), torch.zeros(NONE)
    assert S.project(x).shape == NONE
    assert S.distance(x).shape == S.contains(x).shape == (0,)
    assert sfp.solve(sfp.Problem(operators.Identity(), S, S), x0=x).x.shape == NONE


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    build, shape = OPERATORS[name]
    A, x, none = build(), torch.randn(shape), torch.zeros(0, dtype=torch.int64)
    y, A = A(x)[:0], A.select(none, x.ndim)
    assert A(x[:0]).shape == y.shape
    assert A.adjoint(y).shape == x[:0].shape
    assert sfp.project(x[:0], sfp.Problem(A, Q=sets.Point(y))).x.shape == x[:0].shape


@pytest.mark.parametrize("name", METHODS)
def test_methods(name):
    method, problem = make_method(name, learnable=True), sfp.Problem(torch.ones(2, 3), Q=sets.Point(torch.ones(0, 2)))
    assert method(problem).shape == next(method.iterates(problem)).shape == sfp.solve(problem, method).x.shape == (0, 3)
    assert not any(gradient.any() for gradient in torch.autograd.grad(method(problem).sum(), list(method.parameters())))


@pytest.mark.parametrize("A", [torch.ones(2, 3), torch.ones(0, 2, 3), torch.ones(2, 3).to_sparse()])
def test_solutions_have_every_field(A):
    problem = sfp.Problem(A, sets.Ball(0, torch.ones(0)), sets.Point(torch.ones(2)))
    least = sfp.minimize(objectives.L1(), problem)
    for solution in (sfp.solve(problem), sfp.project(torch.ones(3), problem), least):
        assert solution.x.shape == (0, 3)
        assert solution.solved.shape == solution.iterations.shape == solution.residual.shape == (0,)
        assert "no samples" in repr(solution)
    assert least.objective.shape == (0,)


@pytest.mark.parametrize(
    ("shape", "bounds"), [((0, 3), (2,)), ((0, 5, 3), (2,)), ((4, 0, 3), (2,)), ((4, 0, 3), (4, 2))]
)
def test_the_projection_layer(shape, bounds):
    upper, u = torch.nn.Parameter(torch.full(bounds, torch.inf)), torch.zeros(shape, requires_grad=True)
    x = sfp.nn.Projection(sfp.Problem(torch.ones(2, 3), Q=sets.Box(upper=upper)))(u)
    x.sum().backward()
    assert x.shape == u.grad.shape == shape
    assert torch.equal(upper.grad, torch.zeros(bounds))


def test_the_minimization_layer():
    P, q = torch.nn.Parameter(torch.eye(3)), torch.zeros(0, 3, requires_grad=True)
    x = sfp.nn.Minimization(objectives.Quadratic(P), sfp.Problem(torch.ones(2, 3), Q=sets.Box(0)))(q)
    x.sum().backward()
    assert (x.shape, q.grad.shape, P.grad.any()) == ((0, 3), (0, 3), False)


def test_shapes_are_still_checked():
    with pytest.raises(ValueError, match=r"\(0, 4\)"):
        sfp.project(torch.zeros(0, 4), sfp.Problem(torch.ones(2, 3), Q=sets.Point(1.0)))


@pytest.mark.parametrize("build", [Restorer, Restorer.pretrained])
def test_restorers(build):
    restorer, y, kernel = build(), torch.zeros(0, 3, 8, 8), torch.ones(3, 3) / 9
    assert restorer(y).shape == deblur(y, kernel, restorer=restorer).shape == y.shape
    assert restorer(y, operators.Downsample(2)).shape == (0, 3, 16, 16)
    assert restorer(y, operators.Blur(kernel, "valid")).shape == (0, 3, 10, 10)
    assert restorer(y.to(torch.complex64), operators.Fourier(real_input=True)).dtype == torch.float32
