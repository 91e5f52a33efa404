"""The threshold against a sort, and the rays against the stored matrix."""

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.operators import rays
from torchsfp.sets.threshold import _by_sorting, find_threshold


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (37, 100), (3, 5000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_threshold_is_the_sorts(gpu, shape, dtype):
    values, mass = torch.randn(shape, dtype=dtype), 10 ** (5 * torch.rand(shape[0], 1, dtype=dtype) - 2)
    values[0] = values[0].round()
    for given in (mass, 2.0, 0.0):
        assert_close(gpu(find_threshold, values, given), _by_sorting(values, given))
        assert gpu.launches == 1


def test_the_threshold_of_what_is_not_finite(gpu):
    nan, inf = torch.nan, torch.inf
    values = torch.tensor([[1, nan, 0], [1, -inf, 0.5], [1, 2, 3], [1, 2, 3], [1, inf, 0], [4, 4, 4]])
    mass = torch.tensor([[1], [1], [nan], [inf], [1], [3]])
    assert_close(gpu(find_threshold, values, mass), _by_sorting(values, mass), equal_nan=True)


@pytest.mark.parametrize("kind", [sets.L1Ball, sets.Simplex, sets.GroupBall])
def test_projections_and_their_gradients(gpu, on_cpu, kind):
    def run(x, size):
        inputs = [t.detach().requires_grad_() for t in (x, size)]
        found = kind(inputs[1]).project(inputs[0].mT)
        return [t.cpu() for t in (found, *torch.autograd.grad(found.sin().sum(), inputs))]

    inputs = torch.randn(4, 5, 6), torch.tensor([0.0, 1, 5, 100])
    assert_close(gpu(run, *inputs), on_cpu(run, *inputs))
    assert gpu.launches == 1


def test_a_solution_names_the_kernels_and_a_compiled_method_keeps_them(gpu):
    A = torch.randn(4, 9) / 5
    problem, net = sfp.Problem(A, sets.L1Ball(1.0), sets.Point(A.T[:2] / 2)), sfp.preset("dang", iterations=4)
    assert gpu(lambda: sfp.solve(problem, "dang", max_iterations=5)).method == "dang, with Triton kernels"
    expected = gpu(net, problem)
    net.compile(backend="aot_eager", fullgraph=True)
    assert_close(gpu(net, problem), expected)
    assert gpu.launches == 4


SCANS = {
    "Radon": lambda: operators.Radon((9, 20), [0, 0.3, torch.pi / 4, torch.pi / 2, 2.5]),
    "FanBeam": lambda: operators.FanBeam((21, 7), 6, source_distance=9, detector_distance=4, pixel_size=0.5),
}


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("tiles", ["large", "as on a GPU"])
def test_rays_give_the_stored_matrix(gpu, monkeypatch, name, dtype, tiles):
    def run(A):
        found = A(x.requires_grad_())
        return found, A.adjoint(y), torch.autograd.grad(found, x, y)[0]

    stored = SCANS[name]()
    x, y = torch.randn(2, 2, *stored.image, dtype=dtype), torch.randn(2, 2, *stored.sinogram, dtype=dtype)
    monkeypatch.setattr(rays, "MOST_STORED", 0)
    if tiles != "large":
        monkeypatch.setattr("torchsfp._kernels.cuda.rays.tile", lambda count, on_gpu, *_: on_gpu)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-11
    assert_close(gpu(run, SCANS[name]().to(x.device)), run(stored.to(x.device)), rtol=0, atol=tolerance)
    assert gpu.launches == 3
