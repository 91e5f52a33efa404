"""Volumes, against SciPy, Richardson–Lucy and the truth."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, signal

import torchsfp as sfp
from torchsfp import objectives, operators, sets
from torchsfp.imaging import Poisson, Restorer, deblur, estimate_noise, gaussian_kernel
from torchsfp.imaging.deblurring import tiles
from torchsfp.imaging.deblurring.padding import padding_of
from torchsfp.operators import Blur

KERNEL = gaussian_kernel((1.5, 1.0, 1.0))


def specimen(shape=(28, 48, 48)):
    """Two shells, a solid ball and some filaments, which run on past the faces."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(0, 1, n) for n in shape), indexing="ij"), -1)
    radii = [(places - torch.tensor(c)).norm(dim=-1) for c in ((0.5, 0.3, 0.3), (0.2, 0.8, 0.7), (0.6, 0.2, 0.85))]
    volume = sum(((r - 0.17).abs() < 0.025).float() for r in radii[:2]) + 0.5 * (radii[2] < 0.15)
    steps = torch.arange(shape[2])
    for depth, slope in ((0.5, 0.3), (0.7, -0.2)):
        volume[int(depth * shape[0]), (0.6 * shape[1] + slope * steps).long() % shape[1], steps] = 2.0
    return Blur(gaussian_kernel((0.5, 0.5, 0.5)), dims=3)(volume[None, None]).relu()


SCENE = specimen()
TRUTH, BLURRED = SCENE[..., 6:-6, 4:-4, 4:-4], Blur(KERNEL, "valid", dims=3)(SCENE).relu()


def error(found, truth=TRUTH):
    return float((found - truth).norm() / truth.norm())


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 1)])
def test_blur_is_scipys_convolution(shape):
    x, kernel = torch.rand(1, 1, 6, 7, 8).double(), torch.rand(shape).double()
    for border, mode in (("circular", "wrap"), ("reflect", "mirror")):
        assert np.allclose(Blur(kernel, border, dims=3)(x)[0, 0], ndimage.convolve(x[0, 0], kernel, mode=mode))
    assert np.allclose(Blur(kernel, "valid", dims=3)(x)[0, 0], signal.convolve(x[0, 0], kernel, "valid"))


def test_gradient_variation_and_fourier_are_numpys():
    x, spacing = torch.rand(2, 1, 4, 5, 6).double(), (3.0, 1.0, 0.5)
    steps = [np.diff(x, axis=d, append=np.take(x, [-1], d)) / spacing[d - 2] for d in (2, 3, 4)]
    assert np.allclose(operators.Gradient(dims=3, spacing=spacing)(x), np.stack(steps, 1))
    lengths = np.linalg.norm(np.stack(steps), axis=0).sum((1, 2, 3, 4))
    assert np.allclose(objectives.TotalVariation(dims=3, spacing=spacing)(x), lengths)
    assert np.allclose(operators.Fourier(dims=3)(x), np.fft.fftn(x, axes=(2, 3, 4), norm="ortho"))


def test_a_2d_kernel_for_each_sample_of_volumes_blurs_all_its_slices():
    x, kernel = torch.rand(3, 1, 3, 6, 6), torch.rand(3, 3, 3)
    assert torch.allclose(Blur(kernel)(x)[1, 0], Blur(kernel[1])(x[1, 0]), atol=1e-5)


@pytest.mark.parametrize("kind", ["blur", "k-space"])
def test_least_variation_recovers_a_box(kind):
    x = torch.nn.functional.pad(torch.ones(1, 1, 4, 5, 5), (3, 4, 2, 5, 2, 2)).double()
    mask = torch.rand(8, 12, 12) < 0.4
    mask[0, 0, 0] = True
    A = Blur(KERNEL, dims=3) if kind == "blur" else operators.Fourier(mask, real_input=True, dims=3)
    problem = sfp.Problem(A, sets.Box(0), sets.Ball(A(x), 1e-3))
    solution = sfp.minimize(objectives.TotalVariation(dims=3), problem, rtol=1e-4)
    assert solution.solved.all()
    assert error(solution.x, x) < 0.05


