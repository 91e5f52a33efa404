import copy
import json
import pickle

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators
from torchsfp.imaging import Restorer, deblur, estimate_noise, kernels, psnr
from torchsfp.imaging.deblurring import tiles
from torchsfp.io import sample_photo

KERNEL = kernels.shake(11, torch.Generator().manual_seed(1))
both = pytest.mark.parametrize("build", [Restorer, Restorer.pretrained], ids=["classical", "pretrained"])


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[..., 100:388, 110:398], 3)


def noisy(y, sigma=0.01):
    return y + sigma * torch.randn_like(y)


@both
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("border", ["circular", "valid", "reflect"])
def test_deblurring(build, channels, border, clean, device):
    x, A = clean[:, :channels].to(device), operators.Blur(KERNEL.to(device), border)
    y, inside = noisy(A(x)), (..., slice(5, -5), slice(5, -5))
    restored = build().to(device)(y, A)
    assert restored.shape == x.shape
    assert 0 <= restored.min() <= restored.max() <= 1
    assert psnr(restored[inside], x[inside]) > psnr(y if border == "valid" else y[inside], x[inside]) + 4


@torch.no_grad()
def test_the_pretrained_model_beats_the_classical_one(clean):
    x = clean[:, 1:2]
    for A in (operators.Blur(kernels.defocus(3)), operators.Mask(torch.rand(96, 96) > 0.5), operators.Downsample(2)):
        y = A(noisy(x)) if isinstance(A, operators.Mask) else noisy(A(x))
        classical, learned = (psnr(model(y, A, 0.01), x) for model in (Restorer(), Restorer.pretrained()))
        assert learned > classical > 24


def test_the_classical_result_fits_to_within_the_noise(clean):
    A = operators.Blur(KERNEL)
    y = noisy(A(clean), 0.02)
    x = Restorer(iterations=100)(y, A, 0.02)
    assert (A(x) - y).std() <= 0.02
    assert sfp.imaging.total_variation(x) < sfp.imaging.total_variation(clean)


@both
@pytest.mark.parametrize("shape", [(37, 53), (1, 37, 53), (2, 3, 37, 53), (1, 4, 9, 7), (1, 1, 3, 3)])
def test_any_shape_comes_back(build, shape):
    assert deblur(torch.rand(shape), torch.ones(3, 2), restorer=build()).shape == shape


@both
def test_samples_have_their_own_kernel_and_noise(build, clean):
    pair, model = torch.stack([KERNEL, kernels.gaussian(1, 11)]), build()
    y = operators.Blur(pair)(clean.expand(2, -1, -1, -1)) + torch.tensor([0.005, 0.05]).view(2, 1, 1, 1) * torch.randn(
        96, 96
    )
    together = deblur(y, pair, restorer=model)
    y[0] = torch.nan
    for found in (deblur(y[1], pair[1], restorer=model), deblur(y, pair, restorer=model)[1]):
        assert_close(found, together[1], rtol=0, atol=1e-3)


