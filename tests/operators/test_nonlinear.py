"""The problem f(x) ∈ Q."""

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, methods, operators, sets
from torchsfp.operators import Nonlinear


def saturating(dtype=torch.float32):
    A, x = torch.randn(24, 6, dtype=dtype) / 4, torch.rand(3, 6, dtype=dtype)
    return A, x, sfp.Problem(Nonlinear(torch.tanh) @ operators.Matrix(A), sets.Box(0, 1), sets.Point((x @ A.T).tanh()))


def test_a_step_uses_the_jacobian_at_the_current_point():
    A, truth, problem = saturating(torch.float64)
    x = start = torch.rand_like(truth)
    for _ in range(3):
        y = (x @ A.T).tanh()
        x = (x - 0.3 * ((y - (truth @ A.T).tanh()) * (1 - y**2)) @ A).clamp(0, 1)
    net = methods.CQ(iterations=3, step=0.3)
    assert_close(net(problem, start), x)
    assert torch.autograd.gradcheck(lambda x0: net(problem, x0), start.requires_grad_())


@pytest.mark.parametrize("method", [None, "learned", "lopez", "qu-xiu", "tan-qin-wang-3", "zhang-ma-1"])
def test_the_rules_that_need_no_norm_recover_the_signal(method):
    _, truth, problem = saturating()
    solution = sfp.solve(problem, method)
    assert solution.solved.all()
    assert_close(solution.x, truth, rtol=0, atol=1e-3)


@pytest.mark.parametrize("f", [lambda v: v**2.2, torch.log, torch.sqrt], ids=["power", "log", "root"])
def test_the_default_start_avoids_a_point_with_no_slope(f):
    x = 0.1 + 0.8 * torch.rand(2, 5)
    solution = sfp.solve(sfp.Problem(Nonlinear(f, input_shape=(5,)), sets.Box(0, 1), sets.Point(f(x))))
    assert solution.solved.all()
    assert_close(solution.x, x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", [None, "lopez"])
def test_a_local_minimum_is_never_called_infeasible(method):
    """x³ - 3x = 3 holds at 2.1, but the run starts by the peak at -1."""
    problem = sfp.Problem(Nonlinear(lambda v: v**3 - 3 * v), sets.Box(-3, 3), sets.Point(torch.tensor([[3.0], [99]])))
    solution = sfp.solve(problem, method, x0=torch.full((2, 1), -1.2), max_iterations=400)
    assert Status.INFEASIBLE not in solution.status.tolist()
    assert not solution.solved[1]


def test_phase_retrieval_finds_the_signal_up_to_its_phase(device):
    case = sfp.collection.load("phase-retrieval", 16, batch=2).to(device)
    x = sfp.solve(case.problem, x0=case.x0).x
    assert_close((x.conj() * case.solution).sum(1).abs(), case.solution.norm(dim=1) ** 2, rtol=1e-6, atol=0)


def test_what_needs_a_linear_map_says_so():
    _, truth, problem = saturating()
    for run in (
        lambda: sfp.solve(problem, "byrne"),
        lambda: methods.DouglasRachford()(problem),
        lambda: sfp.project(truth, problem),
        lambda: sfp.minimize(sfp.objectives.L1(), problem),
        lambda: problem.operators[0].adjoint(problem.operators[0](truth)),
    ):
        with pytest.raises(ValueError, match="Nonlinear"):
            run()


@pytest.mark.parametrize("f", [lambda v: v**2.2, torch.tanh, torch.relu, lambda v: v + 1], ids=range(4))
def test_a_function_that_is_not_linear_is_sent_to_nonlinear(f, device):
    problem = sfp.Problem(operators.Function(f, input_shape=(5,)), sets.Box(0, 1), sets.Point(torch.rand(2, 5)))
    unrolled = [methods.CQ(iterations=2)] * (device.type == "cpu")  # Elsewhere it reads no value.
    for run in (sfp.solve, *unrolled, lambda p: sfp.project(torch.rand(2, 5), p)):
        with pytest.raises(ValueError, match="Nonlinear"):
            run(problem)
