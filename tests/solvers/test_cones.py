"""Second-order and semidefinite programs, products of many pieces, and problems with no A."""

import pytest
import torch
from torch.testing import assert_close
from verdicts import semidefinite_program

import torchsfp as sfp
from torchsfp import Status, objectives, operators, sets
from torchsfp.solvers.conic.settings import Round

DTYPES = [torch.float32, torch.float64]


def corner(b):
    """The least X₀₀ of a semidefinite matrix with X₀₁ = b₀ and X₁₁ = b₁ is b₀²/b₁."""
    problem = sfp.Problem(torch.eye(4).to(b)[[1, 3]], sets.PositiveSemidefinite(), sets.Point(b))
    return sfp.minimize(objectives.Linear([1, 0, 0, 0]), problem, differentiable=b.requires_grad)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_badly_scaled_semidefinite_program_and_its_gradient(dtype):
    b = torch.tensor([[30.0, 1], [1, 2]], dtype=dtype, requires_grad=True)
    solution = corner(b)
    assert solution.solved.all()
    assert_close(solution.objective, b.new_tensor([900, 0.5]), rtol=1e-5, atol=0)
    assert_close(solution.multipliers[0], -b.new_tensor([[60, -900], [1, -0.25]]), rtol=1e-3, atol=0)
    (slopes,) = torch.autograd.grad(solution.objective.sum(), b)
    assert_close(slopes, b.new_tensor([[60, -900], [1, -0.25]]), rtol=1e-2, atol=0)


def test_each_sample_of_a_batch_has_its_own_verdict():
    solution = corner(torch.tensor([[30.0, 1], [1, -1], [torch.nan, 1], [3, 1]]))
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE, Status.SOLVED]
    assert solution.objective[[0, 3]].tolist() == pytest.approx([900, 9], rel=1e-5)


