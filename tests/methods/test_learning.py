import pytest
import torch
from catalogue import feasible_data, l1_problem
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_adam_improves_a_method_at_any_scale(scale):
    A, x = scale * torch.randn(20, 40), torch.randn(32, 40) * (torch.rand(32, 40) < 0.1)
    problem, net = l1_problem(A, x @ A.T, x.abs().sum(1)), sfp.preset("dang", iterations=8, learnable=True)
    optimizer, losses = torch.optim.Adam(net.parameters(), 0.05), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append((net(problem) - x).square().mean())
        losses[-1].log().backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 3


def test_only_the_named_values_are_learned():
    shapes = {name: p.shape for name, p in sfp.preset("dang", iterations=5, learnable="step").named_parameters()}
    assert shapes == {"learned.step": (5,)}
    assert [p.shape for p in sfp.preset("dang", learnable=True, shared=True).parameters()] == [(1,)] * 3


@pytest.mark.parametrize("shared", [False, True])
def test_solve_converges_whatever_was_learned(shared):
    net = sfp.preset("tan-qin-wang-3", iterations=5, learnable=True, shared=shared)
    for parameter in net.parameters():
        parameter.data.fill_(1.5)
    assert sfp.solve(l1_problem(*feasible_data()), net).solved.all()


def test_a_problems_parameters_learn_and_never_go_stale():
    kernel, radius, y = nn.Parameter(torch.rand(3, 3)), nn.Parameter(torch.tensor(0.5)), torch.rand(2, 1, 6, 6)
    problem, net = (
        sfp.Problem(operators.Blur(kernel), sets.Ball(0, radius), sets.Point(y)),
        sfp.preset("byrne", iterations=3),
    )
    assert set(problem.parameters()) == {kernel, radius}
    before = net(problem)
    before.square().sum().backward()
    torch.optim.Adam(problem.parameters(), 0.1, fused=True).step()
    fresh = sfp.Problem(operators.Blur(kernel.data.clone()), sets.Ball(0, radius.item()), sets.Point(y))
    assert not torch.allclose(net(problem), before)
    assert_close(net(problem), net(fresh))


def test_checkpointing_saves_few_activations():
    A, b, radius = feasible_data(batch=16, m=20, n=40)

    def saved(checkpoint):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            sfp.preset("dang", iterations=100, learnable=True, checkpoint=checkpoint)(l1_problem(A, b, radius))
        return sum(sizes)

    assert saved(True) < saved(False) / 20


@pytest.mark.parametrize("name", ["byrne", "qu-xiu", "zhang-ma-1", "tan-qin-wang-1"])
def test_long_past_convergence_the_gradient_is_the_solutions(name):
    A, b = torch.tensor([[1.0, 0.2], [0.3, 0.9]]), torch.tensor([0.5, -0.2], requires_grad=True)
    sfp.preset(name, iterations=600)(sfp.Problem(A, Q=sets.Point(b))).sum().backward()
    assert_close(b.grad, A.inverse().sum(0), rtol=0, atol=0.02)
