"""Noise as a user states it: a number, a map, or photon counts."""

import pytest
import torch
from scipy.optimize import brentq
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators
from torchsfp.imaging import Poisson, Restorer, deblur, kernels, psnr
from torchsfp.imaging.deblurring import tiles
from torchsfp.imaging.fidelity import fidelity_of
from torchsfp.imaging.fidelity.balls import FIT, NoiseBall
from torchsfp.imaging.measurement.model import Measurement
from torchsfp.io import sample_photo

KERNEL = kernels.shake(7, torch.Generator().manual_seed(1))
KEPT = torch.rand(64, 64, generator=torch.Generator().manual_seed(2)) < 0.7
OPERATORS = {
    "identity": operators.Identity,
    "circular": lambda: operators.Blur(KERNEL),
    "valid": lambda: operators.Blur(KERNEL, "valid"),
    "mask": lambda: operators.Mask(KEPT),
    "downsample": lambda: operators.Downsample(2),
    "blocks": lambda: operators.Blockwise((torch.rand(40, 64) < 0.15) / 8),
    "function": lambda: operators.Function(lambda x: x[..., 1:, :] / 2 + x[..., :-1, :] / 2, input_shape=(1, 64, 64)),
}
LOCAL = list(OPERATORS)[:5]
both = pytest.mark.parametrize("build", [Restorer, Restorer.pretrained], ids=["classical", "pretrained"])


def smoother(x, sigma):
    smooth = nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
    return x.lerp(smooth, (sigma.square() / (sigma.square() + 0.002)).view(-1, 1, 1, 1))


EVERY_STRATEGY = {
    "classical": lambda: Restorer(iterations=4),
    "no prior": lambda: Restorer(method=sfp.preset("dang", iterations=3)),
    "denoiser": lambda: Restorer(denoiser=smoother, iterations=2),
    "unwhitened": lambda: Restorer.untrained(method=sfp.preset("dang", iterations=2), widths=(4,)),
    "network": lambda: Restorer.untrained(method="dang", iterations=2, widths=(4, 4), colour=True, real_noise=True),
}


def make(name):
    net = EVERY_STRATEGY[name]()
    net.whiten = net.whiten and name != "unwhitened"
    for weight in (net.schedule, *(w for n, w in net.named_parameters() if "thresholds" in n)):
        if weight is not None:
            nn.init.normal_(weight, std=0.1)
    return net


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:356, 130:386], 4)


def counts(signal, peak):
    return torch.poisson(signal.relu() * peak) / peak


@torch.no_grad()
@pytest.mark.parametrize("strategy", EVERY_STRATEGY)
@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.usefixtures("short_loops")
def test_a_constant_map_is_the_number(strategy, name, clean):
    A, net = OPERATORS[name](), make(strategy)
    y = A(clean) + 0.03 * torch.randn_like(A(clean))
    assert_close(net(y, A, torch.full_like(y, 0.03)), net(y, A, 0.03), rtol=0, atol=3e-4)


