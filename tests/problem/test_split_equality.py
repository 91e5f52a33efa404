"""x in C and y in Q with Ax = By."""

import copy
import pickle

import numpy as np
import pytest
import torch
from catalogue import PRESETS, make_method
from scipy import optimize, sparse
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets
from torchsfp.linalg import inner

split_equality = sfp.Problem.split_equality
FORMS = {
    "dense": lambda M: M,
    "sparse": lambda M: M.to_sparse(),
    "SciPy": lambda M: sparse.csr_array(M.numpy()),
    "per sample": lambda M: M.expand(3, -1, -1),
    "function": lambda M: operators.Function(lambda v: v @ M.T, input_shape=M.shape[1:]),
}


def matrices(dtype=torch.float64):
    return torch.randn(4, 7, dtype=dtype) / 4, torch.randn(4, 5, dtype=dtype) / 4


@pytest.mark.parametrize("name", [None, *PRESETS])
def test_every_method_finds_where_two_lines_cross(name):
    """x₁ = 1 and y₂ = 2, with x = y."""
    C, Q = sets.Hyperplane(torch.tensor([1.0, 0]), 1), sets.Hyperplane(torch.tensor([0.0, 1]), 2)
    problem = split_equality(torch.eye(2), torch.eye(2), C, Q)
    x = sfp.solve(problem, name and make_method(name), rtol=1e-3, max_iterations=600).x
    assert_close(x, torch.tensor([1.0, 2, 1, 2]), rtol=0, atol=0.12 if name == "wu-li-xu-2" else 0.02)


@pytest.mark.parametrize("second", FORMS)
@pytest.mark.parametrize("first", FORMS)
@pytest.mark.host
def test_the_projection_is_the_closed_form(first, second):
    (A, B), u = matrices(), torch.randn(3, 12, dtype=torch.float64, requires_grad=True)
    joined = torch.cat([A, -B], 1)
    projector = torch.eye(12) - torch.linalg.pinv(joined) @ joined
    x = sfp.project(u, split_equality(FORMS[first](A), FORMS[second](B))).x
    assert_close(x, u @ projector, rtol=0, atol=1e-6)
    assert_close(torch.autograd.grad(x.sum(), u)[0], projector.sum(0).expand(3, -1), rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_verdicts_and_optima_agree_with_highs(form):
    (A, B), lows, q = matrices(), torch.linspace(0, 2, 12).double()[:, None].expand(-1, 5), torch.randn(12).double()
    problem = split_equality(FORMS[form](A), B, sets.Box(-1, 1), sets.Box(lows, lows + 1))
    found, least = sfp.solve(problem), sfp.minimize(sfp.objectives.Linear(q), problem)
    for k, low in enumerate(lows[:, 0].tolist()):
        bounds = [(-1, 1)] * 7 + [(low, low + 1)] * 5
        peer = optimize.linprog(q.numpy(), A_eq=np.hstack([A, -B]), b_eq=np.zeros(4), bounds=bounds)
        assert found.status[k] == least.status[k] == (Status.SOLVED if peer.success else Status.INFEASIBLE)
        assert not peer.success or float(least.objective[k]) == pytest.approx(peer.fun, abs=1e-6)
    assert 0 < found.solved.sum() < 12
    assert (problem.separation(found.certificate)[0][~found.solved] > 0).all()


@pytest.mark.parametrize("form", ["dense", "sparse", "function"])
def test_the_identity_as_b_gives_the_plain_problem(form):
    A, _ = matrices()
    b = A @ torch.rand(7).double()
    x, y = (
        sfp.solve(split_equality(FORMS[form](A), operators.Identity(), sets.Box(0, 1), sets.Point(b)))
        .x.flatten()
        .split([7, 4])
    )
    assert_close(y, b)
    assert_close(A @ x, b, rtol=0, atol=1e-6)
    assert ((x >= 0) & (x <= 1)).all()


def test_lists_level_sets_fixed_points_and_a_missing_side():
    A, B = matrices()
    ball = sets.LevelSet(lambda v: v.square().sum(1) - 100)
    for Q in (None, sets.FixedPoints(lambda y: y.clamp(-99, 99)), [sets.Box(-99, 99)] * 3):
        solution = sfp.solve(split_equality(A, B, [sets.Box(1, 2), ball], Q), rtol=1e-6)
        x, y = solution.x.split([7, 5])
        assert solution.solved
        assert_close(A @ x, B @ y, rtol=0, atol=1e-4)
        assert x.min() > 0.999


def test_images_are_joined_side_by_side_or_flattened():
    image, blur, halve = torch.rand(2, 1, 8, 6), operators.Blur(torch.rand(3, 3) / 4), operators.Downsample(2)
    alike = sfp.solve(split_equality(blur, operators.Identity(), sets.Point(image)))
    assert_close(alike.x, torch.cat([image, blur(image)], -1), rtol=0, atol=1e-4)
    apart = sfp.solve(split_equality(halve, operators.Identity(), sets.Point(image), sets.Box(0, 1)))
    assert_close(apart.x, torch.cat([image.flatten(1), halve(image).flatten(1)], 1), rtol=0, atol=1e-4)
    given = split_equality(blur, halve, sets.Box(0.2, 1), shapes=[(1, 4, 3), (1, 8, 6)])
    assert sfp.solve(given).solved


def test_samples_that_finish_are_dropped_from_both_sides():
    masks, image = torch.rand(6, 1, 4, 4) + 0.1, torch.rand(6, 1, 4, 4) * torch.logspace(-3, 0, 6)[:, None, None, None]
    problem = split_equality(operators.Mask(masks), operators.Downsample(2), sets.Point(image))
    solution = sfp.solve(problem, "byrne", atol=1e-4)
    assert solution.solved.all()
    assert len(solution.iterations.unique()) > 2


def test_complex_sides_and_the_adjoint():
    A, B = matrices(torch.complex128)
    problem = split_equality(A, B.real, sets.Ball(torch.full((7,), 2j, dtype=A.dtype), 1))
    x, y = sfp.solve(problem).x.split([7, 5])
    assert_close(A @ x, B.real.to(A.dtype) @ y, rtol=0, atol=1e-6)
    joined, z, v = problem.operators[0], torch.randn(2, 12, dtype=A.dtype), torch.randn(2, 4, dtype=A.dtype)
    assert_close(inner(joined(z), v), inner(z, joined.adjoint(v)))


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_gradients_reach_both_matrices(form):
    A, B = matrices()
    u, method = torch.randn(2, 12).double(), sfp.preset("tan-qin-wang-3", iterations=3)

    def run(A, B):
        problem = split_equality(FORMS[form](A), B, sets.Ball(0, 1), sets.Box(-0.5, 0.5))
        return method(problem, u), sfp.project(u, problem, rtol=1e-12).x

    assert torch.autograd.gradcheck(run, (A.requires_grad_(), B.requires_grad_()), fast_mode=True, atol=1e-4)


def test_a_learned_matrix_is_never_stale_and_copies_agree():
    (A, B), u = matrices(), torch.randn(12).double()
    problem = split_equality(weight := torch.nn.Parameter(A), B, sets.Box(-1, 1), sets.Box(-1, 1))
    with torch.no_grad():
        for _ in range(3):
            sfp.project(u, problem)
        weight.mul_(3)
        expected = sfp.project(u, sfp.Problem(torch.cat([weight, -B], 1), sets.Box(-1, 1), sets.Point(0))).x
        for same in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)), problem.whitened()):
            assert_close(sfp.project(u, same).x, expected)


