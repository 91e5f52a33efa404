"""`Method.compile`, and the iteration of fixed shape that it needs."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from catalogue import DIRECT_METHODS, feasible_data, l1_problem, make_method
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import methods, operators, sets
from torchsfp.linalg import map_tensors


def with_learned_values(name, **options):
    method = make_method(name, learnable=True, **options).double()
    for parameter in method.parameters():
        parameter.data.uniform_(-0.1, 0.1)
    return method


def with_gradients(method, build=l1_problem):
    torch.manual_seed(1)
    A, b, radius = feasible_data()
    inputs = [A.requires_grad_(), b.requires_grad_(), *method.parameters()]
    x = method(build(operators.Matrix(A, norm=1.2), b, radius / 2))
    return x, torch.autograd.grad(x.square().sum(), inputs, materialize_grads=True)


def count_graphs(method, build=l1_problem, backend="eager"):
    """The compiled method must agree with the eager one, forward and backward."""
    expected, counter = with_gradients(method, build), CompileCounterWithBackend(backend)
    method.compile(backend=counter, fullgraph=True)
    for _ in range(2):
        assert_close(with_gradients(method, build), expected)
    return counter.frame_count


@pytest.mark.parametrize("name", DIRECT_METHODS)
def test_the_state_keeps_its_shape_and_n_may_be_a_tensor(name):
    """The run goes past the learned values."""
    method = with_learned_values(name, iterations=3)
    problem, x0 = l1_problem(*feasible_data()).bind()
    on_host = method.start(problem, x0, x0)
    on_device, shape = on_host.counted_on_device(), map_tensors(lambda t: (t.shape, t.dtype), on_host.memory)
    for _ in range(3):
        on_host = method.advance_by(problem, on_host, 2)
        on_device = method.advance_by(problem, on_device, 2).counted_on_device()
        assert_close(on_device.x, on_host.x, rtol=0, atol=1e-13)
        assert map_tensors(lambda t: (t.shape, t.dtype), on_device.memory) == shape


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "che")) for n in DIRECT_METHODS])
def test_one_graph_serves_every_pair(name):
    assert count_graphs(with_learned_values(name, iterations=7)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_backward_pass_is_compiled_too(checkpoint):
    method = with_learned_values("dang", iterations=11, checkpoint=checkpoint)
    assert count_graphs(method, backend="aot_eager" if checkpoint else "inductor") == 1


@pytest.mark.slow
def test_a_constant_step_survives_its_fusion_with_a_matrix_product():
    A = operators.Matrix(torch.randn(40, 300) / 25, norm=2.0)
    problem, method = (
        sfp.Problem(A, sets.Box(-1, 1), sets.Point(torch.randn(16, 40))),
        sfp.preset("byrne", iterations=4),
    )
    expected = method(problem)
    method.compile(fullgraph=True)
    assert_close(method(problem), expected)


@pytest.mark.slow
def test_sets_that_take_turns_lengthen_the_period():
    def three_sets(A, b, radius):
        return sfp.Problem(A, [sets.L1Ball(radius), sets.Box(-0.3, 0.3), sets.Ball(0, 0.5)], sets.Point(b))

    assert count_graphs(with_learned_values("dang", iterations=14, sets="cyclic"), three_sets) == 1


class Averaged(methods.Method):
    def update(self, model, w, it):
        at_w = model.evaluate(w)
        it.memory["mean"] = torch.lerp(it.memory.get("mean", at_w.gradient), at_w.gradient, 1 / it.n)
        return model.project(w - at_w.safe_step * it.memory["mean"])


def test_a_users_rule_with_n_a_memory_and_a_schedule():
    assert count_graphs(Averaged(iterations=9, inertia=methods.Alternated(lambda n: 0.2 / n))) == 1


@pytest.mark.parametrize(
    "options", [{"step": methods.Armijo()}, {"inertia": lambda n: 0.3 if n < 3 else 0.1}], ids=["search", "branch"]
)
def test_what_reads_on_the_host_runs_eagerly_with_one_warning(options):
    method = methods.CQ(iterations=6, **options)
    expected = with_gradients(method)
    method.compile(backend="eager")
    with pytest.warns(UserWarning, match="runs eagerly") as warnings:
        assert_close([with_gradients(method), with_gradients(method)], [expected] * 2)
    assert sum("runs eagerly" in str(warning.message) for warning in warnings) == 1


def test_a_compiled_method_is_copied_and_saved_as_an_eager_one():
    method = with_learned_values("wu-li-xu-2", iterations=3)
    expected, names = with_gradients(method), list(method.state_dict())
    method.compile()
    assert list(method.state_dict()) == names == ["learned.step", "learned.inertia", "learned.relaxation"]
    for other in (copy.deepcopy(method), pickle.loads(pickle.dumps(method))):
        assert_close(with_gradients(other), expected)


def test_methods_that_a_release_pickled_before_rules_were_modules(device):
    saved = torch.load(Path(__file__).parents[1] / "release_3" / "methods.pt", device, weights_only=False)
    for method, x in zip(saved["methods"], saved["x"], strict=True):
        assert_close(copy.deepcopy(method)(saved["problem"]), x, rtol=0, atol=1e-12)
        assert type(method).__name__ in repr(method)