@pytest.mark.parametrize(("photons", "stated"), [(30, False), (1000, False), (100, True)])
def test_it_matches_richardson_lucy_at_its_best_count(photons, stated):
    counts, truth = torch.poisson(photons * (BLURRED + 0.02)), photons * (TRUTH + 0.02)
    A = Blur(KERNEL, "valid", dims=3).bind(SCENE)
    x, weight, errors = torch.ones_like(SCENE), A.adjoint(torch.ones_like(counts)).clamp(min=1e-3), []
    for _ in range(300):
        x = x * A.adjoint(counts / A(x).clamp(min=1e-6)).relu() / weight
        errors.append(error(x[..., 6:-6, 4:-4, 4:-4], truth))
    noise, offset = (Poisson(1, offset=100), 100) if stated else (None, 0)
    found = deblur(counts[0, 0] + offset, KERNEL, dims=3, noise=noise)
    assert error(found, truth) < (1.03 if photons == 30 else 1) * min(errors)
    assert float(found.sum() / truth.sum()) == pytest.approx(1, abs=0.02)


SMALL_KERNEL = gaussian_kernel((1.3, 1.0, 1.0))
BALL = (
    torch.stack(torch.meshgrid(*(torch.linspace(-1.5, 1.5, n) for n in (16, 40, 40)), indexing="ij")).norm(dim=0) < 1
).float()


def counted(light, kernel=SMALL_KERNEL):
    return torch.poisson(Blur(kernel, "reflect", dims=3)(light[None, None])[0, 0].relu())


def test_a_bright_smooth_cell_does_not_turn_into_speckle():
    truth = 200 + 1800 * Blur(gaussian_kernel((2, 2, 2)), "reflect", dims=3)(BALL[None, None])[0, 0]
    stack = counted(truth)
    assert error(deblur(stack, SMALL_KERNEL, dims=3), truth) < 0.5 * error(stack, truth)


def test_a_kernel_that_is_too_wide_is_narrowed():
    stack = counted(truth := 100 + 2000 * BALL)
    with pytest.warns(UserWarning, match="narrowed to 80%"):
        assert error(deblur(stack, gaussian_kernel((1.625, 1.25, 1.25)), dims=3), truth) < 0.7 * error(stack, truth)


@pytest.mark.parametrize("shape", ["a last plane", "a wedge"])
def test_padding_is_missing_data_and_stays(shape):
    stack, depth = counted(truth := 300 + 500 * BALL), torch.arange(16)[:, None, None]
    kept = (depth < 15 if shape == "a last plane" else torch.arange(40) > depth / 2).expand_as(stack)
    found = deblur(stack * kept, SMALL_KERNEL, dims=3)
    assert error(found[kept], truth[kept]) < 0.8 * error(stack[kept], truth[kept])
    assert not found[~kept].any()


@pytest.mark.parametrize("light", [0.02, 0.5])
def test_a_dark_ground_is_no_padding(light):
    assert padding_of(counted(light + 40 * BALL)[None, None]) is None


def test_a_bead_leaves_no_shell_in_its_background_and_a_hollow_goes_below_it():
    bead, hollow = torch.zeros_like(BALL), torch.full_like(BALL, 1000.0)
    bead[8, 20, 20], hollow[:, 20:22, 20:22] = 3e5, 0
    assert deblur(counted(bead) + 100 + 2 * torch.randn_like(bead), SMALL_KERNEL, dims=3).min() > 85
    assert deblur(counted(hollow), SMALL_KERNEL, dims=3)[:, 20:22, 20:22].mean() < 250


def test_noise_that_is_correlated_within_slices_is_not_magnified():
    truth = 40 + 100 * Blur(SMALL_KERNEL, "reflect", dims=3)(BALL[None, None])
    grain = Blur(gaussian_kernel((0.7, 0.7)))(torch.randn_like(truth))
    stack = Blur(SMALL_KERNEL, "reflect", dims=3)(truth) + 2 * truth.sqrt() * grain / grain.std()
    assert error(deblur(stack, SMALL_KERNEL, dims=3), truth) < 0.5 * error(stack, truth)


@pytest.mark.slow
def test_real_nuclei_keep_their_grain_low(data):
    stack, kernel = (tifffile.imread(data / f"stacks/{name}.tif") for name in ("nucleus", "nucleus_kernel"))
    stack = stack[:, 30:130]
    found, inside = deblur(stack, kernel, dims=3).numpy(), ndimage.binary_erosion(stack > 10000, np.ones((1, 9, 9)))
    assert (found - ndimage.median_filter(found, (1, 3, 3)))[inside].std() < 0.04 * found[inside].mean()


@pytest.mark.parametrize("scale", [1e-3, 1, 65535])
def test_light_is_conserved_and_not_clipped(scale):
    points = scale * 20.0 * (torch.rand(16, 24, 24) < 0.002)
    stack = Blur(KERNEL, dims=3)(points[None, None])[0, 0]
    found = deblur(stack, KERNEL, dims=3, border="circular")
    assert float(found.sum() / stack.sum()) == pytest.approx(1, abs=1e-3)
    assert found.max() > 4 * stack.max()


