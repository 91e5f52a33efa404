"""Other packages' objects, used as they are."""

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Poisson, RestorationLayer, Restorer, kernels, psnr
from torchsfp.imaging.measurement.model import Measurement
from torchsfp.imaging.measurement.structure import take_apart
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


def square(*shape):
    x = torch.zeros(shape)
    x[..., 4:-4, 5:-3] = 0.5
    return x + 0.4 * torch.rand(shape)


KERNEL = torch.rand(1, 1, 4, 5, generator=torch.Generator().manual_seed(0), device="cpu") / 10
PHYSICS = {
    "Denoising": lambda p: p.Denoising(),
    "Inpainting": lambda p: p.Inpainting((3, 16, 16), mask=0.5),
    "Demosaicing": lambda p: p.Demosaicing((3, 16, 16)),
    "valid": lambda p: p.Blur(KERNEL),
    "circular": lambda p: p.Blur(KERNEL, padding="circular"),
    "reflect": lambda p: p.Blur(KERNEL, padding="reflect"),
    "BlurFFT": lambda p: p.BlurFFT((3, 16, 16), KERNEL),
    "bicubic": lambda p: p.Downsampling((3, 16, 16), "bicubic", 2),
    "no filter": lambda p: p.Downsampling((3, 16, 16), None, 4),
    "product": lambda p: p.Inpainting((3, 16, 16), mask=0.5) * p.Blur(KERNEL, padding="circular"),
}


@pytest.mark.host
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", PHYSICS)
def test_common_physics_become_our_own_operators(name):
    given, x = PHYSICS[name](deepinv.physics), torch.rand(2, 3, 16, 16)
    A = Measurement.of(given.A(x), given, 0.01).A
    assert take_apart(A) is not None
    assert_close(A(x), given.A(x), rtol=0, atol=1e-5)


@pytest.mark.host
@pytest.mark.parametrize(
    "build",
    [
        lambda p: p.Blur(KERNEL, padding="replicate"),
        lambda p: p.Downsampling((1, 17, 17), "gaussian", 2),
        lambda p: type(
            "Own",
            (p.Inpainting,),
            {"A": lambda self, x, **_: 2 * self.mask * x, "A_adjoint": lambda self, y, **_: 2 * self.mask * y},
        )((1, 17, 17), mask=0.9),
    ],
)
def test_others_go_through_as_they_are(build):
    given, x = build(deepinv.physics), square(1, 1, 17, 17)
    found = Restorer()(given.A(x), given, 0.0)
    assert found.shape == x.shape
    assert_close(given.A(found), given.A(x), rtol=0, atol=0.02)


@pytest.mark.host
@pytest.mark.parametrize("sigma", [None, 0.02])
def test_inpainting_is_as_good_as_under_a_mask(photo, sigma):
    model = None if sigma is None else deepinv.physics.GaussianNoise(sigma)
    given, net = deepinv.physics.Inpainting((1, 64, 64), mask=0.5, noise_model=model), Restorer.pretrained()
    y = given(photo)
    assert_close(net(y, given), net(y, operators.Mask(given.mask), sigma or 0.0))


@pytest.mark.host
def test_the_noise_is_that_of_the_noise_model(photo):
    p, net = deepinv.physics, Restorer(iterations=5)
    for model, noise, unit in (
        (p.GaussianNoise(torch.tensor([0.1, 0.02])), torch.tensor([0.1, 0.02]), 1),
        (p.PoissonNoise(0.1), Poisson(0.1), 1),
        (p.PoissonNoise(0.1, normalize=False), Poisson(0.1), 0.1),
        (p.PoissonGaussianNoise(0.1, 0.05), Poisson(0.1, 0.05), 1),
        (p.UniformNoise(0.1), None, 1),
    ):
        y = (given := p.Denoising(model))(photo.expand(2, -1, -1, -1))
        assert_close(net(y, given), net(unit * y, noise=noise), rtol=0, atol=1e-5)