@both
@torch.no_grad()
@pytest.mark.parametrize("name", [*OPERATORS, "fourier"])
def test_a_map_beats_its_mean_level(build, name, clean):
    A = OPERATORS.get(name, lambda: operators.Fourier(real_input=True))()
    deviation = torch.full(A(clean).shape, 0.01)
    deviation[..., deviation.shape[-1] // 4 : deviation.shape[-1] // 2] = 0.12
    y, net = A(clean) + deviation * torch.randn_like(A(clean)), build()
    level = float(deviation.square().mean().sqrt())
    assert psnr(net(y, A, deviation), clean) > psnr(net(y, A, level), clean) + 0.3


@both
@torch.no_grad()
@pytest.mark.parametrize("name", OPERATORS)
def test_photon_counts_are_restored_and_keep_their_light(build, name, clean):
    A, net, dark = OPERATORS[name](), build(), clean.square()
    y = counts(A(dark), 60)
    x = net(y, A, Poisson(1 / 60))
    # Weights pay in the dark, where the noise is far below its mean.
    plain, shadows = net(y, A, float((y - A(dark)).std())), dark < 0.02
    assert (x - dark)[shadows].abs().mean() < (plain - dark)[shadows].abs().mean()
    assert psnr(x, dark) > psnr(plain, dark) - 0.5
    assert float(x.mean() / dark.mean()) == pytest.approx(1, abs=0.06)


@both
@torch.no_grad()
@pytest.mark.parametrize("peak", [1, 4, 30])
def test_the_units_and_the_offset_of_counts_do_not_matter(build, peak, clean):
    y, net = counts(clean, peak), build()
    x = net(y, noise=Poisson(1 / peak))
    assert psnr(x, clean) > psnr(y, clean) + {1: 8, 4: 6, 30: 2}[peak]
    assert_close(net(y + 0.25, noise=Poisson(1 / peak, offset=0.25)), x, rtol=0, atol=1e-3)
    in_counts = net(100 + 40 * peak * y, noise=Poisson(40, offset=100)) / (40 * peak)
    assert psnr(in_counts, clean) > psnr(x, clean) - 0.7


@both
@torch.no_grad()
def test_read_noise_alone_is_white_noise(build, clean):
    y, net = clean + 0.05 * torch.randn_like(clean), build()
    assert_close(net(y, noise=Poisson(1e-7, read_noise=0.05)), net(y, noise=0.05), rtol=0, atol=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("strategy", EVERY_STRATEGY)
@pytest.mark.parametrize("name", ["valid", "function"])
@pytest.mark.usefixtures("short_loops")
def test_each_sample_has_its_own_noise(strategy, name, clean):
    A, net, x = OPERATORS[name](), make(strategy).double(), torch.cat([clean, clean.mT / 3]).double()
    y = counts(A(x), 50)
    gain, deviation = torch.tensor([0.02, 0.005], dtype=torch.float64), 0.05 * torch.rand(y.shape)
    for together, alone in ((Poisson(gain, 2 * gain), Poisson(gain[1:], 2 * gain[1:])), (deviation, deviation[1:])):
        # Conjugate gradients amplify rounding, which depends on the batch's size.
        assert_close(net(y, A, together)[1:], net(y[1:], A, alone), rtol=0, atol=1e-4 if name in LOCAL else 0.03)
        assert torch.equal(net(y, A, together)[1], net(y[[1, 1]], A, alone)[1])


@pytest.mark.parametrize("strategy", ["denoiser", "no prior", "network"])
@pytest.mark.parametrize("border", ["circular", "valid"])
def test_gradients_reach_a_map_and_every_number_of_a_poisson(strategy, border):
    net, A = make(strategy).double(), operators.Blur(torch.tensor([[0.1, 0.6], [0.2, 0.1]]), border)
    y, deviation = 0.4 + 0.2 * torch.rand(1, 1, 6, 6), 0.02 + 0.05 * torch.rand(1, 1, 6, 6)
    for run, inputs in (
        (lambda y, deviation: net(y, A, deviation), (y, deviation)),
        (lambda y, numbers: net(y, A, Poisson(*numbers)), (y, torch.tensor([0.004, 0.02, 0.05]))),
    ):
        assert torch.autograd.gradcheck(run, [t.double().requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("name", ["blurs", "radon"])
def test_gradients_through_conjugate_gradients_predict_a_finite_step(name, clean):
    lens = operators.Blur(kernels.gaussian(1.0))
    A = lens @ lens if name == "blurs" else operators.Radon(64, 30)
    white = float(A(clean).max())
    noise = Poisson(white / 200) if name == "blurs" else 0.002 * white
    y = white * counts(A(clean) / white, 200) if name == "blurs" else A(clean) + noise * torch.randn_like(A(clean))

    def loss(y):
        return (Restorer()(y, A, noise) - clean).square().sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    step = 0.01 * white * gradient / gradient.norm()
    assert_close((loss(y + step) - loss(y - step)) / 2, (gradient * step).sum(), rtol=0.1, atol=0)


@pytest.mark.parametrize("strategy", EVERY_STRATEGY)
@pytest.mark.parametrize("name", ["identity", "valid", "function"])
def test_gradients_are_finite_where_there_is_no_noise_or_no_light(strategy, name, clean):
    A, net = OPERATORS[name](), make(strategy)
    for share in (0.0, 0.5):
        y = (A(clean) * (torch.rand(A(clean).shape[-1]) < share)).requires_grad_()
        deviation, gain = (y.detach() / 10).requires_grad_(), torch.tensor(0.01, requires_grad=True)
        total = net(y, A, deviation).sum() + net(y, A, Poisson(gain)).sum()
        assert all(g.isfinite().all() for g in torch.autograd.grad(total, [y, deviation, gain]))


def test_the_projection_onto_the_ellipsoid_is_that_of_a_root_finder():
    data, v, variance = torch.randn(50).double(), 5 * torch.randn(50).double(), (2 * torch.randn(50).double()).exp()
    ball = NoiseBall(data[None], torch.ones(()), torch.tensor([0.3]), torch.tensor(50.0), variance[None])

    def point(multiplier):
        return data + (v - data) * variance / (variance + multiplier)

    root = brentq(lambda m: float(((point(m) - data).square() / variance).sum()) - 50 * (FIT * 0.3) ** 2, 0, 1e6)
    assert_close(ball.project(v[None])[0], point(root), rtol=0, atol=1e-5)
    assert torch.equal(ball.project(data[None] + 1e-3), data[None] + 1e-3)


def test_the_weighted_data_step_is_the_dense_one():
    A, (x, y) = operators.Blur(torch.tensor([[0.1, 0.6], [0.2, 0.1]])), torch.rand(2, 1, 1, 4, 6).double()
    damping, unevenness = torch.tensor([0.3]).double(), 0.5 + torch.rand_like(y)
    matrix = A(torch.eye(24).double().reshape(24, 1, 4, 6)).flatten(1).T
    weights = torch.linalg.solve(matrix @ matrix.T + (damping * unevenness).flatten().diag(), (A(x) - y).flatten())
    found = fidelity_of(Measurement.of(y, A, damping)).correction(x, damping, unevenness)
    assert_close(found.flatten(), matrix.T @ weights, rtol=0, atol=1e-3)


@both
@torch.no_grad()
def test_deblur_takes_them_too_and_tiles_share_them(build, clean, monkeypatch):
    net, wide = build(), torch.cat([clean, clean.flip(-1)], -1)
    signal, truth = operators.Blur(KERNEL, "valid")(wide), wide[..., 3:-3, 3:-3]
    deviation = torch.linspace(0.002, 0.04, 122).expand(58, 122)
    for y, noise in ((signal + deviation * torch.randn(58, 122), deviation), (counts(signal, 1000), Poisson(1e-3))):
        with monkeypatch.context() as patch:
            whole = deblur(y[0, 0], KERNEL, noise=noise, restorer=net)
            patch.setattr(tiles, "SIDE", 64)
            tiled = deblur(y, KERNEL, noise=noise, restorer=net)
        assert psnr(tiled, truth) + 0.3 > psnr(whole[None, None], truth) > psnr(y, truth) + 1.5


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: Poisson(0), "gain must be finite and positive"),
        (lambda: Poisson(1, read_noise=-1), "read_noise must be"),
        (lambda: Poisson(1, offset=torch.tensor(torch.inf)), "offset must be finite"),
        (lambda: Poisson(torch.ones(3)), r"gain must be a real number, have shape \(2,\)"),
        (lambda: torch.ones(7, 8), r"broadcasts against y's \(2, 1, 8, 8\)"),
        (lambda: -torch.ones(8, 8), "not negative"),
        (lambda: torch.ones(8, 8) / torch.eye(8), "finite"),
    ],
)
def test_bad_noise_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        Restorer()(torch.rand(2, 1, 8, 8), noise=noise())


@pytest.mark.host
def test_ambiguous_noise_is_named():
    with pytest.raises(ValueError, match="y is complex"):
        Restorer()(torch.rand(1, 1, 8, 8) + 0j, operators.Fourier(real_input=True), Poisson(1))
    with pytest.warns(UserWarning, match="1/30 if white is 30 photons"):
        Restorer()(torch.rand(1, 1, 8, 8), noise=Poisson(30))
    y, levels = torch.rand(3, 3, 8, 8), torch.tensor([0.01, 0.1, 0.2])
    with pytest.warns(UserWarning, match="each of the 3 samples"):
        assert torch.equal(Restorer()(y, noise=levels.view(1, 3, 1, 1)), Restorer()(y, noise=levels))
