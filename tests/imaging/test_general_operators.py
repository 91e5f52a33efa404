"""Operators with no fast path: what they cost, and what they may offer."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels, psnr
from torchsfp.imaging.fidelity.circulant import Circulant
from torchsfp.io import sample_photo


class Counted(operators.Function):
    def __init__(self, A, **options):
        calls = []
        super().__init__(lambda x: calls.append(1) or A(x), lambda y: calls.append(1) or A.adjoint(y), **options)
        self.calls = calls


pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:356, 110:366], 4)


@pytest.mark.host
@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize(
    ("build", "most"), [(lambda: Restorer.untrained(method="dang"), 120), (Restorer.pretrained, 400)]
)
def test_a_restoration_takes_few_products(build, most, noise, clean):
    radon = operators.Radon(64, 30)
    A, y = Counted(radon), radon(clean)
    y = y + noise * torch.randn_like(y)
    assert psnr(build()(y, A, noise), clean) > psnr(radon.fbp(y), clean) + 1
    assert len(A.calls) <= most


def test_a_start_that_is_given_is_not_computed(clean):
    radon, net = operators.Radon(64, 30), Restorer.untrained(iterations=1, widths=(4,))
    plain, started = Counted(radon), Counted(radon)
    net(radon(clean), plain, 0.3, clip=True)
    net(radon(clean), started, 0.3, clip=True, x0=clean)
    assert len(started.calls) <= len(plain.calls) - 15


@pytest.mark.parametrize("name", ["blur", "fourier"])
def test_a_function_does_as_well_as_the_fast_path(restorer, name, clean):
    low = torch.fft.fftfreq(64).abs() < 0.1
    fourier = operators.Fourier((torch.rand(64, 64) < 0.3) | (low & low[:, None]), real_input=True)
    A = fourier if name == "fourier" else operators.Blur(kernels.gaussian(1.5))
    y, wrapped = A(clean), operators.Function(A, A.adjoint, real_input=True)
    assert psnr(restorer(y, wrapped, 0.0), clean) > psnr(restorer(y, A, 0.0), clean) - 1.5


def test_the_nearest_convolution_of_a_convolution_is_itself():
    blur, x = operators.Blur(torch.rand(9, 9)), torch.rand(2, 1, 24, 20)
    found = Circulant.nearest(blur.normal, x)
    expected = blur.bind(x).gram(x).values
    assert_close(found.spectrum / expected.max(), (expected / expected.max()).expand(2, 1, -1, -1), rtol=0, atol=1e-4)
    assert (found.miss < 1e-3 * expected.mean()).all()


def test_a_normal_map_saves_products(clean):
    radon = operators.Radon(64, 30)
    plain, offering = Counted(radon), Counted(radon, normal=radon.normal)
    assert_close(*(Restorer()(radon(clean), A, 0.3) for A in (plain, offering)), rtol=0, atol=5e-3)
    assert len(offering.calls) < 0.6 * len(plain.calls)


def test_a_preconditioner_speeds_the_data_steps_up(clean):
    weights, net = (6 * torch.rand(64, 64)).exp() / 400, Restorer(denoiser=lambda x, sigma: x, iterations=1)
    A = operators.Mask(weights)
    plain, offering = operators.Function(A, A), operators.Function(A, A, preconditioner=lambda y: y / weights**2)
    assert psnr(net(A(clean), offering, 0.0), clean) > psnr(net(A(clean), plain, 0.0), clean) + 5
    with pytest.raises(ValueError, match="preconditioner must keep the shape"):
        net(A(clean), operators.Function(A, A, preconditioner=lambda y: y[..., 1:]), 0.0)


def test_the_norm_is_kept_for_as_long_as_the_function_is_the_same():
    matrix = torch.randn(6, 9)
    A = Counted(operators.Matrix(matrix), input_shape=(9,))
    first, count = A.norm(), len(A.calls)
    assert torch.equal(A.norm(), first)
    assert len(A.calls) == count + 2
    matrix[0] *= 5
    assert float(A.norm()) == pytest.approx(1.05 * float(torch.linalg.matrix_norm(matrix, 2)), rel=0.01)
    problem = sfp.Problem(A, Q=sets.Point(torch.ones(1, 6)))
    assert torch.equal(*(sfp.preset("byrne", iterations=3)(problem) for _ in range(2)))
