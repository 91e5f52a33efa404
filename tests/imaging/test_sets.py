"""A user's own C and Q."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, gaussian_kernel, kernels, psnr
from torchsfp.io import sample_photo

SIDE = 48
OPERATORS = {
    "identity": operators.Identity,
    "mask": lambda: operators.Mask(torch.rand(SIDE, SIDE) < 0.6),
    "lens": lambda: operators.Blur(kernels.gaussian(1.2)),
    "valid": lambda: operators.Blur(kernels.shake(7, torch.Generator().manual_seed(1)), "valid"),
    "downsample": lambda: operators.Downsample(2),
    "blocks": lambda: operators.Blockwise(torch.randn(32, 64) / 8),
    "radon": lambda: operators.Radon(SIDE, 12),
}
RESTORERS = {
    "classical": Restorer,
    "pretrained": lambda: Restorer.pretrained().to(torch.get_default_device()),
    "no prior": lambda: Restorer(method=sfp.preset("dang", iterations=5)),
    "denoiser": lambda: Restorer(denoiser=smooth, iterations=3),
    "as in its paper": lambda: Restorer(method=sfp.preset("lopez", iterations=3), denoiser=smooth),
    "with a map T": lambda: Restorer(method=sfp.preset("ceng", iterations=3), denoiser=smooth, whiten=True),
}


def smooth(x, sigma):
    return x.lerp(nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False), 0.5)


@pytest.fixture(scope="module")
def clean():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 100:388, 110:398], 6)


def rounded(v, step):
    y = (v / step).round() * step
    return y, sets.Box(y - step / 2, y + step / 2)


def miss(constraint, v):
    return float((v - constraint.project(v)).abs().max())


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("kind", RESTORERS)
@torch.no_grad()
def test_the_result_lies_in_both(kind, name, clean):
    support = torch.ones(SIDE, SIDE)
    support[:, :9] = 0
    x, A, C = (2 * clean - 1) * support, OPERATORS[name](), sets.Box(-support, support)
    y, Q = rounded(A(x), 1.0 if name == "radon" else 0.1)
    found = RESTORERS[kind]()(y, A, C=C, Q=Q)
    assert miss(C, found) < 1e-6
    assert miss(Q, A(found)) < 1e-3 * float(y.max() - y.min())


@torch.no_grad()
def test_the_sets_act_inside_the_iterations(restorer, clean):
    radius = torch.hypot(*torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij"))
    support = ((radius > 0.5) & (radius < 0.7)).float()
    x, A, C = clean * support, operators.Radon(SIDE, 8), sets.Box(0, support)
    assert psnr(restorer(A(x), A, 0.05, C=C), x) > psnr(C.project(restorer(A(x), A, 0.05)), x) + 0.5


@pytest.mark.parametrize("name", ["photos", "sensing", "mri"])
@torch.no_grad()
def test_a_true_C_does_a_trained_network_no_harm(name, clean, device):
    low = torch.fft.fftfreq(SIDE).abs() < 0.12
    scanner = operators.Fourier((torch.rand(SIDE, SIDE) < 0.3) | (low & low[:, None]), real_input=True)
    A = scanner if name == "mri" else OPERATORS["blocks" if name == "sensing" else "lens"]()
    x, net = (3 * clean - 1).clamp(0, 1), Restorer.pretrained(name).to(device)
    assert psnr(net(A(x), A, 0.0, C=sets.Box(0, 1)), x) > psnr(net(A(x), A, 0.0), x) - 0.3


@pytest.mark.parametrize("levels", [7, 31])
@torch.no_grad()
def test_quantisation_is_undone_with_no_noise_given(restorer, clean, levels):
    y, Q = rounded(clean, 1 / levels)
    assert psnr(restorer(y, Q=Q), clean) > psnr(y, clean) + 0.1


@torch.no_grad()
def test_a_loose_box_is_not_taken_for_noise(restorer, clean):
    x = operators.Blur(kernels.gaussian(1.0), "reflect")(clean)
    y = x + 0.01 * torch.randn_like(x)
    assert psnr(restorer(y, Q=sets.Box(y - 0.3, y + 0.3)), x) > psnr(restorer(y), x) - 0.5


@pytest.mark.parametrize("error", ["normal", "uniform", "rounding"])
@torch.no_grad()
def test_the_error_within_a_box_is_not_magnified(restorer, clean, error):
    A = OPERATORS["lens"]()
    noise = {"normal": 0.01 * torch.randn_like(clean).clamp(-4, 4), "uniform": 0.08 * (torch.rand_like(clean) - 0.5)}
    y = A(clean) + noise[error] if error in noise else rounded(A(clean), 0.08)[0]
    assert psnr(restorer(y, A, Q=sets.Box(y - 0.04, y + 0.04)), clean) > psnr(y, clean) + 1


@torch.no_grad()
@pytest.mark.parametrize("name", ["valid", "lens"])
def test_clipped_measurements_are_only_bounds(restorer, name, clean):
    A = OPERATORS[name]()
    y = A(clean).clamp(max=0.6)
    found = restorer(y, A, Q=sets.Box(y, y.masked_fill(y == 0.6, torch.inf)))
    assert psnr(found, clean) > psnr(restorer(y, A, 0.0), clean) + 0.5


@torch.no_grad()
def test_other_sets_and_lists_of_them(restorer, clean):
    A = OPERATORS["lens"]()
    noise = 0.02 * torch.randn_like(clean)
    y, total = A(clean) + noise, sets.HalfSpace(torch.ones(1, SIDE, SIDE), 0.99 * float(clean.sum()))
    energy = sets.LevelSet(lambda x: x.square().flatten(1).sum(1) - 0.98 * clean.square().sum())
    for C in ([sets.Box(0, 1), total], energy, sets.L1Ball(0.99 * float(clean.sum()))):
        Q = sets.Ball(y, 1.2 * float(noise.norm()))
        found = restorer(y, A, C=C, Q=Q)
        assert sfp.Problem(A, C, Q).residual(found) < 1e-3
        assert psnr(found, clean) > psnr(y, clean) - 0.5


@torch.no_grad()
def test_complex_images_and_real_ones(restorer, clean):
    A, x = operators.Fourier(torch.rand(SIDE, SIDE) < 0.7), 1e-5j * clean
    y = A(x)
    C, Q = sets.Ball(0, float(x.norm())), sets.Point(y)
    found = restorer(y, A, C=C, Q=Q)
    assert (A(found) - y).abs().max() < 1e-3 * y.abs().max()
    assert found.norm() < 1.001 * x.norm()
    real = operators.Fourier(A.sampling.mask, real_input=True)
    assert_close(restorer(A(clean), A, 0.01, C=sets.Box(0, 1)), restorer(A(clean), real, 0.01, C=sets.Box(0, 1)))


@torch.no_grad()
def test_a_volume():
    x, A = torch.rand(1, 1, 6, 8, 8), operators.Blur(gaussian_kernel((0.6, 0.6, 0.6)), dims=3)
    y, Q = rounded(A(x), 0.05)
    found = Restorer()(y, A, C=sets.Box(0, 1), Q=Q)
    assert max(miss(Q, A(found)), miss(sets.Box(0, 1), found)) < 1e-3


@torch.no_grad()
def test_the_range_gives_way_to_Q(restorer, clean):
    y = clean / clean.max() * 1.02
    Q = sets.Box(y - 0.01, y + 0.01)
    assert miss(Q, restorer(y, noise=0.02, Q=Q)) < 1e-3


@torch.no_grad()
def test_sets_that_do_not_meet_are_named(clean):
    with pytest.warns(UserWarning, match="no image was found in C with Ax in Q for 1 of 2"):
        found = Restorer()(y := torch.cat([clean, clean / 3]), C=sets.Box(0, 0.5), Q=sets.Point(y))
    assert found.max() <= 0.5
    assert_close(found[1], y[1], rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", ["classical", "denoiser"])
def test_gradients_reach_y_and_the_sets(kind):
    x, A = 0.2 + 0.6 * torch.rand(1, 1, 6, 6).double(), operators.Blur(kernels.gaussian(0.6, 3).double())
    net = Restorer(iterations=3) if kind == "classical" else RESTORERS[kind]()

    def run(y, width, top):
        return net(y, A, 0.05, C=sets.Box(0, top), Q=sets.Box(y - width, y + width))

    inputs = A(x), torch.tensor(0.02).double(), x.max()
    assert torch.autograd.gradcheck(run, [v.requires_grad_() for v in inputs], fast_mode=True, nondet_tol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"C": (0, 1)}, TypeError, "C must be a set"),
        ({"Q": torch.zeros(1)}, TypeError, "Q must be a set"),
        ({"C": sets.Box(0, 1), "clip": True}, ValueError, "C takes the place of the range"),
        ({"C": lambda: sets.Box(0, torch.ones(3, 5))}, ValueError, r"upper has shape \(3, 5\)"),
        ({"Q": lambda: sets.Box(0, torch.ones(3, 5))}, ValueError, r"upper has shape \(3, 5\)"),
    ],
)
def test_bad_sets_are_named(options, error, message):
    options = {name: value() if type(value).__name__ == "function" else value for name, value in options.items()}
    with pytest.raises(error, match=message):
        Restorer()(torch.rand(1, 1, 8, 8), **options)


@pytest.mark.parametrize("kind", RESTORERS)
@pytest.mark.parametrize("name", ["valid", "radon"])
@torch.no_grad()
def test_the_last_iterate_is_the_result(kind, name, clean):
    net, A = RESTORERS[kind](), OPERATORS[name]()
    images = list(net.iterates(A(clean), A, 0.0, C=sets.Box(0.1, 0.9)))
    assert len(images) == net.iterations
    assert all(x.shape == clean.shape and miss(sets.Box(0.1, 0.9), x) == 0 for x in images)
    assert not torch.equal(images[0], images[-1])
    assert torch.equal(images[-1], net(A(clean), A, 0.0, C=sets.Box(0.1, 0.9)))


def test_iterates_of_volumes_and_ensembles():
    y, A, net = torch.rand(1, 1, 4, 8, 8), operators.Blur(torch.ones(3, 3, 3) / 27, dims=3), Restorer(iterations=3)
    assert torch.equal(list(net.iterates(y, A, 0.1))[2], net(y, A, 0.1))
    net = Restorer.untrained(iterations=2, widths=(4,))
    first, last = net.iterates(y[:, :, 0], noise=0.1, ensemble=True)
    assert torch.equal(last, net(y[:, :, 0], noise=0.1, ensemble=True))
    assert torch.autograd.grad(first.sum(), net.schedule)[0][0].any()
