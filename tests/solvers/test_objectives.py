"""Objectives, their sums and multiples, and `minimize` as a layer."""

import copy

import numpy as np
import pytest
import torch
from catalogue import OBJECTIVES
from scipy import sparse
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets

ANYWHERE = sfp.Problem(operators.Identity(), Q=sets.Box())


@pytest.mark.parametrize("name", OBJECTIVES)
def test_sums_and_multiples_have_their_values(name):
    build, shape = OBJECTIVES[name]
    g, h, x, each = build(), objectives.SquaredNorm(), torch.randn(shape), torch.tensor([1.0, 2, 3])
    assert_close(sum([2 * g, h * each, np.float32(3) * (g + h) / 4])(x), 2.75 * g(x) + (each + 0.75) * h(x))
    assert_close(copy.deepcopy(g).double()(x.double()), g(x).double(), rtol=1e-5, atol=1e-5)


def test_the_elastic_net_shrinks_as_its_closed_form_says():
    u, weight = torch.randn(3, 8), torch.tensor([0.1, 0.5, 2.0])
    solution = sfp.minimize(objectives.Linear(-u) + weight * objectives.L1() + objectives.SquaredNorm(), ANYWHERE)
    assert solution.solved.all()
    assert_close(solution.x, u.sign() * (u.abs() - weight[:, None]).relu() / 2, rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", ["dense", "each", "sparse", "SciPy", "NumPy", "not symmetric"])
def test_a_quadratic_on_equations_solves_its_linear_system(form):
    R, A, q, b, skew = (torch.randn(shape, dtype=torch.float64) for shape in ((4, 6), (3, 6), (2, 6), (2, 3), (6, 6)))
    P = R.T @ R
    forms = {"dense": P, "each": P.expand(2, 6, 6), "sparse": P.to_sparse(), "not symmetric": P + skew - skew.T}
    forms |= {"NumPy": P.cpu().numpy(), "SciPy": sparse.csr_array(P.cpu().numpy())}
    solution = sfp.minimize(objectives.Quadratic(forms[form], q).to(q.device), sfp.Problem(A, Q=sets.Point(b)))
    system = torch.cat([torch.cat([P, A.T], 1), torch.cat([A, A.new_zeros(3, 3)], 1)])
    expected = torch.linalg.solve(system, torch.cat([-q, b], 1).T).T
    assert_close(torch.cat([solution.x, *solution.multipliers], 1), expected)


def test_the_objective_has_a_say_in_the_batch_and_the_dtype():
    problem = sfp.Problem(torch.ones(1, 2), sets.Box(0), sets.Point(1.0))
    assert sfp.minimize(objectives.Linear([1, 2]), problem).x.tolist() == [1, 0]
    x = sfp.minimize(objectives.Linear(torch.tensor([[1.0, 2], [2, 1]]).double()), problem).x
    assert (x.tolist(), x.dtype) == ([[1, 0], [0, 1]], torch.float64)


def test_a_matrix_that_is_not_finite_spoils_only_its_sample():
    P = torch.tensor([[2.0, 1], [1, 2]]).repeat(2, 1, 1)
    P[0, 0, 1] = torch.nan
    solution = sfp.minimize(objectives.Quadratic(P, torch.tensor([-3.0, -3])), ANYWHERE)
    assert solution.status.tolist() == [Status.NOT_FINITE, Status.SOLVED]
    assert_close(solution.x[1], torch.ones(2), rtol=0, atol=1e-4)


@pytest.mark.parametrize("layout", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    "P", [[[1.0, 2], [2, 1]], [[1e8, 0], [0, -1e-3]], [[0.0, 1e-6], [1e-6, 1]], [[1e8, 1.01], [1.01, 1e-8]]]
)
@pytest.mark.host
def test_a_matrix_with_a_negative_eigenvalue_is_refused_in_any_units(P, layout):
    with pytest.raises(ValueError, match="positive semidefinite"):
        objectives.Quadratic(layout(torch.tensor(P)))


def test_a_matrix_that_training_has_made_indefinite_is_refused_by_its_sample():
    objective = objectives.Quadratic(P := torch.eye(2).repeat(3, 1, 1))
    P[2, 0, 0] = -1
    with pytest.raises(ValueError, match="sample 2"):
        sfp.minimize(objective, ANYWHERE)


@pytest.mark.host
def test_bad_input_is_named():
    for call, message in (
        (lambda: -1 * objectives.L1(), "positive"),
        (lambda: torch.tensor([1.0, 0]) * objectives.L1(), "sample 1"),
        (lambda: objectives.L1() + 1, "unsupported operand"),
        (lambda: objectives.Quadratic(torch.ones(2, 3)), "shape"),
        (lambda: objectives.Quadratic(torch.eye(2), torch.ones(3)), "q must have"),
        (lambda: objectives.Quadratic(torch.eye(2) + 0j), "real"),
        (lambda: sfp.minimize(objectives.Quadratic(torch.eye(2)), sfp.Problem(torch.eye(3), Q=sets.Box())), "shape"),
        (lambda: sfp.nn.Minimization(ANYWHERE)(), "no objective"),
        (lambda: sfp.nn.Minimization(objectives.L1())(), "no problem"),
        (lambda: sfp.nn.Minimization(torch.ones(2), ANYWHERE), "Linear"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.warns(UserWarning, match="triangular"):
        objectives.Quadratic(torch.tensor([[2.0, 1], [0, 2]]))


def test_the_layer_learns_its_objective():
    q, weights = torch.randn(16, 4), torch.nn.Parameter(torch.ones(4))
    layer = sfp.nn.Minimization(objectives.L1(weights) + objectives.SquaredNorm() / 2, ANYWHERE, on_failure="raise")
    optimizer, target = torch.optim.SGD(layer.parameters(), 1.0), -torch.nn.functional.softshrink(q, 0.3)
    for _ in range(12):
        optimizer.zero_grad()
        ((layer(q) - target).square().sum() / 32).backward()
        optimizer.step()
    assert_close(weights.detach(), torch.full((4,), 0.3), rtol=0, atol=0.02)
    assert any(torch.equal(saved, weights) for saved in layer.state_dict().values())


def test_the_layer_reports_an_unbounded_sample():
    problem, q = sfp.Problem(torch.eye(2), Q=sets.Box(0)), torch.tensor([[1.0, 1], [1, -1]])
    with pytest.raises(RuntimeError, match=r"samples 1:[^$]*UNBOUNDED"):
        sfp.nn.Minimization(on_failure="raise")(problem, objectives.Linear(q))


@pytest.mark.usefixtures("each_plan")
def test_a_warm_start_takes_a_step_or_two():
    (R, A), q = torch.randn(2, 20, 20, dtype=torch.float64), 9 * torch.randn(8, 20, dtype=torch.float64)
    problem = sfp.Problem(A, sets.Box(-1, 1), sets.Box(-1, 1))
    first = sfp.minimize(objectives.Quadratic(R.T @ R, q), problem)
    warm, cold = (sfp.minimize(objectives.Quadratic(R.T @ R, q + 1e-3), problem, x0=x0) for x0 in (first, None))
    assert (warm.solved.all(), warm.iterations.max() <= 2) == (True, True)
    assert_close(warm.x, cold.x)
