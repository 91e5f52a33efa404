"""Hot pixels, stars, lamps that saturate the sensor, and kernels that are not what they seem."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.imaging import Poisson, Restorer, deblur, kernels, psnr
from torchsfp.imaging.deblurring import tiles
from torchsfp.io import sample_photo

KERNEL = kernels.shake(13, torch.Generator().manual_seed(1))
BLUR, LENS = operators.Blur(KERNEL), kernels.gaussian(1.5)


pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:388, 110:398], 3)


def points(step, side=96):
    marks = torch.zeros(1, 1, side, side)
    marks[..., step // 2 :: step, step // 2 :: step] = 1
    return marks


def psnr_outside(x, truth, marks):
    return float(-10 * (x - truth)[nn.functional.max_pool2d(marks, 7, 1, 3) == 0].square().mean().log10())


@pytest.mark.parametrize("value", [1, 1000])
@pytest.mark.parametrize(("A", "noise"), [(operators.Identity(), 0.05), (BLUR, 0.01)], ids=["noise", "blur"])
def test_hot_pixels_do_not_set_the_exposure(restorer, clean, A, noise, value):
    y, hot = (A(clean) + noise * torch.randn_like(clean)) / 64, points(48)
    x = restorer(y.masked_fill(hot > 0, value), A)
    assert psnr_outside(64 * x, clean, hot) > psnr_outside(64 * restorer(y, A), clean, hot) - 0.5
    # Without a blur it may be a star, and stays.
    assert float(x.max()) == value if A is not BLUR else x.max() < 0.02


def test_a_star_through_a_spiky_kernel_is_no_hot_pixel(restorer):
    halo, stars = 0.6 * kernels.gaussian(2.0), 0.8 * points(96)
    halo[6, 6] += 0.4
    x = restorer(operators.Blur(halo)(stars + 0.02), operators.Blur(halo), 0.001)
    assert 0.6 < x.max() < 0.9


def test_tiles_and_dead_pixels(restorer, clean, monkeypatch):
    clean = torch.cat([clean, clean.flip(-1)], -1)
    y, dead = 0.5 + (BLUR(clean) + 0.01 * torch.randn_like(clean)) / 16, points(96).repeat(1, 1, 1, 2)
    plain = deblur(y, KERNEL, restorer=restorer)
    monkeypatch.setattr(tiles, "SIDE", 48)
    found = deblur(y * (1 - dead), KERNEL, restorer=restorer)
    assert psnr(16 * (found - 0.5), clean) > psnr(16 * (plain - 0.5), clean) - 0.5


@pytest.mark.parametrize("noise", [0.002, 0.01, Poisson(1e-3)], ids=str)
def test_stars_keep_their_light(restorer, noise):
    stars = 8 * points(32)
    y = operators.Blur(LENS)(stars + 0.02)
    y = torch.poisson(1000 * y) / 1000 if isinstance(noise, Poisson) else y + noise * torch.randn_like(y)
    for x in (restorer(y, operators.Blur(LENS), noise, clip=False), deblur(y, LENS, restorer=restorer, clip=False)):
        assert float((x - 0.02).sum() / stars.sum()) == pytest.approx(1, abs=0.1)
        assert x.min() >= 0
        assert x.max() > 1.2


@pytest.mark.parametrize("white", [1, 4096])
def test_the_sky_around_a_lone_star_keeps_its_level(restorer, white):
    y = white * (operators.Blur(LENS)(8 * points(96) + 0.02) + 0.01 * torch.randn(1, 1, 96, 96))
    x = restorer(y, operators.Blur(LENS), 0.01 * white, clip=False)
    assert float(x.sum() - y.sum()) == pytest.approx(0, abs=0.2 * white)


@pytest.mark.host
def test_clipping_that_removes_much_light_warns(restorer, clean):
    with pytest.warns(UserWarning, match="clip=False"):
        deblur(operators.Blur(LENS)(12 * points(32) + 0.02), LENS, noise=0.002, restorer=restorer, clip=True)
    with pytest.warns(UserWarning, match="clip=False"):
        assert restorer(3 * clean, noise=0.01, clip=True).max() == 1
    with warnings.catch_warnings(action="error"):
        restorer(torch.poisson(clean), noise=Poisson(1), clip=True)
        restorer(BLUR(clean.round()) + 0.03 * torch.randn_like(clean), BLUR, clip=True)


@pytest.mark.parametrize("white", [1, 255, 4095 / 65535])
def test_a_saturated_pixel_is_a_lower_bound(restorer, clean, white):
    lamps, noise = points(48), 0.005 * torch.randn_like(clean)
    dark, lit = (white * (BLUR(clean / 2 + light * lamps) + noise).clamp(max=1) for light in (0, 40))
    for restore in (lambda y: restorer(y, BLUR, 0.005 * white), lambda y: deblur(y, KERNEL, restorer=restorer)):
        x = restore(lit) / white
        assert psnr_outside(x, clean / 2, lamps) > psnr_outside(restore(dark) / white, clean / 2, lamps) - 2
        assert x[lamps > 0].min() > 0.99
    assert restorer(lit, BLUR, 0.005 * white, clip=False).max() > 10 * white


def test_a_lamp_in_one_sample_leaves_the_others_alone(restorer, clean):
    y = torch.cat([BLUR(clean / 2 + 40 * points(48)), BLUR(clean) + 0.02 * torch.randn_like(clean)]).clamp(0, 1)
    assert_close(restorer(y, BLUR, 0.02), torch.cat([restorer(v, BLUR, 0.02) for v in y.split(1)]), rtol=0, atol=1e-3)


WIDE = kernels.gaussian(1.5, 31)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (WIDE + 0.05 * WIDE.max(), "77% .* background.* subtract"),
        (WIDE + 0.004 * WIDE.max() * (1 + torch.arange(961).view(31, 31).sin()), "background"),
        (torch.fft.ifftshift(kernels.gaussian(1.5, 15)), "fftshift"),
        (torch.fft.ifftshift(kernels.defocus(3, 16)), "fftshift"),
        (torch.fft.ifftshift(KERNEL), "fftshift"),
        (torch.fft.ifftshift(kernels.gaussian(1.0)[3:4]), "fftshift"),
    ],
)
@pytest.mark.host
def test_a_suspect_kernel_is_named(kernel, message, clean):
    net = Restorer(iterations=1)
    for restore in (lambda: deblur(clean, kernel, restorer=net), lambda: net(clean, operators.Blur(kernel))):
        with pytest.warns(UserWarning, match=message) as caught:
            restore()
        assert sum("kernel" in str(warning.message) for warning in caught) == 1


def test_ordinary_kernels_are_not(clean):
    shaken = [kernels.shake(size) for size in (5, 7, 11, 25) for _ in range(5)]
    cut = [kernels.gaussian(2, 9), kernels.gaussian(4, 9), kernels.defocus(4, 9)]
    for kernel in (*shaken, *cut, torch.ones(9, 9), torch.ones(1, 15), torch.eye(9), torch.rand(9, 9)):
        with warnings.catch_warnings(action="error"):
            deblur(clean[..., :32, :32], kernel, restorer=Restorer(iterations=1))
