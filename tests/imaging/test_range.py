"""The range stays [0, 1] wherever an image in it fits y, and widens otherwise."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators
from torchsfp.imaging import Poisson, Restorer, deblur, gaussian_kernel, kernels, psnr
from torchsfp.imaging.deblurring import tiles
from torchsfp.io import sample_photo

SIDE = 48
SHAKE = kernels.shake(9, torch.Generator().manual_seed(1))


def sampled():
    low = torch.fft.fftfreq(SIDE).abs() < 0.12
    return (torch.rand(SIDE, SIDE) < 0.3) | (low & low[:, None])


OPERATORS = {
    "identity": operators.Identity,
    "mask": lambda: operators.Mask(torch.rand(SIDE, SIDE) < 0.6),
    "shake": lambda: operators.Blur(SHAKE),
    "lens": lambda: operators.Blur(kernels.gaussian(1.5), "reflect"),
    "downsample": lambda: operators.Downsample(2),
    "fourier": lambda: operators.Fourier(sampled(), real_input=True),
    "blocks": lambda: operators.Blockwise(torch.randn(32, 64) / 8),
    "radon": lambda: operators.Radon(SIDE, 30),
}
each_operator = pytest.mark.parametrize("name", OPERATORS)


pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:388, 110:398], 6)


def square(ground, value):
    x = torch.full((1, 1, SIDE, SIDE), ground)
    x[..., 16:30, 18:32] = value
    return x


def measured(x, A, noise):
    y = A(x)
    return y + noise * torch.randn_like(y) * (y != 0 if isinstance(A, (operators.Mask, operators.Fourier)) else 1)


@each_operator
@pytest.mark.parametrize(("ground", "value"), [(0.5, -0.2), (-0.8, -0.8), (1.0, 1.8), (-1000.0, 400.0)])
def test_values_beyond_the_range_come_back(restorer, name, ground, value):
    x, A = square(ground, value), OPERATORS[name]()
    found = restorer(A(x), A, 0.0) / max(1, abs(ground))
    assert float(found[..., 19:27, 21:29].mean()) == pytest.approx(value / max(1, abs(ground)), abs=0.04)
    assert float(found[..., :10, :].mean()) == pytest.approx(ground / max(1, abs(ground)), abs=0.04)


@each_operator
@pytest.mark.parametrize("noise", [0.0, 0.01, 0.1])
def test_an_image_in_the_range_stays_there(restorer, name, noise, clean):
    tiled = (torch.rand(1, 1, 12, 12) < 0.5).float().repeat_interleave(4, 2).repeat_interleave(4, 3)
    x, A = torch.cat([square(0.0, 1.0), tiled, (3 * clean - 1).clamp(0, 1)]), OPERATORS[name]()
    found = restorer(measured(x, A, noise), A, noise)
    assert 0 <= found.min() <= found.max() <= 1


@pytest.mark.parametrize("noise", [None, Poisson(1.0), Poisson(0.1, 0.2)], ids=str)
def test_noise_that_leaves_the_range_does_not_open_it(restorer, noise):
    x = square(0.0, 1.0)
    read = 0.2 if noise is None else noise.read_noise
    y = (x if noise is None else noise.gain * torch.poisson(x / noise.gain)) + read * torch.randn_like(x)
    found = restorer(y, noise=noise)
    assert 0 <= found.min() <= found.max() <= 1


@pytest.mark.parametrize(("scale", "shift"), [(2, -1), (4.4, -2.1), (1e-4, -1e-4), (2000, -1000), (2000, 0), (0.02, 0)])
@pytest.mark.parametrize("name", ["identity", "mask", "shake", "fourier", "blocks", "radon"])
def test_an_image_in_other_units_is_restored_as_well_as_a_plain_one(restorer, name, scale, shift, clean):
    A, noise = OPERATORS[name](), 0.2 if name == "radon" else 0.03
    y = measured(clean, A, noise)
    found = restorer(scale * y + A(torch.full_like(clean, shift)), A, scale * noise)
    assert psnr((found - shift) / scale, clean) > psnr(restorer(y, A, noise), clean) - 0.5


def test_each_sample_has_its_own_range(restorer, clean):
    A = OPERATORS["shake"]()
    y = measured(torch.cat([clean, clean - 0.5, 1.6 * clean]), A, 0.01)
    assert_close(restorer(y, A, 0.01), torch.cat([restorer(v, A, 0.01) for v in y.split(1)]), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Restorer(method=sfp.preset("dang", iterations=30)),
        lambda: Restorer(method=sfp.preset("ceng", iterations=30), denoiser=lambda x, sigma: x),
        lambda: Restorer(denoiser=lambda x, sigma: x),
    ],
)
def test_so_it_is_with_any_prior(build):
    x, A = square(0.5, -0.2), OPERATORS["shake"]()
    assert float(build()(A(x), A, 0.0)[..., 19:27, 21:29].mean()) == pytest.approx(-0.2, abs=0.03)


def test_a_denoiser_cannot_open_it(clean):
    for A in (OPERATORS[name]() for name in ("identity", "shake", "radon")):
        found = Restorer(denoiser=lambda x, sigma: 3 * x - 1, iterations=2)(A(clean), A, 0.01)
        assert 0 <= found.min() <= found.max() <= 1


@pytest.mark.filterwarnings("ignore:clipping at white")
def test_clip_forces_it(restorer):
    found = restorer(square(-0.3, 1.8), noise=0.0, clip=True)
    assert (found.min(), found.max()) == (0, 1)


@pytest.mark.parametrize("flux", [6, 20])
@pytest.mark.parametrize("noise", [0.0, 0.002, 0.01])
def test_stars_keep_their_light_with_no_option(restorer, flux, noise):
    stars, kernel = torch.zeros(1, 1, 64, 64), kernels.gaussian(2.2)
    stars[..., 16::32, 16::32] = flux
    y = operators.Blur(kernel)(stars + 0.02) + noise * torch.randn_like(stars)
    for stated in (None, noise):
        x = deblur(y, kernel, restorer=restorer, noise=stated)
        assert float((x - 0.02).sum() / stars.sum()) == pytest.approx(1, abs=0.1)
        assert x.min() >= 0
        assert flux < 20 or x.max() > 1.2


def test_signed_photos_in_tiles(restorer, clean, monkeypatch):
    x = torch.cat([clean, clean.flip(-1)] * 2, -1)
    y = measured(x, operators.Blur(SHAKE, "reflect"), 0.01)
    plain = deblur(y, SHAKE, restorer=restorer)
    monkeypatch.setattr(tiles, "SIDE", 48)
    assert psnr((deblur(2 * y - 1, SHAKE, restorer=restorer) + 1) / 2, x) > psnr(plain, x) - 0.5


def test_a_signed_volume():
    x, psf = torch.full((1, 1, 12, 24, 24), -0.5), gaussian_kernel((1, 1, 1))
    x[..., 3:9, 6:18, 6:18] = 0.5
    y = measured(x, operators.Blur(psf, "reflect", dims=3), 0.01)
    assert (deblur(y, psf, dims=3) - x).std() < 0.7 * (y - x).std()