@pytest.mark.parametrize("border", ["unknown", pytest.param("circular", marks=pytest.mark.slow)])
def test_tiles_leave_no_seam(border, monkeypatch, capsys):
    scene = specimen((12, 20, 140))
    stack = torch.poisson(300 * Blur(KERNEL, dims=3)(scene).relu() + 3)
    whole = deblur(stack, KERNEL, dims=3, border=border)
    monkeypatch.setattr(tiles, "VOXELS", 1000)
    tiled = deblur(stack, KERNEL, dims=3, border=border)
    assert error(tiled, 300 * scene + 3) < error(whole, 300 * scene + 3) + 0.02
    assert error(tiled, whole) < 0.1
    assert "100%" in capsys.readouterr().err


def test_the_tiles_of_a_large_stack_are_bounded_and_grow_in_step():
    def voxels(side):
        found = tiles.tiles_of((64, side, side), (33, 65, 65), 1, False)
        return [np.prod([span.stop - span.start for span in tile.spans]) for tile in found]

    assert max(voxels(4096)) <= tiles.VOXELS
    assert sum(voxels(4096)) < 1.15 * 16 * sum(voxels(1024))


def test_a_circular_photo_wraps_around_in_tiles_too(monkeypatch):
    sharp, kernel = SCENE[:, :, 14].repeat(1, 1, 2, 2).roll((30, 30), (2, 3)) / 2, torch.eye(5) / 5
    photo = Blur(kernel)(sharp)
    whole = deblur(photo, kernel, border="circular", noise=1e-3)
    assert error(whole, Restorer()(photo, Blur(kernel), 1e-3)) < 1e-4
    monkeypatch.setattr(tiles, "SIDE", 48)
    assert error(deblur(photo, kernel, border="circular", noise=1e-3), sharp) < 1.2 * error(whole, sharp)


def test_a_measured_kernel_may_be_large_off_centre_and_on_a_background():
    stack = BLURRED + 0.005 * torch.randn_like(BLURRED)
    z, y, x = (torch.arange(n) - centre for n, centre in zip((21, 40, 40), (8.4, 25.3, 15), strict=True))
    bead = 3000 * (-((z[:, None, None] / 1.5) ** 2 + y[:, None] ** 2 + x**2) / 2).exp()
    expected = error(deblur(stack, KERNEL, dims=3))
    assert error(deblur(stack, bead, dims=3)) < expected + 0.01
    assert error(deblur(stack, torch.fft.ifftshift(KERNEL), dims=3)) < expected + 0.01
    with pytest.warns(UserWarning, match="was subtracted"):
        assert error(deblur(stack, bead + 100 + 2 * torch.randn_like(bead), dims=3)) < expected + 0.04


def test_channels_and_samples_are_restored_as_if_alone():
    stack = torch.poisson(100 * BLURRED[..., :8, :20, :20] + 1) * torch.tensor([1.0, 0.01]).reshape(2, 1, 1, 1)
    kernel, gains = torch.stack([KERNEL, KERNEL**2])[None], torch.tensor([1.0, 0.01]).reshape(1, 2, 1, 1, 1)
    both = deblur(stack[0], kernel, dims=3, noise=Poisson(gains))
    assert torch.allclose(both[1], deblur(stack[0, 1], KERNEL**2, dims=3, noise=Poisson(0.01)), atol=1e-4)


def test_longer_voxels_are_smoothed_less_in_depth():
    stack = torch.poisson(20 * BLURRED + 1)
    even, deep, scaled = (deblur(stack, KERNEL, dims=3, spacing=s) for s in (None, (4, 1, 1), (0.4, 0.1, 0.1)))
    assert deep.diff(dim=2).abs().mean() > 1.1 * even.diff(dim=2).abs().mean()
    assert torch.allclose(deep, scaled, atol=1e-2)


def test_gradients_reach_the_stack_and_the_kernel():
    stack, kernel = (torch.rand(shape).double().requires_grad_() for shape in ((1, 1, 3, 4, 4), (3, 3, 3)))
    restorer = Restorer(iterations=2)
    assert torch.autograd.gradcheck(
        lambda y, k: deblur(y, k + 1, dims=3, noise=0.05, restorer=restorer), (stack, kernel), fast_mode=True, atol=1e-4
    )


def smoothing(x, sigma):
    share = (8 * sigma).clamp(max=1).reshape(-1, 1, 1, 1, 1)
    return torch.lerp(x, Blur(gaussian_kernel((0.6, 0.6, 0.6)), dims=3)(x), share).relu()


