import copy
import warnings

import numpy as np
import pytest
import torch
from catalogue import COMPLEX_SETS, CONVEX_SETS, IMAGE, OPERATORS, SETS, problem_with_operator
from scipy.optimize import minimize
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIGHT = {"rtol": 1e-12}


def polytope_data(batch=3):
    A, G = torch.randn(2, 3, 8, dtype=torch.float64)
    x = torch.rand(batch, 8, dtype=torch.float64) - 0.5
    return 2 * torch.randn_like(x), A, x @ A.T, G, x @ G.T + 0.1, torch.ones(8, dtype=torch.float64)


def polytope(A, b, G, h, limit):
    return sfp.Problem([A, G], sets.Box(-limit, limit), [sets.Point(b), sets.Box(upper=h)])


def test_it_matches_another_solver():
    u, *data = polytope_data()
    solution = sfp.project(u, polytope(*data))
    assert solution.solved.all()
    A, b, G, h, _ = (t.cpu().numpy() for t in data)
    for i, point in enumerate(u.cpu().numpy()):
        rules = [
            {"type": "eq", "fun": lambda x, i=i: A @ x - b[i]},
            {"type": "ineq", "fun": lambda x, i=i: h[i] - G @ x},
        ]
        best = minimize(
            lambda x, p=point: ((x - p) ** 2).sum(), 0 * point, bounds=[(-1, 1)] * 8, constraints=rules, tol=1e-13
        )
        np.testing.assert_allclose(solution.x[i].cpu(), best.x, atol=1e-5)


def test_gradcheck_by_u_the_sets_and_the_matrices():
    inputs = [t.requires_grad_() for t in polytope_data()]
    assert torch.autograd.gradcheck(lambda u, *data: sfp.project(u, polytope(*data), **TIGHT).x, inputs, fast_mode=True)


@pytest.mark.parametrize("side", ["C", "Q", "second C"])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float64) for name in CONVEX_SETS] + [(name, torch.complex128) for name in COMPLEX_SETS[:3]],
)
def test_one_set_gives_its_own_projection_and_gradients(name, dtype, side):
    S, wide, A = SETS[name](IMAGE).double(), sets.Ball(0, 1e3), operators.Identity()
    inputs = [t.requires_grad_() for t in (2 * torch.randn(IMAGE, dtype=dtype), *S.buffers())]
    u, weights = inputs[0], torch.randn(IMAGE, dtype=dtype)
    problem = sfp.Problem(A, *{"C": (S, wide), "Q": (None, S), "second C": ([wide, S], wide)}[side])
    found, expected = sfp.project(u, problem).x, S.project(u)
    assert_close(found, expected, rtol=0, atol=1e-6)
    assert_close(
        *(torch.autograd.grad(x, inputs, weights, materialize_grads=True) for x in (found, expected)), rtol=0, atol=1e-5
    )


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_gradcheck_with_every_operator(name):
    problem, u = problem_with_operator(name)
    layer = sfp.nn.Projection(problem, rtol=1e-11).double()
    held = {key: t.clone().requires_grad_() for key, t in layer.named_buffers() if t.is_floating_point()}

    def project(u, *tensors):
        return torch.func.functional_call(layer, dict(zip(held, tensors, strict=True)), u)

    assert torch.autograd.gradcheck(project, (u.double().requires_grad_(), *held.values()), fast_mode=True, atol=1e-4)


def test_a_solution_is_its_own_projection_with_the_identity_as_gradient():
    u = torch.zeros(2, 3, requires_grad=True)
    solution = sfp.project(u, sfp.Problem(torch.ones(1, 3), sets.Box(-1, 1), sets.Box(-1, 1)))
    assert not solution.iterations.any()
    assert_close(torch.autograd.grad(solution.x.sum(), u)[0], torch.ones(2, 3), rtol=0, atol=1e-4)


def test_dependent_equations_give_the_right_gradient():
    A = torch.tensor([[1.0, 1, 0], [2, 2, 0]], dtype=torch.float64)
    problem = sfp.Problem(A, Q=sets.Point(A[:, 0]))
    jacobian = torch.autograd.functional.jacobian(
        lambda u: sfp.project(u, problem).x, torch.randn(3, dtype=torch.float64)
    )
    assert_close(jacobian, torch.eye(3) - torch.linalg.pinv(A) @ A)