@both
@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_a_flat_photo_stays_flat_with_finite_gradients(build, level):
    y = torch.full((1, 1, 20, 20), level, requires_grad=True)
    x = deblur(y, KERNEL, restorer=build())
    assert_close(x, y, rtol=0, atol=0.01)
    assert torch.autograd.grad(x.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("border", ["circular", "valid"])
def test_gradients_reach_the_input_the_operator_and_the_prior(border):
    def run(y, kernel, gain):
        model = Restorer(denoiser=lambda x, sigma: x.lerp(x.mean((2, 3), True), gain), iterations=2)
        return model(y, operators.Blur(kernel, border), 0.05)

    inputs = 0.4 + 0.2 * torch.rand(1, 1, 6, 6), torch.rand(3, 3) / 4.5, torch.tensor(0.5)
    assert torch.autograd.gradcheck(run, [t.double().requires_grad_() for t in inputs], fast_mode=True)


@both
def test_autocast_and_double(build, clean):
    A, model = operators.Blur(KERNEL), build()
    y = noisy(A(clean))
    plain = model(y, A)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(y, A)
    double = model.double()(y.double(), A)
    assert (mixed.dtype, double.dtype) == (torch.float32, torch.float64)
    assert min(psnr(mixed, plain), psnr(double, plain)) > 45


@both
@torch.no_grad()
def test_tiles_leave_no_seam(build, monkeypatch):
    y = noisy(operators.Blur(KERNEL, "valid")(sample_photo().tensor()[:, :1, 100:360, 120:380]))
    whole = deblur(y, KERNEL, noise=0.01, restorer=build())
    monkeypatch.setattr(tiles, "SIDE", 128)
    difference = deblur(y, KERNEL, noise=0.01, restorer=build()) - whole
    for dim in (-2, -1):
        jumps = difference.diff(dim=dim).abs().mean(-3 - dim)[0, 0]
        assert jumps[120:130].max() < min(0.01, 1.5 * jumps[140:].max())  # The tiles meet at 125.


@pytest.mark.parametrize("sigma", [0.005, 0.05])
def test_the_noise_estimate(sigma):
    y = noisy(operators.Blur(KERNEL)(0.2 + 0.6 * sample_photo().tensor()), sigma)
    mask = torch.rand(y.shape[-2:]) > 0.5
    assert float(estimate_noise(y)) == pytest.approx(sigma, rel=0.1)
    assert float(estimate_noise(y * mask, mask)) == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize(
    "build", [lambda: Restorer(iterations=7), lambda: Restorer.untrained(iterations=2, widths=(4, 6))]
)
def test_a_model_is_rebuilt_from_its_file_alone(build, tmp_path):
    model, y = build(), torch.rand(1, 1, 12, 12)
    model.save(tmp_path / "model")
    for duplicate in (Restorer.load(tmp_path / "model"), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(duplicate(y), model(y))


def test_format_version_1_still_opens_and_computes_the_same():
    """The file and the values come from the first release. Never regenerate them."""
    model, y = (
        Restorer.load(__file__.replace("test_restorer.py", "version_1.safetensors")),
        torch.arange(96.0).sin().square(),
    )
    x = model(y.view(1, 1, 8, 12), operators.Blur(torch.tensor([[0.1, 0.6], [0.2, 0.1]]), "valid"), 0.05)
    assert_close(x[0, 0, 4, 2:8], torch.tensor([0.0, 0.98016, 0.81218, 0.0, 1.0, 1.0]), rtol=0, atol=1e-4)


def test_a_wrong_model_file_is_named(tmp_path):
    path = tmp_path / "model"
    Restorer.untrained(iterations=1, widths=(4,)).save(path)
    with safe_open(path, "pt") as file:
        header, tensors = file.metadata(), {key: t.clone() for key, t in load_file(path).items()}
    wider = json.dumps(json.loads(header["config"]) | {"widths": [5]})
    for change, message in (
        ({"format_version": "6"}, "upgrade"),
        ({"format": "x"}, "not a torchsfp"),
        ({"config": wider}, "mismatch"),
    ):
        save_file(tensors, path, header | change)
        with pytest.raises(ValueError, match=message):
            Restorer.load(path)
    torch.save(tensors, path)
    with pytest.raises(ValueError, match="not a safetensors file"):
        Restorer.load(path)
    with pytest.raises(ValueError, match="state_dict"):
        Restorer(denoiser=torch.mul).save(path)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (torch.zeros(3, 3), {}, "all zeros"),
        (torch.full((3, 3), torch.nan), {}, "NaN"),
        (torch.ones(9, 3), {}, "9×3 kernel is larger than the 8×8 photo"),
        (torch.ones(3, 3), {"noise": -1}, "noise"),
        (torch.ones(3, 3), {"noise": torch.ones(2)}, r"shape \(1,\)"),
    ],
)
def test_bad_input_is_named(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        deblur(torch.rand(8, 8), kernel, **options)