HALF = torch.rand(TRUTH.shape[2:], generator=torch.Generator().manual_seed(0)) < 0.5
HALF[:5, :9, :9] = True
HALF = HALF.roll((-2, -4, -4), (0, 1, 2))
OPERATORS = {
    "none": operators.Identity(),
    "mask": operators.Mask(HALF),
    "blur": Blur(KERNEL, dims=3),
    "masked blur": operators.Mask(HALF) @ Blur(KERNEL, "reflect", dims=3),
    "2-D blur": Blur(KERNEL[6] / KERNEL[6].sum()),
    "k-space": operators.Fourier(HALF, real_input=True, dims=3),
    "complex k-space": operators.Fourier(HALF, dims=3),
    "k-space of slices": operators.Fourier(HALF, real_input=True),
    "two blurs": Blur(KERNEL, dims=3) @ Blur(KERNEL**3 / (KERNEL**3).sum(), dims=3),
}


@pytest.mark.parametrize("denoiser", [None, smoothing])
@pytest.mark.parametrize("name", OPERATORS)
def test_restorers_take_volumes_under_any_operator(name, denoiser):
    A, truth = OPERATORS[name], TRUTH / 2
    y = A(truth)
    y = y + (noise := 0.03 if name == "none" else 0.003) * torch.randn_like(y)
    found = Restorer(denoiser=denoiser)(y, A, noise)
    assert found.shape == truth.shape
    assert error(found, truth) < 0.9 * error(y if "blur" in name else A.adjoint(y), truth)


def test_the_noise_of_a_volume_is_found():
    assert float(estimate_noise(BLURRED + 0.02 * torch.randn_like(BLURRED))) == pytest.approx(0.02, rel=0.1)


@pytest.mark.host
def test_a_3d_kernel_without_dims_gets_a_warning():
    widefield = gaussian_kernel((2, 2))
    cone = torch.stack([100 * (k := widefield ** (9 / (1 + z**2))) / k.sum() for z in range(-3, 4)])
    for kernel in (KERNEL, cone):
        with pytest.warns(UserWarning, match="dims=3"):
            Blur(kernel)
    with pytest.warns(UserWarning, match="dims=3"):
        deblur(BLURRED[0, 0, :13, None], KERNEL)


@pytest.mark.filterwarnings("error")
def test_kernels_for_each_sample_get_none():
    Blur(KERNEL / KERNEL.sum((1, 2), keepdim=True))
    for count in [3, 4, 5, 8] * 25:
        Blur(torch.rand(count, 3, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deblur(BLURRED, dims=3), "needs its kernel"),
        (lambda: deblur(BLURRED, KERNEL[0]), "pass dims=3"),
        (lambda: deblur(BLURRED, KERNEL[0], dims=3), r"\(d, h, w\)"),
        (lambda: deblur(BLURRED, KERNEL, dims=4), "dims must be"),
        (lambda: deblur(BLURRED, 0 * KERNEL, dims=3), "all zeros"),
        (lambda: deblur(BLURRED, KERNEL, dims=3, border="wrap"), "border must be"),
        (lambda: deblur(BLURRED, KERNEL, dims=3, spacing=(1, 1)), "spacing must be 3"),
        (lambda: deblur(BLURRED, KERNEL, dims=3, spacing=(0, 1, 1)), "spacing must be 3"),
        (lambda: deblur(BLURRED, KERNEL, dims=3, restorer=Restorer.pretrained()), "--model classical"),
        (lambda: Restorer()(BLURRED, operators.Downsample(2)), "each slice"),
        (lambda: Blur(KERNEL, dims=3)(BLURRED[0]), r"volumes \(B, C, D, H, W\)"),
        (lambda: gaussian_kernel((1, 0, 1)), "above 0"),
        (lambda: gaussian_kernel(2.0), "widths must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_gaussian_kernel_has_its_widths():
    kernel = gaussian_kernel((0.9, 0.2, 0.15), spacing=(0.3, 0.1, 0.1))
    for dim, width in enumerate((3, 2, 1.5)):
        profile = kernel.movedim(dim, 0).sum((1, 2))
        assert float(profile @ (torch.arange(len(profile)) - len(profile) // 2.0) ** 2) == pytest.approx(
            width**2, rel=0.01
        )


@pytest.mark.slow
def test_the_measured_bead_is_hollow(data):
    stack, kernel = (tifffile.imread(data / f"volumes/bead/{name}.tif") for name in ("data", "kernel"))
    row = deblur(stack, kernel, dims=3)[25, 31]
    assert row[30:34].mean() < 0.4 * min(row[:30].max(), row[34:].max())
