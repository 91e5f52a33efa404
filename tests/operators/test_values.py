"""Operators against closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import signal, sparse
from torch import nn
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.linalg import inner
from torchsfp.operators.inverse import invert
from torchsfp.precision import solving


@pytest.mark.parametrize("border", ["circular", "valid", "reflect"])
@pytest.mark.parametrize("size", [(5, 7), (6, 7), (7, 6)])
@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (1, 1), (2, 2), (5, 3)])
def test_blur_matches_a_spatial_convolution(border, size, shape):
    x, kernel = torch.randn(size, dtype=torch.float64), torch.rand(shape, dtype=torch.float64)
    margins = [((side - 1) // 2, side // 2) for side in shape]
    padded = x if border == "valid" else np.pad(x, margins, "wrap" if border == "circular" else "reflect")
    A = operators.Blur(kernel, border)
    blurred = A(x[None, None])
    assert_close(blurred[0, 0], torch.from_numpy(signal.convolve2d(padded, kernel, "valid")))
    y = torch.randn_like(blurred)
    assert float(inner(blurred, y) - inner(x[None, None], A.adjoint(y))) == pytest.approx(0, abs=1e-12)


def test_blur_is_true_convolution():
    blurred = operators.Blur([[1.0, 2, 3]])(torch.tensor([[[[0.0, 0, 1, 0, 0]]]]))
    assert_close(blurred.flatten(), torch.tensor([0.0, 1, 2, 3, 0]))


def test_a_kernel_larger_than_the_image_wraps_or_is_refused():
    kernel, x = torch.rand(9, 9), torch.ones(1, 1, 4, 5)
    assert_close(operators.Blur(kernel)(x), x * kernel.sum())
    for border in ("valid", "reflect"):
        with pytest.raises(ValueError, match=r"9×9.*4×5"):
            operators.Blur(kernel, border)(x)


@pytest.mark.parametrize("border", ["circular", "valid", "reflect"])
@pytest.mark.parametrize("factor", [2, 3])
def test_downsampling_averages_blocks(border, factor):
    A, x = operators.Downsample(factor, border=border), torch.rand(2, 1, 6, 12)
    if border == "valid":
        x = nn.functional.pad(x, (0, factor - 1, 0, factor - 1))
    assert_close(A(x), nn.functional.avg_pool2d(x, factor))
    assert_close(A.adjoint(torch.ones(1, 1, 1, 1))[0, 0, :factor, :factor], torch.full((factor, factor), factor**-2))


@pytest.mark.parametrize("length", [5, 6])
def test_real_points_with_complex_measurements(length):
    matrix, x = torch.randn(4, length, dtype=torch.complex128), torch.randn(2, length, dtype=torch.float64)
    for A in (
        operators.Matrix(matrix, real_input=True),
        operators.Sparse(matrix.to_sparse(), real_input=True),
        operators.Function(torch.fft.rfft, input_shape=(length,), real_input=True),
    ):
        y = torch.randn_like(A(x))
        assert A.adjoint(y).dtype == torch.float64
        assert_close(inner(A(x), y), inner(x, A.adjoint(y)))


def test_the_adjoint_conjugates():
    i, one = torch.tensor([[1j]]), torch.ones(1, 1, dtype=torch.complex64)
    for A in (operators.Matrix(i), operators.Sparse(i.to_sparse()), operators.Mask(i)):
        assert_close(A.adjoint(one), -i)


def test_norms():
    assert float(operators.Matrix([[1.0, 10], [0, 1]]).norm((1, 2))) == pytest.approx(10.099, abs=1e-3)
    assert (
        operators.Matrix(torch.zeros(3, 4)).norm((1, 4))
        == operators.Function(torch.zeros_like, torch.zeros_like).norm((1, 4))
        == 0
    )
    for scale in (1e-25, 1, 1e25):
        for side in (100, 400):
            matrix = torch.randn(side, 500)
            assert (
                1
                <= operators.Matrix(scale * matrix).norm() / scale / torch.linalg.matrix_norm(matrix.double(), 2)
                <= 1.06
            )


def test_fourier_matches_numpy():
    x, mask = torch.randn(2, 1, 5, 6, dtype=torch.complex128), torch.rand(5, 6) > 0.5
    assert_close(operators.Fourier(mask)(x), mask * torch.from_numpy(np.fft.fft2(x.numpy(), norm="ortho")))


@pytest.mark.host
def test_radon_of_a_disc_is_its_chord():
    grid = torch.arange(65.0) - 32
    disc = (20.5 - torch.hypot(grid[:, None], grid)).clamp(0, 1)[None, None]
    sinogram = operators.Radon(65, 7, detectors=31)(disc)[0, 0]
    assert_close(sinogram, 2 * (400 - (torch.arange(31.0) - 15) ** 2).sqrt().expand(7, -1), rtol=0.01, atol=0)
    image = torch.rand(1, 1, 8, 8)
    views = operators.Radon(8, [0, math.pi / 2], detectors=8)(image)[0, 0]
    assert_close(views, torch.stack([image[0, 0].sum(0), image[0, 0].sum(1)]))


@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_sparse_layout_gives_the_dense_product():
    dense, x = torch.randn(5, 7).relu(), torch.randn(3, 7)
    layouts = dense.to_sparse(), dense.to_sparse_csr(), dense.to_sparse_csc(), dense, sparse.coo_matrix(dense.numpy())
    for matrix in layouts:
        A, other = operators.Sparse(matrix).to(x.device), operators.Sparse(2 * dense)
        other.load_state_dict(A.state_dict())
        assert_close(other.adjoint(A(x)), x @ dense.T @ dense)


@pytest.mark.host
def test_a_huge_sparse_matrix_learns_its_values():
    n = 100_000  # Dense, it would take 40 GB.
    A, x = operators.Sparse(sparse.eye_array(n, k=1, dtype=np.float32), learnable=True), torch.randn(2, n)
    A.adjoint(A(x)).sum().backward()
    assert_close(A.values.grad, 2 * x[:, 1:].sum(0))


def test_a_blur_after_a_convolution_under_autocast():
    layer, A, x = nn.Conv2d(1, 1, 3), operators.Blur(torch.rand(3, 3) / 5), torch.rand(2, 1, 9, 9)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = A(layer(x))
    assert_close(mixed, A(layer(x)), rtol=0, atol=0.02)


@pytest.mark.parametrize("shape", [(4, 30), (30, 4), (400, 300), (300, 900)])
@pytest.mark.parametrize("kind", [operators.Matrix, operators.Sparse])
def test_inverses_match_a_dense_solve(kind, shape):
    matrix = torch.randn(shape, dtype=torch.float64) * (torch.rand(shape) < 1.5 / max(shape))
    x, weight = torch.randn(2, shape[1], dtype=torch.float64), torch.rand(1, shape[0], dtype=torch.float64)
    with solving(user_code=False):  # Only then may a device's sparse matrix go to the host.
        inverse = invert([(operators.Identity(), 0.5), (kind(matrix).bind(x), weight)], x)
    assert_close(inverse(0.5 * x + (weight * (x @ matrix.T)) @ matrix), x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: operators.Matrix(torch.zeros(3)), r"\(m, n\).*\(3,\)"),
        (lambda: operators.Matrix(torch.eye(3))(torch.zeros(2, 4)), r"\(B, 3\).*\(2, 4\)"),
        (lambda: operators.Blur(torch.ones(3, 3), "mirror"), "'mirror'"),
        (lambda: operators.Blur(torch.ones(2, 3, 3))(torch.zeros(3, 1, 8, 8)), r"\(2, 3, 3\).*\(3, 1, 8, 8\)"),
        (lambda: operators.Downsample(2)(torch.zeros(1, 1, 5, 4)), "5×4.*factor 2"),
        (lambda: operators.Function(torch.neg).adjoint(torch.zeros(1, 2)), "input_shape"),
        (lambda: operators.Radon(8, 4)(torch.zeros(1, 1, 9, 9)), r"8, 8.*9, 9"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
