"""The implicit gradients of `project` and `minimize`, against closed forms and finite differences."""

import itertools
import warnings

import pytest
import torch
from catalogue import CONVEX_SETS, OBJECTIVES, SETS, sizes
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import objectives, operators, sets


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


def check_gradient(objective_name, set_name, side):
    """Along one random direction in all the tensors of the objective, the operator and the set."""
    build, shape = OBJECTIVES[objective_name]
    pull = objectives.Linear(torch.randn(shape)) + sizes(shape) * objectives.SquaredNorm() / 2  # The optimum is unique.
    A = torch.eye(7) + torch.randn(7, 7) / 8 if len(shape) == 2 else operators.Mask(0.5 + torch.rand(shape))
    S = SETS[set_name](shape)
    S = sets.Product([S, sets.Box(0)], [(2, 3), 1]) if set_name == "NuclearBall" and len(shape) == 2 else S
    problem = sfp.Problem(A, **{side: S} | ({"Q": sets.Box(-50, 50)} if side == "C" else {}))
    objective, problem, weights = (build() + pull).double(), problem.double(), torch.randn(shape).double()
    tensors = [t.requires_grad_() for t in (*objective.tensors(), *problem.tensors()) if t.is_floating_point()]

    def loss(differentiable=False):
        solution = sfp.minimize(objective, problem, x0=0 * weights, rtol=1e-10, differentiable=differentiable)
        assert solution.solved.all()
        return (weights * solution.x).sum() + solution.objective.sum()

    with warnings.catch_warnings(action="error"):
        gradients = torch.autograd.grad(loss(True), tensors, materialize_grads=True)
    moves, values = [torch.randn_like(t) for t in tensors], []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            torch._foreach_add_(tensors, moves, alpha=step)
            values.append(loss())
    slope = sum((g * move).sum() for g, move in zip(gradients, moves, strict=True))
    assert_close(slope, (values[0] - values[1]) / 2e-5, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("set_name", "objective_name"), list(zip(CONVEX_SETS, itertools.cycle(OBJECTIVES))))
def test_the_gradient_of_minimize_with_every_set_and_every_objective(objective_name, set_name):
    check_gradient(objective_name, set_name, "Q")


@pytest.mark.slow
@pytest.mark.parametrize("objective_name", OBJECTIVES)
@pytest.mark.parametrize("set_name", CONVEX_SETS)
def test_the_gradient_of_minimize_with_every_pair_of_them(objective_name, set_name):
    check_gradient(objective_name, set_name, "CQ"[(len(objective_name) + len(set_name)) % 2])


@pytest.mark.parametrize("form", ["dense", "function"])
def test_gradcheck_at_the_vertex_of_a_linear_program(form):
    A, x, q = leaves((2, 5), (2, 5), (2, 5))

    def least(A, x, q):
        operator = A if form == "dense" else operators.Function(lambda v: v @ A.T, input_shape=(5,))
        problem = sfp.Problem(operator, sets.Box(-3, 3), sets.Point(x @ A.T))
        return sfp.minimize(objectives.Linear(q), problem, rtol=1e-11, differentiable=True).x

    assert torch.autograd.gradcheck(least, (A, x, q), eps=1e-5, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("form", ["dense", "function"])
def test_an_optimum_that_is_not_unique_has_a_gradient_that_warns(form):
    q, A = torch.ones(1, 2, requires_grad=True), torch.ones(1, 2)
    problem = sfp.Problem(A if form == "dense" else operators.Function(lambda v: v @ A.T), sets.Box(0, 5), sets.Box(1))
    x = sfp.minimize(objectives.Linear(q), problem, differentiable=True, max_iterations=300).x
    with pytest.warns(RuntimeWarning, match="not unique"):
        x[0, 0].backward()
    assert not q.grad.any()


def test_many_tight_rows_that_are_nearly_dependent():
    """The projection of a concave sequence onto the convex ones is its straight line of least squares."""
    u = (-torch.linspace(-1, 1, 1000).square()).requires_grad_()
    sfp.project(u, sfp.Problem(torch.eye(1000).diff(2, 0), Q=sets.Box(0))).x[0].backward()
    assert float(u.grad[0]) == pytest.approx(0.003994, rel=0.01)


ROW, BOTH_WAYS = torch.ones(1, 2), torch.tensor([[1.0, 1], [-1, -1]])
LINES = {
    "two rows": lambda: sfp.Problem(BOTH_WAYS, Q=sets.Box(upper=torch.tensor([1.0, -1]))),
    "two sparse rows": lambda: sfp.Problem(BOTH_WAYS.to_sparse(), Q=sets.Box(upper=torch.tensor([1.0, -1]))),
    "two sets": lambda: sfp.Problem(operators.Function(lambda v: v @ ROW.T), Q=[sets.Box(1), sets.Box(upper=1)]),
    "two half-spaces": lambda: sfp.Problem(torch.eye(2), sets.HalfSpace(ROW[0], 1), sets.HalfSpace(-ROW[0], -1)),
    "a slab of no width": lambda: sfp.Problem(torch.eye(2), Q=sets.Slab(ROW[0], 1, 1)),
    "a ball of no radius": lambda: sfp.Problem(ROW, Q=sets.Ball(1, 0)),
    "an l1 ball of no radius": lambda: sfp.Problem(ROW, Q=sets.L1Ball(0, center=1.0)),
    "a simplex of one entry": lambda: sfp.Problem(ROW, Q=sets.Simplex(1)),
}


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("job", ["project", "minimize"])
@pytest.mark.usefixtures("each_plan")
def test_an_equation_in_disguise_has_the_gradient_of_an_equation(name, job):
    u, problem = torch.tensor([[0.5, 0.5], [2.0, 1.0]], requires_grad=True), LINES[name]()
    if job == "project":
        x = sfp.project(u, problem).x
    else:
        x = sfp.minimize(objectives.SquaredNorm() + objectives.Linear(-2 * u), problem, differentiable=True).x
    x[:, 0].sum().backward()
    assert_close(u.grad, torch.tensor([[0.5, -0.5]] * 2), rtol=0, atol=1e-3)
