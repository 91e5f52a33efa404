"""Priors that see the colours together, mosaics, and the average over flips and turns."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchsfp import methods, operators
from torchsfp.imaging import Restorer, deblur, estimate_noise, kernels, psnr
from torchsfp.imaging.priors.unet import Cascade
from torchsfp.io import sample_photo

PATTERNS = ["RGGB", "BGGR", "GRBG", "GBRG"]


pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[..., 100:388, 50:290], 3)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_bayer_keeps_the_colours_that_its_name_spells(pattern):
    kept = operators.Bayer(pattern.lower())(torch.ones(1, 3, 5, 7))[0]
    assert (kept.sum(0) == 1).all()
    for row, column in ((0, 0), (2, 4)):
        assert "".join("RGB"[i] for i in kept.argmax(0)[row : row + 2, column : column + 2].flatten()) == pattern


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_mosaic_is_restored_better_than_its_channels_alone(pattern, clean):
    A, net = operators.Bayer(pattern), Restorer.pretrained()
    y, mask = A(clean), A(torch.ones_like(clean))
    together, apart = net(y, A, 0.0), net(y.transpose(0, 1), operators.Mask(mask.transpose(0, 1)), 0.0).transpose(0, 1)
    assert psnr(together, clean) > psnr(apart, clean) + 3
    assert_close(A(together), y, rtol=0, atol=2e-3)
    assert_close(net(y, operators.Mask(mask.bool()), 0.0), together)
    assert_close(net(y.sum(1, keepdim=True).expand_as(y), A, 0.0), together)


@pytest.mark.parametrize("border", ["circular", "reflect"])
def test_a_blurred_noisy_mosaic(border, clean):
    blur = operators.Blur(kernels.gaussian(1.0), border)
    A = operators.Bayer("GBRG") @ blur
    y = A(clean) + 0.02 * torch.randn_like(clean)
    classical, learned = (psnr(net(y, A, 0.02), clean) for net in (Restorer(), Restorer.pretrained()))
    assert learned > max(classical, psnr(blur(clean), clean)) + 1
    assert psnr(Restorer.pretrained()(y, A), clean) > learned - 0.5


def test_the_noise_of_a_mosaic_is_estimated():
    A, flat = operators.Bayer(), torch.full((2, 3, 128, 128), 0.5)
    levels = torch.tensor([0.01, 0.05])
    y = A(flat + levels.view(2, 1, 1, 1) * torch.randn_like(flat))
    assert_close(estimate_noise(y, A(flat)), levels, rtol=0.1, atol=0)


def test_colour_noise_is_removed_better_than_by_channels(clean):
    net, y = Restorer.pretrained(), clean + 0.1 * torch.randn_like(clean)
    apart = net(y.transpose(0, 1), noise=0.1).transpose(0, 1)
    assert psnr(net(y, noise=0.1), clean) > psnr(apart, clean) + 0.7


@pytest.mark.parametrize("channels", [2, 4])
def test_other_channels_go_through_one_at_a_time(channels, clean):
    y = clean[:, [0, 1, 2, 0][:channels], :32, :32] + 0.3 + 0.05 * torch.randn(channels, 32, 32)
    prior, sigma = Restorer.pretrained().denoiser, torch.tensor([0.05])
    assert_close(prior(y, sigma), prior(y.transpose(0, 1), sigma.expand(channels)).transpose(0, 1))
    assert Restorer.pretrained()(y, noise=0.05).shape == y.shape


def test_a_grown_prior_starts_where_the_small_one_stopped():
    small, large = Cascade(1, (4, 6)), Cascade(1, (8, 7), colour=True)
    large.inherit(small)
    x, sigma = torch.rand(2, 1, 13, 18), torch.tensor([0.02, 0.1])
    assert_close(large(x, sigma), small(x, sigma))


@pytest.mark.parametrize("whiten", [False, True])
def test_the_ensemble_is_the_mean_over_turned_problems(whiten, clean):
    x, kernel, mask = clean[..., :24, :40].double(), torch.rand(3, 5).double() / 8, torch.rand(3, 24, 40) > 0.3
    net = Restorer.untrained(
        method=methods.CQ(iterations=2, step=0.8, inertia=0.2), widths=(4, 4), colour=True
    ).double()
    net.whiten, results = whiten, []
    A = operators.Mask(mask) @ operators.Blur(kernel)
    y = A(0.3 + x / 2)
    for turns in range(4):
        for flip in ((), (-1,)):
            seen, turned_mask, turned_kernel = (t.flip(flip).rot90(turns, (-2, -1)) for t in (y, mask, kernel))
            found = net(seen, operators.Mask(turned_mask) @ operators.Blur(turned_kernel), 0.01)
            results.append(found.rot90(-turns, (-2, -1)).flip(flip))
    assert (results[0] - results[1]).abs().max() > 1e-4
    assert_close(net(y, A, 0.01, ensemble=True), torch.stack(results).mean(0), rtol=0, atol=1e-6)


def test_the_ensemble_gains(clean):
    kernel, net = kernels.shake(9), Restorer.pretrained()
    y = operators.Blur(kernel, "valid")(clean) + 0.02 * torch.randn(3, 88, 72)
    plain, averaged = (deblur(y, kernel, noise=0.02, restorer=net, ensemble=flag) for flag in (False, True))
    assert psnr(averaged, clean[..., 4:-4, 4:-4]) > psnr(plain, clean[..., 4:-4, 4:-4]) + 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: operators.Bayer("RGBG"), "RGGB, BGGR"),
        (lambda: Restorer()(torch.rand(1, 1, 8, 8), operators.Bayer()), "three channels"),
        (lambda: Restorer()(torch.rand(1, 3, 8, 8), ensemble=True), "has none"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
