"""The projection on a device: the Triton kernel and its version in tensors, against the CPU's active-set method."""

import pytest
import torch
from families import families
from projection import stated
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, sets
from torchsfp._kernels import launch, polyhedron

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STAGE = "Douglas–Rachford with an active-set polish"
SHARED = [name for name, case in families(1).items() if case.A.ndim == 2]


@pytest.fixture(params=["kernel", "tensors"])
def version(request, monkeypatch, tune):
    if request.param == "tensors":
        monkeypatch.setattr(launch, "_HAS_TRITON", False)
        tune("polyhedral", large_batch=1)
    return request.param


def projected(u, problem):
    """The solution, x, and a gradient by u."""
    solution = sfp.project(u := u.detach().requires_grad_(), problem)
    weights = torch.arange(u.numel(), dtype=u.dtype).reshape(u.shape).sin()
    return solution, solution.x.detach().cpu(), torch.autograd.grad((solution.x * weights).sum(), u)[0].cpu()


def check_family(name, dtype, batch, size, version, gpu, on_cpu):
    inputs = stated(families(batch, size=size)[name], dtype)
    solution, *found = gpu(projected, *inputs)
    assert solution.solved.all()
    assert solution.method == STAGE + ", with Triton kernels" * (version == "kernel")
    assert_close(found, on_cpu(projected, *inputs)[1:], rtol=0, atol=1e-9 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("name", SHARED)
def test_the_families(name, version, gpu, on_cpu):
    check_family(name, torch.float64, 3, 0.2, version, gpu, on_cpu)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_the_families_at_full_size_in_float32(name, gpu, on_cpu):
    check_family(name, torch.float32, 17, 1.0, "kernel", gpu, on_cpu)


@pytest.mark.parametrize("name", ["monotone", "safety filter"])
def test_a_tile_as_a_gpu_has_it(name, gpu, on_cpu, monkeypatch):
    monkeypatch.setattr("torchsfp._kernels.cuda.polyhedron.tile", lambda count, on_gpu, *_: on_gpu)
    check_family(name, torch.float64, 35, 0.1, "kernel", gpu, on_cpu)


def test_a_matrix_for_each_sample(version, gpu, on_cpu):
    check_family("safety filter", torch.float64, 50, 1.0, version, gpu, on_cpu)


def test_a_large_matrix_for_each_sample(gpu, on_cpu):
    A = torch.randn(3, 40, 70, dtype=torch.float64)
    inputs = torch.randn(3, 70, dtype=torch.float64), sfp.Problem(A, sets.Box(-1, 1), sets.Box(upper=0.5))
    solution, *found = gpu(projected, *inputs)
    assert solution.method == STAGE + ", with Triton kernels"
    assert_close(found, on_cpu(projected, *inputs)[1:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("job", ["project", "solve"])
def test_bad_samples_get_the_cpus_statuses(job, dtype, version, gpu, on_cpu):
    A, u, b = torch.rand(3, 8, dtype=dtype), torch.randn(6, 8, dtype=dtype), torch.ones(6, 3, dtype=dtype)
    b = b * (A @ torch.rand(8, dtype=dtype))
    u[1, 2], u[2, 0], b[3], b[4, 1] = torch.nan, torch.inf, 50, torch.nan
    problem = sfp.Problem(A, sets.Box(0, 1), sets.Point(b))

    def run(u, problem):
        return sfp.project(u, problem) if job == "project" else sfp.solve(problem, x0=u)

    found, expected = gpu(run, u, problem), on_cpu(run, u, problem)
    assert found.method.startswith(STAGE)
    assert found.status.tolist() == expected.status.tolist()
    assert {Status.SOLVED, Status.NOT_FINITE, Status.INFEASIBLE} == set(found.status.tolist())
    assert job == "solve" or torch.allclose(found.x[[0, 5]].cpu(), expected.x[[0, 5]], atol=1e-5)


def test_gradients_by_the_matrix_and_the_bounds(version, gpu, on_cpu):
    def run(u, A, upper):
        inputs = [t.detach().requires_grad_() for t in (u, A, upper)]
        solution = sfp.project(inputs[0], sfp.Problem(inputs[1], sets.Box(-1, 1), sets.Box(upper=inputs[2])))
        gradients = torch.autograd.grad(solution.x.sin().sum(), inputs)
        return [t.cpu() for t in (*solution.multipliers, *gradients)]

    rows = torch.logspace(-3, 3, 12).double()
    inputs = 2 * torch.randn(4, 5).double(), torch.randn(12, 5).double() * rows[:, None], torch.rand(4, 12) * rows
    assert_close(gpu(run, *inputs), on_cpu(run, *inputs))


def test_a_feasible_point_takes_no_iteration_and_an_equation_in_disguise_keeps_its_gradient(version, gpu):
    rows = torch.tensor([[1.0, 1], [-1, -1]])
    problem = sfp.Problem(rows, Q=sets.Box(upper=torch.tensor([1.0, -1])))
    solution, _, gradient = gpu(projected, torch.tensor([[0.5, 0.5], [2, 1]]), problem)
    assert solution.iterations.tolist() == [0, 1]
    weights = torch.arange(4.0).reshape(2, 2).sin().cpu()
    assert_close(gradient, weights - weights.mean(1, keepdim=True))


def test_a_backward_solve_that_stalls_is_done_directly(gpu, on_cpu, monkeypatch):
    inputs = stated(families(3, size=0.2)["convex fit"])
    for module in ("torchsfp._kernels.cuda.polyhedron", polyhedron.__name__):
        monkeypatch.setattr(
            f"{module}.along_face", lambda gradient, A, _: gradient.new_zeros(len(gradient), A.shape[1])
        )
    monkeypatch.setattr(polyhedron.along_face, "__name__", "along_face")
    assert_close(gpu(projected, *inputs)[1:], on_cpu(projected, *inputs)[1:])


def test_what_a_kernel_claims_is_checked(gpu, on_cpu, monkeypatch):
    """These multipliers lead to a point that is feasible, but not the nearest."""
    monkeypatch.setattr("torchsfp._kernels.cuda.polyhedron.project", lambda u, *_: u.new_full((len(u), 1), 9.0))
    inputs = torch.tensor([[2.0, 3.0]]), sfp.Problem(torch.ones(1, 2), Q=sets.Box(upper=1))
    solution, *found = gpu(projected, *inputs)
    assert ", then " in solution.method
    assert_close(found, on_cpu(projected, *inputs)[1:])


def test_a_kernel_that_fails_gives_way_to_tensor_code_with_one_warning(gpu, monkeypatch):
    monkeypatch.setattr("torchsfp._kernels.cuda.polyhedron.project", lambda *_: 1 / 0)
    monkeypatch.setenv("TORCHSFP_INTERPRET", "1")
    u, problem = torch.tensor([[2.0, 3.0]]), sfp.Problem(torch.ones(1, 2), Q=sets.Box(upper=1))
    with pytest.warns(RuntimeWarning, match="polyhedron.project failed") as caught:
        solutions = [sfp.project(u, problem) for _ in range(2)]
    assert len(caught) == 1
    assert [(s.method, s.x.round().tolist()) for s in solutions] == [(STAGE, [[0, 1]])] * 2


@pytest.mark.parametrize("seed", range(6))
def test_random_polyhedra_with_dependent_rows_and_any_units(seed, version, gpu, on_cpu):
    torch.manual_seed(seed)
    m, n, dtype = int(torch.randint(3, 14, ())), int(torch.randint(2, 12, ())), (torch.float32, torch.float64)[seed % 2]
    A = torch.randn(m, n, dtype=dtype) * 10 ** (6 * torch.rand(m, 1) - 3)
    A[1], A[2] = 2 * A[0], 0
    inside, room = torch.rand(4, n, dtype=dtype) @ A.T, A.norm(dim=1) * (torch.rand(m) < 0.8) / 4
    inputs = 3 * torch.randn(4, n, dtype=dtype), sfp.Problem(A, sets.Box(0), sets.Box(inside - room, inside + room))
    solution, *found = gpu(projected, *inputs)
    assert solution.solved.all()
    assert_close(found, on_cpu(projected, *inputs)[1:], rtol=0, atol=1e-4 if dtype == torch.float32 else 1e-8)
