"""What holds for every method."""

import copy
import pickle
from collections import Counter

import pytest
import torch
from catalogue import METHODS, feasible_data, l1_problem, make_method
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets

pytestmark = pytest.mark.parametrize("name", METHODS)


def test_samples_do_not_affect_each_other(name):
    A, b, radius = feasible_data()
    b[0] *= 1e4
    b[2, 0] = torch.nan
    method = make_method(name, iterations=8)
    assert_close(method(l1_problem(A, b, radius))[1], method(l1_problem(A, b[1], float(radius[1]))))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_a_call_keeps_the_dtype_and_changes_nothing(name, dtype):
    data, x0 = feasible_data(dtype=dtype), torch.randn(3, 9, dtype=dtype)
    method, before, random = (
        make_method(name, iterations=4, learnable=True),
        copy.deepcopy((*data, x0)),
        torch.get_rng_state(),
    )
    first = method(l1_problem(*data), x0)
    assert first.dtype == dtype
    assert torch.equal(method(l1_problem(*data), x0), first)
    assert all(map(torch.equal, (*data, x0, torch.get_rng_state()), (*before, random)))


def test_untrained_it_is_the_classical_method(name):
    problem = l1_problem(*feasible_data())
    classical = make_method(name, iterations=6)
    assert name == "learned" or not list(classical.parameters())
    for shared in (False, True):
        assert_close(make_method(name, iterations=6, learnable=True, shared=shared)(problem), classical(problem))


def test_solve_takes_the_same_steps_as_forward(name):
    problem, method = l1_problem(*feasible_data()), make_method(name, iterations=3, learnable=True)
    for parameter in method.parameters():
        parameter.data.uniform_(-0.1, 0.1)
    assert_close(sfp.solve(problem, method, rtol=0, max_iterations=3).x, method(problem))


def test_gradients_match_finite_differences(name):
    method = make_method(name, iterations=4, learnable=True).double()
    names, x0 = [key for key, _ in method.named_parameters()], torch.randn(3, 9, dtype=torch.float64)

    def run(A, b, radius, x0, *values):
        # The norm is given, since estimates of it are constants or nearly so.
        problem = l1_problem(operators.Matrix(A, norm=1.2), b, radius / 2)
        return torch.func.functional_call(method, dict(zip(names, values, strict=True)), (problem, x0))

    inputs = (*feasible_data(), x0, *(0.1 * torch.rand_like(p) for p in method.parameters()))
    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_checkpointing_gives_the_same_gradients(name):
    A, b, radius = feasible_data()
    C = sets.L1Ball(radius) if name == "DouglasRachford" else sets.LevelSet(lambda x: x.square().sum(1) - radius)
    gradients = []
    for checkpoint in (False, True):
        method = make_method(name, iterations=7, learnable=True, checkpoint=checkpoint)
        x = method(sfp.Problem(A.requires_grad_(), C, sets.Point(b)))
        gradients.append(torch.autograd.grad(x.square().sum(), [A, *method.parameters()]))
    assert_close(*gradients)


@pytest.mark.slow
def test_gradients_stay_finite_long_past_convergence(name):
    A = torch.tensor([[1.0, 0.2, 0], [0, 0.9, 0.3]], requires_grad=True)
    b = torch.tensor([[0.5, -0.2], [0, 0]], requires_grad=True)
    method = make_method(name, iterations=1000, learnable=True, shared=True)
    x = method(sfp.Problem(A, sets.Box(-1, 1), sets.Point(b)))
    assert all(t.isfinite().all() for t in (x, *torch.autograd.grad(x.sum(), [A, b, *method.parameters()])))


def test_a_zero_matrix_gives_no_nan(name):
    A = torch.zeros(2, 3, requires_grad=True)
    x = make_method(name, iterations=5)(
        sfp.Problem(A, sets.Box(0, 1), sets.Point(torch.ones(2))), torch.full((3,), 2.0)
    )
    assert x.isfinite().all()
    assert torch.autograd.grad(x.sum(), A)[0].isfinite().all()


def test_copies_act_alike(name):
    problem = l1_problem(*feasible_data())
    method, other = (make_method(name, iterations=3, learnable=True) for _ in range(2))
    for parameter in method.parameters():
        parameter.data.uniform_(-0.1, 0.1)
    expected = method(problem)
    other.load_state_dict(method.state_dict())
    for duplicate in (other, copy.deepcopy(method), pickle.loads(pickle.dumps(method))):
        assert torch.equal(duplicate(pickle.loads(pickle.dumps(problem))), expected)


def test_no_constraint_is_ignored(name):
    """A method either refuses a second set or a fixed-point map, naming others, or moves differently with it."""
    (A, b, _), method, x0 = feasible_data(), make_method(name, iterations=6), torch.ones(3, 9, dtype=torch.float64)
    wide, Q, refusals = sets.Box(-9, 9), sets.Point(b), []
    for problem in (sfp.Problem(A, [wide, sets.Box(0, 0.1)], Q), sfp.Problem(A, wide, Q, fixed_point=torch.zeros_like)):
        try:
            assert not torch.allclose(method(problem, x0), method(sfp.Problem(A, wide, Q), x0))
        except ValueError as error:
            refusals.append(str(error))
    assert all("'zhang-li'" in text or "'ceng'" in text for text in refusals)


@pytest.mark.host
def test_no_product_is_taken_twice_in_an_iteration(name):
    A, b, radius = feasible_data()
    seen = Counter()

    def counted(matrix):
        def product(v):
            seen[matrix.shape, v.numpy(force=True).tobytes()] += 1
            return v @ matrix

        return product

    operator = operators.Function(counted(A.T), counted(A), input_shape=(9,), norm=1.2)
    level = sets.LevelSet(lambda v: (v - b).square().sum(1) - 0.01)
    problem = sfp.Problem(operator, sets.L1Ball(radius), sets.Point(b) if name == "DouglasRachford" else level)
    run = make_method(name).iterates(problem, torch.randn(3, 9, dtype=torch.float64))
    next(run)
    for _ in range(3):
        seen.clear()
        next(run)
        assert max(seen.values()) == 1