@pytest.mark.usefixtures("without_kernel")
def test_an_unfinished_backward_pass_warns():
    u, *data = polytope_data()
    for problem in (polytope(*data), sfp.Problem(data[0], sets.Ball(0, 2), sets.Point(data[1]))):
        with pytest.warns(RuntimeWarning, match="inexact"):
            sfp.project(u.requires_grad_(), problem, max_iterations=4).x.sum().backward()


def test_failed_samples_do_not_spoil_the_others():
    u, A, b, *rest = polytope_data(4)
    b[1] += 100
    u[2, 0] = torch.nan
    good = [0, 3]
    solution = sfp.project(u.requires_grad_(), polytope(A.requires_grad_(), b, *rest))
    alone = sfp.project(u[good], polytope(A, b[good], rest[0], rest[1][good], rest[2])).x
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE, Status.SOLVED]
    assert_close(solution.x[good], alone)
    assert_close(*(torch.autograd.grad(x.sum(), [u, A]) for x in (solution.x, alone)))
    with pytest.warns(RuntimeWarning, match="samples 1, 2"):
        sfp.nn.Projection()(u, polytope(A, b, *rest))
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        sfp.nn.Projection(on_failure="raise")(u, polytope(A, b, *rest))


@pytest.mark.usefixtures("without_kernel")
def test_a_warm_start_saves_iterations():
    u, *data = polytope_data(16)
    problem = polytope(*data)
    first = sfp.project(u, problem)
    cold, warm, from_point = (sfp.project(u + 1e-5, problem, x0=x0) for x0 in (None, first, first.x))
    assert warm.iterations.sum() < 0.7 * cold.iterations.sum()
    assert_close([warm.x, from_point.x], [cold.x, cold.x], rtol=0, atol=1e-6)


def test_the_factorisation_is_reused_until_the_matrix_changes(monkeypatch):
    (u, A, *rest), calls, cholesky = polytope_data(), [], torch.linalg.cholesky_ex

    def polytope(A, b, *_):  # A ball keeps it from being a polyhedron, which has a factorisation for each sample.
        return sfp.Problem(A, sets.Ball(0, 2), sets.Point(b))

    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda *a: calls.append(1) or cholesky(*a))
    for _ in range(3):
        sfp.project(u, polytope(A, *rest))
    assert len(calls) == 1
    A.data[0, 0] += 0.1
    assert_close(sfp.project(u, polytope(A, *rest)).x, sfp.project(u, polytope(A.clone(), *rest)).x)
    assert len(calls) == 3


def test_the_graph_does_not_grow_with_the_iterations():
    u, *data = polytope_data()

    def saved(iterations):
        A, b = (t.requires_grad_() for t in data[:2])
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            sfp.project(u, polytope(*(t.requires_grad_() for t in data)), max_iterations=iterations)
            sfp.project(u, sfp.Problem(A, sets.Ball(0, 2), sets.Point(b)), max_iterations=iterations)
        return sum(sizes)

    assert saved(5) == saved(500) > 0


def test_the_layer_trains_in_a_sequential_under_autocast():
    total = nn.Parameter(torch.ones(1))
    model = nn.Sequential(
        nn.Linear(3, 6), sfp.nn.Projection(sfp.Problem(torch.ones(1, 6), sets.Box(0, 0.5), sets.Point(total)))
    )
    for net, dtype in ((model, torch.float32), (copy.deepcopy(model).double(), torch.float64)):
        with warnings.catch_warnings(action="error"), torch.autocast(total.device.type, torch.bfloat16):
            x = net(torch.randn(4, 3, dtype=dtype))
        x.sum().backward()
        assert_close(x.sum(1), torch.ones(4, dtype=dtype), rtol=0, atol=1e-4)
    assert_close(total.grad, torch.tensor([4.0]), rtol=0, atol=1e-2)


def test_what_has_no_nearest_point_is_refused():
    u = torch.ones(1, 2)
    for C, T in ((sets.LevelSet(lambda x: x.sum(1)), None), (sets.DoseVolume(1, 0.5), None), (None, torch.relu)):
        with pytest.raises(ValueError, match="solve"):
            sfp.project(u, sfp.Problem(torch.eye(2), C, sets.Box(), fixed_point=T))
