"""Images in the units that people have them in."""

import pytest
import torch
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.imaging import deblur, kernels, psnr, tiles
from torchsfp.imaging.files import sample_photo

KERNEL = kernels.shake(9, torch.Generator().manual_seed(1))
BLUR = operators.Blur(KERNEL)
pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def clean():
    return torch.nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:388, 110:398], 4)


def blurred(x):
    return BLUR(x) + 0.01 * torch.randn_like(x)


@pytest.mark.parametrize("factor", [1 / 16, 0.3, 1e-4, 255, 4095])
def test_restoring_a_multiple_gives_the_multiple(restorer, clean, factor):
    y, holes = blurred(clean), operators.Mask(torch.rand(72, 72) < 0.6)
    for restore in (
        lambda c: restorer(c * y, BLUR, c * 0.01),
        lambda c: restorer(c * y, BLUR),
        lambda c: restorer(holes(c * clean), holes, 0.0),
        lambda c: deblur(c * y, KERNEL, restorer=restorer),
    ):
        assert abs(psnr(restore(factor) / factor, clean) - psnr(restore(1), clean)) < 0.5


def test_each_sample_and_no_tile_has_its_own_exposure(restorer, clean, monkeypatch):
    y = blurred(clean)
    pair = restorer(torch.cat([y, y / 16]), BLUR)
    assert_close(pair[:1], restorer(y, BLUR), rtol=0, atol=1e-3)
    assert psnr(16 * pair[1:], pair[:1]) > 40
    monkeypatch.setattr(tiles, "SIDE", 48)
    wide = torch.cat([y, y.flip(-1)], -1)
    assert psnr(deblur(255 * wide, KERNEL, restorer=restorer) / 255, deblur(wide, KERNEL, restorer=restorer)) > 40


def test_a_hazy_photo_is_stretched(restorer, clean):
    y = blurred(clean)
    assert psnr(16 * (restorer(0.5 + y / 16, BLUR, 0.01 / 16) - 0.5), clean) > psnr(restorer(y, BLUR, 0.01), clean) - 1


@pytest.mark.host
def test_a_normalised_image_is_named(restorer, clean):
    with pytest.warns(UserWarning, match="from 0 to 1"):
        restorer(2 * clean - 1, noise=0.01)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_pixel_that_is_not_finite_is_missing(restorer, clean, value):
    y, mask = blurred(clean), torch.ones(72, 72, dtype=torch.bool)
    broken = y.clone()
    broken[..., 30, 40], mask[30, 40] = value, False
    hidden = operators.Mask(mask) @ BLUR
    assert_close(restorer(broken, hidden), restorer(y, hidden), rtol=0, atol=1e-3)
    assert psnr(restorer(broken, BLUR), clean) > psnr(restorer(y, BLUR), clean) - 0.3
    assert psnr(deblur(broken, KERNEL, restorer=restorer), deblur(y, KERNEL, restorer=restorer)) > 45
    k_space = operators.Fourier(mask, real_input=True)
    assert restorer(k_space(clean).masked_fill(~mask, value), k_space, 0.0).isfinite().all()
    with pytest.raises(ValueError, match=r"first at \(0, 0, 30, 40\)"):
        restorer(broken, operators.Function(torch.neg, torch.neg), 0.0)


@pytest.mark.parametrize("build", [operators.Mask, lambda mask: operators.Fourier(mask, real_input=True)])
def test_a_mask_of_0_and_255(restorer, clean, build):
    mask = torch.rand(72, 72) < 0.6
    mask[0, 0] = True
    plain, marked = build(mask), build(255 * mask.to(torch.uint8))
    expected = restorer(plain(clean), plain, 0.01)
    assert_close(restorer(plain(clean), marked, 0.01), expected, rtol=0, atol=2e-3)
    assert_close(restorer(marked(clean), marked, 2.55), expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("kernel", [KERNEL, kernels.gaussian(1.5), torch.ones(4, 7) / 28])
@pytest.mark.parametrize("shading", [lambda u, v: u + 0 * v, lambda u, v: (u + v) / 2, lambda u, v: u * v])
def test_smooth_shading_survives_to_the_borders(restorer, kernel, shading):
    steps, (h, w) = torch.linspace(0, 1, 96), kernel.shape
    scene = shading(steps, steps[:, None])[None, None]
    y, truth = operators.Blur(kernel, "valid")(scene), scene[..., (h - 1) // 2 : -(h // 2), (w - 1) // 2 : -(w // 2)]
    assert_close(deblur(y, kernel, restorer=restorer), truth, rtol=0, atol=1 / 255)


def test_noisy_shading_is_restored_without_steps_and_texture_is_left_to_the_restorer(monkeypatch):
    steps = torch.linspace(0, 1, 96)
    scene = (0.2 + 0.5 * steps.square() * steps[:, None]).expand(1, 3, 96, 96).clone()
    scene[..., :24] += 0.1 * (torch.arange(24) % 8 < 4)
    kernel = kernels.defocus(2)
    y, truth = operators.Blur(kernel, "valid")(scene) + 0.01 * torch.randn(1, 3, 92, 92), scene[..., 2:-2, 2:-2]
    found = deblur(y, kernel)
    monkeypatch.setattr("torchsfp.imaging.photo.with_smooth_shading", lambda x, *_: x)
    without = deblur(y, kernel)
    assert torch.equal(found[..., :16], without[..., :16])
    assert psnr(found[..., 40:], truth[..., 40:]) > psnr(without[..., 40:], truth[..., 40:]) + 1


def test_a_wrong_adjoint_is_named(restorer, clean):
    with pytest.warns(UserWarning, match="dot test"):
        restorer(BLUR(clean), operators.Function(BLUR, lambda y: 1.05 * BLUR.adjoint(y)), 0.01)
    with pytest.raises(ValueError, match="dot test"):
        restorer(BLUR(clean), operators.Function(BLUR, lambda y: y.flip(-1)), 0.01)