def test_a_matrix_under_a_mask_goes_to_clarabel_too():
    known = torch.tensor([[[0.0, 30], [30, 1]]])
    problem = sfp.Problem(operators.Mask((known > 0).float()), sets.PositiveSemidefinite(), sets.Point(known))
    assert sfp.minimize(objectives.Linear(1.0 * (known == 0)), problem).objective.item() == pytest.approx(900, rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_least_correlation_of_zero(dtype):
    eye = torch.eye(9, dtype=dtype)
    problem = sfp.Problem(eye[[0, 4, 8, 1, 5]], sets.PositiveSemidefinite(), sets.Point([1, 1, 1, 0.8, 0.6]))
    solution = sfp.minimize(objectives.Linear(eye[2]), problem)
    assert solution.solved
    assert abs(solution.objective) < 1e-6


def test_a_linear_matrix_inequality_bounds_the_eigenvalues():
    M = torch.randn(3, 4, 4).double()
    M = M + M.mT
    problem = sfp.Problem(torch.eye(4).reshape(16, 1).double(), Q=sets.PositiveSemidefinite(offset=-M.flatten(1)))
    assert_close(sfp.minimize(objectives.Linear([1.0]), problem).objective, torch.linalg.eigvalsh(M)[:, -1])


def test_the_offset_of_a_cone_has_a_gradient():
    A, u = torch.randn(4, 3).double(), 9 * torch.randn(2, 3).double()
    offset = torch.tensor([0.3, -0.2, 0.1, 2], dtype=torch.float64, requires_grad=True)

    def projected(b):
        return sfp.project(u, sfp.Problem(A, Q=sets.SecondOrderCone(offset=b)), rtol=1e-11).x

    assert torch.autograd.gradcheck(projected, offset, eps=1e-5, atol=1e-4)


def test_cones_that_their_offsets_keep_apart_have_a_certificate():
    A = torch.eye(2)
    problem = sfp.Problem([A, -A], Q=[sets.SecondOrderCone(offset=[0, -1]), sets.SecondOrderCone(offset=[0, 0.5])])
    solution = sfp.solve(problem)
    gap, leak = problem.separation(solution.certificate)
    assert solution.status == Status.INFEASIBLE
    assert gap > 1e4 * leak


@pytest.mark.parametrize("job", ["solve", "project", "minimize"])
def test_clarabel_agrees_with_splitting_on_every_kind_of_piece(job, monkeypatch):
    pieces = [sets.Ball(torch.randn(2).double(), 2.0) for _ in range(3)] + [sets.Simplex(2.0) for _ in range(3)]
    pieces += [sets.SecondOrderCone(offset=[0, 0, k]) for k in range(3)] + [sets.PositiveSemidefinite(), sets.Box(0)]
    C = sets.Product(pieces, [2] * 6 + [3] * 3 + [(2, 2), 2])
    A, u = torch.randn(4, 27).double(), torch.randn(2, 27).double()
    problem = sfp.Problem([A, A[:2].to_sparse()], C, [sets.Ball(C.project(u) @ A.T, 0.5), sets.HalfSpace([1, 1], 9)])
    cost = objectives.Quadratic(torch.eye(27).double() + A.T @ A, u) + objectives.L1()
    run = {"solve": lambda: sfp.solve(problem), "project": lambda: sfp.project(3 * u, problem)}
    run = run.get(job, lambda: sfp.minimize(cost, problem))
    found = []
    for trial in (10_000, 1):
        monkeypatch.setattr("torchsfp.solvers.plans.iterations_before_clarabel", lambda _, trial=trial: trial)
        found.append(run())
        assert found[-1].solved.all()
        assert ("Clarabel's interior-point method" in found[-1].method) == (trial == 1)
    if job != "solve":
        assert_close(found[0].x, found[1].x, rtol=0, atol=1e-4)
        assert_close(found[0].multipliers, found[1].multipliers, rtol=0, atol=1e-3)


def test_a_false_claim_of_clarabels_is_refused(tune):
    tune("conic", tolerance=3e3, rounds=(Round(),))
    solution = corner(torch.tensor([30.0, 1]))
    assert "Clarabel" in solution.method
    assert not solution.solved or solution.objective.item() == pytest.approx(900, rel=1e-4)


@pytest.mark.host
@pytest.mark.parametrize("name", ["control1", "hinf9", "truss1", "truss3"])
def test_sdplib(data, name):
    objective, problem, least = semidefinite_program(data / "sdp" / f"{name}.npz")
    solution = sfp.minimize(objective, problem, rtol=1e-6)
    assert solution.solved
    assert solution.objective.item() == pytest.approx(least, rel=1e-5)


def test_sets_alone_need_no_operator():
    u = torch.randn(2, 1, 4, 4)
    solution = sfp.project(u, sfp.Problem(C=[sets.Box(0), sets.Ball(0, 1)]))
    assert_close(solution.x, sets.Ball(0, 1).project(u.relu()), rtol=0, atol=1e-4)
    assert solution.multipliers == ()
    assert_close(
        sfp.minimize(objectives.Linear([3.0, 4]), sfp.Problem(C=sets.Ball(0, 5))).x.float(), -torch.tensor([3.0, 4])
    )
    assert_close(sfp.minimize(objectives.Quadratic(torch.eye(2), [1, 2]), sfp.Problem()).x, -torch.tensor([1.0, 2]))
    apart = sfp.Problem(C=[sets.Ball(torch.zeros(2), 1), sets.Ball(torch.tensor([3.0, 4]), 1)])
    assert apart.separation(sfp.solve(apart).certificate)[0].item() == pytest.approx(3, rel=1e-3)
    normal = torch.randn(5)
    opposed = sfp.Problem(C=[sets.HalfSpace(normal, -1), sets.HalfSpace(-3 * normal, -1)])
    assert sfp.solve(opposed).status == Status.INFEASIBLE
    with pytest.raises(ValueError, match="A must be given if Q is"):
        sfp.Problem(Q=sets.Box(0))


def test_the_backward_pass_drops_the_samples_that_it_has_finished(monkeypatch):
    A, u = torch.randn(400, 3, 2), (3 * torch.randn(400, 2)).requires_grad_()
    x, batches = sfp.project(u, sfp.Problem(A, sets.Ball(0, 1), sets.Box(upper=torch.rand(400, 3)))).x, []
    product = operators.Matrix.product
    monkeypatch.setattr(operators.Matrix, "product", staticmethod(lambda v, M: batches.append(len(v)) or product(v, M)))
    x.square().sum().backward()
    assert batches[-1] < 100
