"""Images in the units that people have them in."""

import pytest
import torch
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.imaging import deblur, kernels, psnr
from torchsfp.imaging.deblurring import tiles
from torchsfp.io import sample_photo

KERNEL = kernels.shake(9, torch.Generator().manual_seed(1))
BLUR = operators.Blur(KERNEL)
pytestmark = pytest.mark.usefixtures("without_gradients")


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


def test_a_wrong_adjoint_is_named(restorer, clean):
    with pytest.warns(UserWarning, match="dot test"):
        restorer(BLUR(clean), operators.Function(BLUR, lambda y: 1.05 * BLUR.adjoint(y)), 0.01)
    with pytest.raises(ValueError, match="dot test"):
        restorer(BLUR(clean), operators.Function(BLUR, lambda y: y.flip(-1)), 0.01)
