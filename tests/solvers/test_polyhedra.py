"""The compiled kernel and Newton's method on polyhedra, against an exact active-set solver and finite differences."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from families import families
from layer_peers import with_daqp as exact
from projection import stated
from scipy import sparse
from scipy.optimize import lsq_linear
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CASES = families(batch=6, seed=1, size=0.5)
LAYOUTS = {"dense": lambda A: A, "sparse": lambda A: A.to_sparse(), "each": lambda A: A.expand(3, -1, -1)}


@pytest.mark.parametrize(
    ("dtype", "layout", "error"),
    [(torch.float64, "dense", 1e-6), (torch.float64, "sparse", 1e-6), (torch.float32, "dense", 2e-3)],
)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("each_plan")
def test_the_families_match_an_active_set_solver(name, dtype, layout, error):
    u, problem = stated(CASES[name], dtype, layout)
    solution = sfp.project(u.requires_grad_(), problem, max_iterations=60)
    assert solution.solved.all()
    assert_close(solution.x.double(), exact(CASES[name]), rtol=0, atol=error)
    # The Jacobian projects onto the face, to which u - x is normal.
    normal = (u - solution.x).detach()
    assert torch.autograd.grad(solution.x, u, normal)[0].abs().max() < error * normal.abs().max()


@pytest.mark.parametrize("name", ["portfolio", "convex fit", "polytope, from afar"])
@pytest.mark.usefixtures("each_plan")
def test_a_warm_start_takes_a_step_or_two(name):
    u, problem = stated(CASES[name])
    first = sfp.project(u, problem)
    for x0 in (first, first.x):
        warm = sfp.project(u + 1e-6, problem, x0=x0)
        assert warm.iterations.median() <= 2
        assert_close(warm.x, sfp.project(u + 1e-6, problem).x, rtol=0, atol=1e-7)


@pytest.mark.usefixtures("each_plan")
def test_a_wrong_warm_start_changes_nothing():
    u, problem = stated(CASES["trajectory"])
    assert_close(sfp.project(u, problem, x0=sfp.project(-u, problem)).x, exact(CASES["trajectory"]))


@pytest.mark.usefixtures("without_kernel")
def test_splitting_hands_its_guess_to_newton_where_factorising_is_dear():
    case = families(batch=3, seed=2)["polytope"]
    solution = sfp.project(*stated(case))
    assert solution.method.startswith("Douglas")
    assert solution.method.endswith("active-set method")
    assert_close(solution.x, exact(case))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("m", [3, 40])
@pytest.mark.usefixtures("each_plan")
def test_gradcheck_with_every_polyhedral_set(layout, m):
    def project(u, A, limit, upper, normal, offset, total, matrix, level):
        A = operators.Sparse(A.to_sparse()) if layout == "sparse" else LAYOUTS[layout](A)
        C = [
            sets.HalfSpace(normal[:5], offset),
            sets.Box(-limit, limit),
            sets.Simplex(total),
            sets.AffineSubspace(matrix, matrix.mean(1) * level),
        ]
        solution = sfp.project(u, sfp.Problem(A, C, [sets.Box(upper=upper), sets.Slab(normal[5:], -1, 1)]))
        assert solution.solved.all()
        assert "splitting" not in solution.method
        return solution.x

    inputs = [torch.randn(3, 5), torch.randn(m, 5) / 9, torch.full((5,), 0.6), 0.15 + torch.rand(3, m) / 9]
    inputs += [torch.randn(5 + m) / 3, torch.full((3,), 0.3), torch.ones(3), torch.randn(1, 5), torch.tensor(1.0)]
    assert torch.autograd.gradcheck(project, [t.double().requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.usefixtures("each_plan")
def test_redundant_and_degenerate_constraints(layout):
    A = torch.tensor([[1.0, 1, 0], [1, 1, 0], [2, 2, 0], [1, 0, 0], [0, 0, 0]], dtype=torch.float64)
    upper = torch.tensor([1.0, 1, 2, 1, 0], dtype=torch.float64, requires_grad=True)
    u = torch.tensor([[2.0, 2, 0.5], [9, 0, 0.5], [1, 0, 2]], dtype=torch.float64, requires_grad=True)
    x = sfp.project(u, sfp.Problem(LAYOUTS[layout](A), sets.Box(0, 1), sets.Box(upper=upper))).x
    assert_close(x, torch.tensor([[0.5, 0.5, 0.5], [1, 0, 0.5], [1, 0, 1]], dtype=torch.float64))
    by_u, by_upper = torch.autograd.grad(x[:, 0].sum(), [u, upper])
    assert_close(by_u[0], torch.tensor([0.5, -0.5, 0], dtype=torch.float64))
    assert max(by_u.abs().max(), by_upper.abs().max()) < 3


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.usefixtures("each_plan")
def test_an_infeasible_sample_is_certified_and_spoils_no_other(layout):
    A = torch.tensor([[1.0, -1, 0], [0, 1, -1], [-1, 0, 1]], dtype=torch.float64)
    upper, u = torch.tensor([[1.0, 1, 1], [1, 1, -2.5], [0, 0, 0]]).double(), torch.randn(3, 3).double()
    problem = sfp.Problem(LAYOUTS[layout](A), [sets.HalfSpace(torch.ones(3), 1), sets.Box(0)], sets.Box(upper=upper))
    for solution in (sfp.project(u, problem), sfp.solve(problem, x0=u)):
        gap, leak = problem.separation(solution.certificate)
        assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
        assert gap[1] > 1e9 * leak[1]


@pytest.mark.usefixtures("without_kernel")
def test_the_best_fit_of_a_sparse_system_is_in_the_users_units():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(12, 5)) * np.logspace(-1, 1, 12)[:, None], rng.normal(size=12)
    blocks, roots = [sparse.csr_array(A[:6]), sparse.csr_array(A[6:])], np.sqrt([0.9, 0.1]).repeat(6)
    problem = sfp.Problem(blocks, sets.Box(0, 1), [sets.Point(b[:6]), sets.Point(b[6:])], weights=[0.9, 0.1])
    solution = sfp.solve(problem, history=True)
    assert (solution.status, solution.method) == (Status.INFEASIBLE, "an interior-point method")
    assert solution.history.isfinite().all()
    assert solution.history[-1] == solution.residual
    assert_close(solution.x.numpy(), lsq_linear(roots[:, None] * A, roots * b, (0, 1), "bvls").x, rtol=0, atol=1e-6)


def test_a_subclass_is_as_fast_unless_it_changes_the_map():
    class Renamed(operators.Matrix):
        pass

    class Doubled(operators.Matrix):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

    A, x = torch.randn(10, 20), torch.rand(20, dtype=torch.float64)
    plain, renamed, doubled = (
        sfp.solve(sfp.Problem(kind(A), sets.Box(0, 1), sets.Point(A.double() @ x)))
        for kind in (operators.Matrix, Renamed, Doubled)
    )
    assert torch.equal(renamed.x, plain.x)
    assert_close(2 * A.double() @ doubled.x, A.double() @ x, rtol=0, atol=1e-6)


PROBLEMS = {
    "dense": lambda: sfp.Problem(torch.ones(1, 6), sets.Box(0, 0.5), sets.Point(nn.Parameter(torch.ones(1)))),
    "sparse": lambda: sfp.Problem(
        torch.eye(6).diff(dim=0).to_sparse(), Q=sets.Box(torch.zeros(5), torch.full((5,), torch.inf))
    ),
    "own": lambda: sfp.Problem(operators.Identity(), sets.Ball(0, 1), sets.Custom(lambda x: x.relu())),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_exported_model_gives_the_eager_result(name):
    model, u = (
        nn.Sequential(nn.Linear(3, 6), sfp.nn.Projection(PROBLEMS[name]())),
        torch.randn(7, 3, requires_grad=True),
    )
    program = torch.export.export(model, (torch.randn(4, 3),), dynamic_shapes=({0: torch.export.Dim("batch")},))
    found, expected = program.module()(u), model(u)
    assert torch.equal(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), u) for x in (found, expected)))
    with torch.inference_mode():
        assert_close(program.module()(u), expected)


@pytest.mark.slow
@pytest.mark.host
def test_an_exported_model_runs_in_another_process(tmp_path):
    model = nn.Sequential(nn.Linear(3, 6), sfp.nn.Projection(PROBLEMS["dense"]()))
    torch.export.save(torch.export.export(model, (torch.ones(2, 3),)).run_decompositions(), tmp_path / "model.pt2")
    code = "import torch, torchsfp.nn; print(torch.export.load('model.pt2').module()(torch.ones(2, 3)).tolist())"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.strip() == str(model(torch.ones(2, 3)).tolist())