def test_it_trains_and_exports_as_any_problem():
    (A, B), u = matrices(torch.float32), torch.randn(3, 12)
    problem = split_equality(A, B, sets.Ball(1, 1))
    net = sfp.preset("dang", iterations=4, learnable=True)
    problem.operators[0](net(problem, u)).square().sum().backward()
    assert net.learned.step.grad.abs().min() > 0
    assert net.to("meta")(copy.deepcopy(problem).to("meta"), u.to("meta")).shape == u.shape
    layer = sfp.nn.Projection(problem)
    assert_close(torch.export.export(layer, (u,)).module()(u), layer(u))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_equations_change_no_verdict(scale):
    A, B = matrices(torch.float32)
    problem = split_equality(scale * A, scale * B, sets.Ball(1, 1), sets.Ball(0, torch.tensor([99.0, 1e-3])))
    assert sfp.solve(problem).solved.tolist() == [True, False]


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_x_and_y_may_have_units_of_their_own(unit):
    A, B = matrices(torch.float32)
    y = torch.linalg.pinv(B) @ A.sum(1) / unit
    solution = sfp.solve(split_equality(A, unit * B, sets.Ball(1.1, 0.3), sets.Ball(1.05 * y, 0.06 * float(y.norm()))))
    assert solution.solved
    assert solution.iterations < 100


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: split_equality(torch.ones(2, 3), torch.ones(4, 3)), r"Ax has samples of shape \(2,\) and By .*\(4,\)"),
        (lambda: split_equality(operators.Identity(), operators.Identity(), sets.Box(0, 1)), "pass shapes="),
        (lambda: split_equality(torch.ones(2, 3), torch.ones(2, 4), Q=sets.Point(torch.ones(3))), r"y has .*\(4,\)"),
        (lambda: split_equality(torch.ones(2, 3), torch.ones(2, 4), shapes=(4, 3)), "take samples of shapes"),
        (lambda: split_equality(operators.Fourier(real_input=True), operators.Identity()), "only A has real_input"),
        (lambda: sfp.solve(split_equality(torch.ones(2, 3), torch.ones(2, 4)), x0=torch.ones(1, 3)), "joined into"),
        (lambda: sfp.solve(split_equality(operators.Identity(), operators.Identity(), shapes=(1, 3))), "one shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
