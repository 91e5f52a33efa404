"""Other packages' objects, used as they are."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels, psnr
from torchsfp.io import sample_photo

deepinv, pylops = pytest.importorskip("deepinv"), pytest.importorskip("pylops")

WRAPPERS = [np.asarray, np.asfortranarray, sparse.csr_array, sparse.coo_matrix, sparse.lil_array, aslinearoperator]
WRAPPERS += [lambda A: pylops.MatrixMult(A, dtype=A.dtype)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.host
def test_arrays_and_linear_operators_act_as_their_matrix(wrap, dtype):
    A, b = torch.randn(4, 7, dtype=dtype), torch.randn(2, 4, dtype=dtype, requires_grad=True)
    method = sfp.preset("lopez", iterations=4)
    results = [method(sfp.Problem(form, sets.L1Ball(1), sets.Point(b))) for form in (wrap(A.numpy()), A)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(x.abs().square().sum(), b) for x in results))
    solution = sfp.solve(sfp.Problem(wrap(A.numpy()), Q=sets.Point(b.detach().numpy())), x0=np.zeros((2, 7)))
    assert_close(solution.x @ A.T, b, rtol=0, atol=1e-6)


def test_a_pylops_operator_on_images():
    A, x = pylops.FirstDerivative((6, 5), axis=0), torch.rand(30, dtype=torch.float64)
    solution = sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(A @ x.numpy())))
    np.testing.assert_allclose(A @ solution.x.numpy(), A @ x.numpy(), atol=1e-6)


@pytest.fixture
def photo():
    return sample_photo().tensor()[:, 1:2, 150:278:2, 200:328:2]


def physics(sigma):
    return deepinv.physics.BlurFFT(
        (1, 64, 64), kernels.gaussian(1.5)[None, None], noise_model=deepinv.physics.GaussianNoise(sigma)
    )


@pytest.mark.host
def test_a_physics_is_used_without_its_noise(photo):
    noisy, method = physics(0.1), sfp.preset("lopez", iterations=5)
    results = [
        method(sfp.Problem(A, Q=sets.Point(noisy.A(photo)))) for A in (noisy, operators.Blur(kernels.gaussian(1.5)))
    ]
    assert_close(*results, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "restorer", [Restorer, Restorer.pretrained, lambda: Restorer(denoiser=deepinv.models.TVDenoiser(n_it_max=10))]
)
@pytest.mark.host
def test_restorers_take_a_physics_and_a_denoiser(photo, restorer):
    for A in (physics(0.01), deepinv.physics.Inpainting((1, 64, 64), mask=0.6)):
        y = A(photo)
        with torch.no_grad():
            assert psnr(restorer()(y, A), photo) > psnr(y, photo) + 1


@pytest.mark.host
def test_a_restorer_trains_in_deepinvs_trainer(photo):
    model = Restorer.untrained(iterations=2, widths=(4, 8))
    before = [p.detach().clone() for p in model.parameters()]
    deepinv.Trainer(
        model,
        physics=physics(0.02),
        optimizer=torch.optim.Adam(model.parameters(), 1e-3),
        train_dataloader=torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=photo.repeat(4, 1, 1, 1)), 2),
        online_measurements=True,
        epochs=2,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert all(
        p.isfinite().all() and not torch.equal(p, old) for p, old in zip(model.parameters(), before, strict=True)
    )
