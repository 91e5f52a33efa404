"""Finding a photo's kernel, against the kernel that blurred it."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.optimize import nnls
from scipy.signal import convolve2d, correlate2d

from torchsfp.imaging import Poisson, Restorer, deblur, estimate_kernel, kernels, psnr
from torchsfp.imaging.deblurring.blind import fit, search, settings
from torchsfp.io import read_image, read_kernel, sample_photo
from torchsfp.operators import Blur

SCENE = torch.nn.functional.avg_pool2d(sample_photo().tensor()[..., 40:480, 50:450], 2)
SHAKE = kernels.shake(17, torch.Generator().manual_seed(3))


def photographed(kernel, noise=0.005, scene=SCENE):
    blurred, reach = Blur(kernel, "valid")(scene), len(kernel) // 2
    return (blurred + noise * torch.randn_like(blurred)).clamp(0, 1), scene[..., reach:-reach, reach:-reach]


def likeness(found, kernel):
    """The cosine between two kernels at the best shift, after the slightest smoothing."""
    a, b = (convolve2d(k.numpy(), kernels.gaussian(0.6).numpy()) for k in (found, kernel))
    return correlate2d(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


def as_jpeg(photo):
    buffer = io.BytesIO()
    Image.fromarray((255 * photo[0]).round().byte().permute(1, 2, 0).numpy()).save(buffer, "JPEG", quality=80)
    return torch.from_numpy(np.array(Image.open(buffer))).permute(2, 0, 1)[None]


def with_holes(photo):
    photo = photo.masked_fill(torch.rand(photo.shape[-2:]) < 0.02, torch.nan)
    photo[..., 50, 50] = 1e4
    return photo


def with_lamps(photo):
    lamps = 300.0 * (torch.rand(photo.shape[-2:]) < 2e-4)
    return (photo / 3 + Blur(SHAKE)(lamps[None])).clamp(0, 1)


CASES = {
    "saturated lamps": (SHAKE, 0.005, with_lamps),
    "shake": (SHAKE, 0.005, lambda y: y),
    "defocus, in grey": (kernels.defocus(4), 0.005, lambda y: y.mean(1, keepdim=True)),
    "a short straight line": (torch.eye(7) / 7, 0.005, lambda y: y),
    "noise": (SHAKE, 0.03, lambda y: y),
    "JPEG": (SHAKE, 0.005, as_jpeg),
    "dim": (SHAKE, 0.005, lambda y: y.double() / 300),
    "missing and hot pixels": (SHAKE, 0.005, with_holes),
}
QUICK_CASES = ("shake", "defocus, in grey", "missing and hot pixels")


@pytest.mark.parametrize("name", [c if c in QUICK_CASES else pytest.param(c, marks=pytest.mark.slow) for c in CASES])
def test_the_kernel_is_found_with_its_size_and_centred(name):
    kernel, noise, spoil = CASES[name]
    found = estimate_kernel(spoil(photographed(kernel, noise)[0])[0]).float()
    places = torch.arange(len(found)) - float(len(found) // 2)
    assert likeness(found, kernel) > 0.9
    assert len(found) <= len(kernel) + 8
    assert found.min() >= 0
    assert float(found.sum()) == pytest.approx(1, abs=1e-5)
    assert max(abs(found.sum(0) @ places), abs(found.sum(1) @ places)) < 0.4


def test_each_photo_of_a_batch_is_restored_in_place_as_if_alone():
    blurred, sharp = photographed(SHAKE)
    noise = Poisson(torch.tensor([1e-4, 1e-5]), 0.004)
    both = deblur(torch.cat([blurred, sharp]), noise=noise)
    assert psnr(both[:1], sharp) > psnr(blurred, sharp) + 5
    assert psnr(both[1:], sharp) > 40
    assert torch.equal(both[:1], deblur(blurred, noise=Poisson(torch.tensor([1e-4]), 0.004)))


@pytest.mark.parametrize("size", [20, 31])
def test_a_given_size_is_the_kernels(size):
    blurred, sharp = photographed(SHAKE)
    found = estimate_kernel(torch.cat([blurred, sharp]), size=size)
    assert found.shape == (2, size, size)
    assert likeness(found[0], SHAKE) > 0.9
    assert found[1, size // 2, size // 2] == 1
    assert psnr(deblur(sharp, found[1], restorer=Restorer.pretrained()), sharp) > 36


def test_a_large_photo_is_searched_where_its_edges_are(monkeypatch):
    monkeypatch.setattr(search, "SETTINGS", settings.Settings(window=200))
    sizes, alternate = [], search.alternate
    monkeypatch.setattr(search, "alternate", lambda photo, *rest: sizes.append(photo.shape) or alternate(photo, *rest))
    scene = torch.nn.functional.pad(SCENE, (450, 30, 250, 100), value=0.3)
    assert likeness(estimate_kernel(photographed(SHAKE, scene=scene)[0][0]), SHAKE) > 0.9
    assert max(map(max, sizes)) <= 210


STEPS = torch.linspace(0, 1, 128)
PLAIN = {
    "flat": torch.full((128, 128), 0.5),
    "a ramp": (0.2 + 0.3 * STEPS + 0.3 * STEPS[:, None]),
    "waves": 0.5 + 0.3 * (20 * STEPS).sin() * (13 * STEPS[:, None]).cos(),
    "one straight edge": (0.2 + 0.6 * (40 * STEPS - 20).sigmoid()).expand(128, 128),
    "an even texture": torch.rand(128, 128, generator=torch.Generator().manual_seed(1)) * 0.6 + 0.2,
    "tiny": SCENE[0, 0, 100:120, 100:120],
}


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("name", PLAIN)
def test_a_photo_with_too_few_edges_gets_a_warning_and_no_harm(name, noise):
    photo = PLAIN[name] + noise * torch.randn(PLAIN[name].shape)
    with pytest.warns(UserWarning, match="too few edges"):
        found = deblur(photo)
    assert (found - PLAIN[name]).square().mean().sqrt() <= max(1.5 * noise, 0.01)


def test_the_fit_is_the_least_squares_kernel(monkeypatch):
    monkeypatch.setattr(fit, "SETTINGS", settings.Settings(ridge=(1e-9, 0), iterations=200, total=1.0))
    sharp, start = torch.randn(2, 32, 36, dtype=torch.float64), torch.ones(5, 5, dtype=torch.float64) / 25
    blurred = Blur(torch.rand(5, 5).double() ** 4)(sharp) + torch.randn_like(sharp)
    columns = torch.stack([Blur(unit)(sharp).flatten() for unit in torch.eye(25).double().reshape(25, 5, 5)], 1)
    expected = nnls(columns.numpy(), blurred.flatten().numpy())[0]
    for _ in range(12):  # The simplex's total settles from one fit to the next.
        start = fit.fitted_kernel(torch.fft.rfft2(sharp), torch.fft.rfft2(blurred), (32, 36), start)
    assert np.allclose(start.flatten(), expected / expected.sum(), atol=1e-4)


@pytest.mark.parametrize("size", [0, 2.5, True, 1000])
def test_a_size_that_cannot_be_is_refused(size):
    with pytest.raises(ValueError, match="size must be an integer from 1 to"):
        estimate_kernel(SCENE, size=size)


def test_an_empty_batch():
    assert estimate_kernel(SCENE[:0], size=5).shape == (0, 5, 5)
    assert deblur(SCENE[:0]).shape == SCENE[:0].shape
    with pytest.raises(ValueError, match="all zeros"):
        deblur(SCENE[:0], torch.zeros(3, 3))


@pytest.mark.slow
def test_real_shake_and_a_sharp_photo_full_of_stripes(data):
    found = estimate_kernel(read_image(data / "captured/photo2_kernel6.png").tensor()[0])
    assert likeness(found, read_kernel(data / "captured/kernel6.png")) > 0.93
    assert estimate_kernel(read_image(data / "set7/05.png").tensor()[0]).shape == (1, 1)


def test_a_kernel_that_was_found_gets_no_advice_on_how_to_store_it(monkeypatch, recwarn):
    on_a_background = kernels.gaussian(0.8, 9) + 0.01
    monkeypatch.setattr("torchsfp.imaging.deblurring.photo.found_kernel", lambda *_: on_a_background)
    deblur(SCENE[..., :48, :48], clip=False)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="flat background"):
        deblur(SCENE[..., :48, :48], on_a_background, clip=False)