@pytest.mark.host
@pytest.mark.parametrize("restorer", [Restorer, lambda: Restorer.pretrained("mri")])
def test_a_negative_pixel_of_a_scan_comes_back(restorer):
    x, given = torch.zeros(1, 2, 16, 16), deepinv.physics.MRI(img_size=(16, 16))
    x[0, :, 5, 6] = torch.tensor([-0.5, 0.5])
    assert_close(restorer()(given(x), given), x, rtol=0, atol=0.02)


@pytest.mark.host
@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize("shape", [(16, 20), (15, 21)])
def test_a_scan_is_restored_as_under_our_own_operator(coils, shape):
    image, mask = square(1, 1, *shape) * (1j * torch.linspace(2, 3, shape[1])).exp(), torch.rand(shape) < 0.7
    maps, model = torch.randn(1, coils, *shape, dtype=torch.complex64), deepinv.physics.GaussianNoise(0.01)
    options, A = (
        {"mask": mask.float(), "img_size": shape, "noise_model": model},
        operators.Fourier(torch.fft.ifftshift(mask)),
    )
    given = deepinv.physics.MultiCoilMRI(coil_maps=maps, **options) if coils else deepinv.physics.MRI(**options)
    A, x, net = (
        A @ operators.Coils(maps) if coils else A,
        torch.cat([image.real, image.imag], 1),
        Restorer(iterations=5),
    )
    expected = net(A(image), A, 0.01 * 2**0.5)
    assert_close(net(given.A(x), given), torch.cat([expected.real, expected.imag], 1), rtol=0, atol=1e-3)
    Q = sets.Box(given.A(x) - 0.01, given.A(x) + 0.01)
    found = net(given.A(x), given, 0.01, x0=x, C=sets.Box(-1, 1), Q=Q)
    assert (given.A(found) - given.A(x)).abs().max() < 0.012


@pytest.mark.host
def test_a_layer_follows_its_physics(photo):
    given = physics(0.01)
    layer = RestorationLayer(Restorer(iterations=5), given)
    given.update(filter=kernels.gaussian(0.7)[None, None], sigma=0.05)
    assert_close(layer(photo), layer.restorer(photo, operators.Blur(kernels.gaussian(0.7)), 0.05))


def blurring(shape):
    return pylops.signalprocessing.Convolve2D(shape, kernels.gaussian(0.7, 3).numpy(), offset=(1, 1), dtype="float32")


@pytest.mark.host
@pytest.mark.parametrize("shape", [(2, 12, 14), (2, 1, 12, 14), (2, 168)])
def test_a_pylops_operator_keeps_its_dims(shape):
    A, x = blurring((12, 14)), square(2, 1, 12, 14)
    y = torch.from_numpy(np.stack([A @ image[0].numpy() for image in x])).reshape(shape)
    assert_close(Restorer()(y, A, 0.0), x, rtol=0, atol=0.05)
    solution = sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(y)))
    assert solution.solved.all()
    assert_close(solution.x, x.reshape(shape), rtol=0, atol=0.01)


@pytest.mark.host
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("real", [False, True])
def test_a_complex_pylops_operator_takes_real_images(real):
    A, x = (
        pylops.signalprocessing.FFT2D((12, 14), real=real, dtype="float32" if real else "complex64"),
        square(2, 1, 12, 14),
    )
    y = torch.from_numpy(np.stack([A @ image[0].numpy() for image in x]))
    for options in ({"C": sets.Box(0, 1)}, {"x0": torch.zeros_like(x)}):
        assert_close(Restorer()(y, A, 0.0, **options), x, rtol=0, atol=0.01)
    assert_close(Restorer()(y, A, 0.0), x if real else x + 0j, rtol=0, atol=0.01)
    assert_close(sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(y))).x, x[:, 0], rtol=0, atol=1e-3)
