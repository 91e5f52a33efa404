"""The gradient by the data where more constraints are tight than x needs."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import objectives, sets

pytestmark = pytest.mark.usefixtures("each_plan")
DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("u", [[3.0, 2, -5, -9], [3.0, 3, -5, -5]])
def test_a_sum_follows_its_target_although_every_entry_is_at_a_bound(u, dtype):
    b, u = torch.ones(1, dtype=dtype, requires_grad=True), torch.tensor(u, dtype=dtype, requires_grad=True)
    x = sfp.project(u, sfp.Problem(torch.ones(1, 4, dtype=dtype), sets.Box(0, 0.5), sets.Point(b))).x
    assert_close(torch.autograd.grad(x.sum(), b, retain_graph=True)[0], torch.ones_like(b))
    assert_close(torch.autograd.grad(x[0], u)[0], 0 * u)


def top_k(t, u):
    return sfp.project(u[:6], sfp.Problem(u.new_ones(1, 6), sets.Box(0, 1), sets.Point(2 + t)))


def caps(t, u):
    upper = 1 + t * u.new_tensor([1, 0, 0, 0, 0, 0])
    return sfp.project(u[:6], sfp.Problem(u.new_ones(1, 6), sets.Box(0, upper), sets.Point(3.0)))


def inequality(t, u):
    return sfp.project(u[:6].abs() * u.new_tensor([1, 1, -1, -1, 1, -1]), _at_most(3 + t))


def _at_most(b):
    return sfp.Problem(b.new_ones(1, 6), sets.Box(0, 1), sets.Box(upper=b))


def simplex(t, u):
    return sfp.project(u[:6], sfp.Problem(torch.eye(6).to(u), sets.Simplex(1 + t[0]), sets.Box(upper=0.5)))


def flow(t, u):
    A = u.new_tensor([[1, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, -1, 0, 1], [0, 0, 0, -1, -1]])
    problem = sfp.Problem(A, sets.Box(0, 1), sets.Point((1 + t) * u.new_tensor([1, 0, 0, -1])))
    return sfp.minimize(objectives.Linear(u[:5].abs()) + 0.01 * objectives.SquaredNorm(), problem, differentiable=True)


def transport(t, u):
    A = torch.cat([torch.eye(3).repeat_interleave(3, 1), torch.eye(3).repeat(1, 3)]).to(u)
    masses = 1 + t * u.new_tensor([1, 0, 0, 0, 1, 0])
    return sfp.minimize(objectives.Linear(u), sfp.Problem(A, sets.Box(0), sets.Point(masses)), differentiable=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("job", [top_k, caps, inequality, simplex, flow, transport])
def test_the_slope_lies_between_the_one_sided_ones(job, dtype):
    for seed in range(6):
        torch.manual_seed(seed)
        u, step = 30 * torch.randn(9).double(), 1e-4
        weights = torch.randn(len(job(u.new_zeros(1), u).x)).double()
        weights = u if job is transport else weights  # The slopes of an LP's value bracket that of every basis.
        below, at, above = (job(u.new_tensor([t]), u).x @ weights for t in (-step, 0.0, step))
        least, most = sorted([(at - below) / step, (above - at) / step])
        t = torch.zeros(1, dtype=dtype, requires_grad=True)
        (slope,) = torch.autograd.grad(job(t, u.to(dtype)).x @ weights.to(dtype), t)
        assert least - 2e-3 <= slope <= most + 2e-3, seed


@pytest.mark.parametrize("C", [sets.Box(0, 0.5), sets.Ball(0, 1)], ids=["polyhedron", "ball"])
def test_a_vectorized_jacobian_is_the_plain_one(C):
    def projected(u, b):
        return sfp.project(u, sfp.Problem(torch.ones(1, 4), C, sets.Point(b))).x

    u, b = torch.tensor([[0.3, 0.2, 0.4, -2], [1, 0, 0.1, 0.2]]), torch.ones(2, 1)
    assert_close(jacobian(projected, (u, b), vectorize=True), jacobian(projected, (u, b)))
    assert_close(jacobian(lambda v: projected(v, b), u, vectorize=True), jacobian(projected, (u, b))[0])
