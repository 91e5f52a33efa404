"""What an error advises must work. The advice on pairs, datasets and k-space files is tried beside those."""

import pytest
import torch
from torch import nn
from torch.nn.functional import avg_pool2d

from torchsfp import operators, preset
from torchsfp.imaging import Poisson, Restorer, coil_maps, deblur, psnr
from torchsfp.methods import CQ
from torchsfp.training import loop, train

AXIS = torch.linspace(-1, 1, 24)
X = (0.8 - 0.3 * (AXIS.square() + AXIS[:, None].square()))[None, None]
BLOCKS = operators.Blockwise(torch.randn(40, 64, generator=torch.Generator().manual_seed(0)) / 8)
FOURIER, RAYS = operators.Fourier(), operators.Radon(24, 24)


def halving(**options):
    return operators.Function(lambda x: avg_pool2d(x, 2), **options)


def spoiled(A):
    y = A(X + 0j if A is FOURIER else X)
    y.view(-1)[37] = torch.nan
    return y


def hidden(A):
    return spoiled(A), operators.Mask(spoiled(A).isfinite()) @ A, 0.001


HALF, K = avg_pool2d(X, 2), FOURIER(X + 0j)
CALLS = {
    "or x0": ((HALF, halving(), 0.001), lambda r: r(HALF, halving(), 0.001, x0=torch.zeros_like(X))),
    "input_shape=": ((HALF, halving(), 0.001), lambda r: r(HALF, halving(input_shape=(1, 24, 24)), 0.001)),
    "pass noise=": ((BLOCKS(X), BLOCKS), lambda r: r(BLOCKS(X), BLOCKS, 0.001)),
    r"as in A\(image\)": ((X, FOURIER, 0.001), lambda r: r(FOURIER(X), FOURIER, 0.001)),
    "a number or a map": ((K, FOURIER, Poisson(0.1)), lambda r: r(K, FOURIER, torch.full((24, 24), 0.001))),
    "hide them": ((spoiled(BLOCKS), BLOCKS, 0.001), lambda r: r(*hidden(BLOCKS))),
    "hide them with": ((spoiled(RAYS), RAYS, 0.001), lambda r: r(*hidden(RAYS))),
    "hide them with a Mask": ((spoiled(FOURIER), FOURIER, 0.001), lambda r: r(*hidden(FOURIER))),
    "expand a raw frame": ((X, operators.Bayer(), 0.001), lambda r: r(X.expand(1, 3, 24, 24), operators.Bayer(), 0.0)),
}


@pytest.mark.parametrize("advice", CALLS)
@pytest.mark.parametrize("build", [Restorer, Restorer.pretrained], ids=["classical", "learned"])
@torch.no_grad()
def test_that_of_a_restorer(build, advice):
    (wrong, advised), restorer = CALLS[advice], build()
    with pytest.raises(ValueError, match=advice):
        restorer(*wrong)
    assert psnr(advised(restorer)[:, :1], X) > 28


def test_that_for_a_complex_photo():
    y = (blur := operators.Blur(torch.ones(3, 3) / 9))(1j * X)
    with pytest.raises(ValueError, match="call a restorer"):
        deblur(y, blur.kernel)
    assert psnr(Restorer()(y, blur), X) > 28


def test_that_for_centred_k_space():
    centred = torch.fft.fftshift(FOURIER(X * torch.tensor([0.6, 0.8j])[:, None, None]), (-2, -1))
    with pytest.raises(ValueError, match="ifftshift"):
        coil_maps(centred)
    assert float(coil_maps(torch.fft.ifftshift(centred, (-2, -1)))[0, 1].abs().mean()) == pytest.approx(0.8, abs=0.01)


def test_that_for_code_which_no_file_can_rebuild(tmp_path):
    class Own(CQ):
        pass

    def smooth(x, sigma):
        return avg_pool2d(x, 3, 1, 1)

    for parts in ({"method": Own(iterations=2, learnable=True)}, {"iterations": 2}):
        first, second = (Restorer(denoiser=smooth, learnable=["step"], **parts) for _ in range(2))
        nn.init.normal_(first.schedule, std=0.1)
        with pytest.raises(ValueError, match="state_dict"):
            first.save(tmp_path / "model")
        second.load_state_dict(first.state_dict())
        assert torch.equal(first(X, noise=0.1), second(X, noise=0.1))


IMAGES = [X[0], X[0].flip(-1) ** 2]
TINY = {"steps": 1, "batch_size": 1, "iterations": 1, "widths": (2,), "progress": False, "device": "cpu", "workers": 0}
WIDE = lambda x: x.reshape(len(x), 1, 20, 22)  # noqa: E731
RUNS = {
    "pass a list": (
        {"operator": operators.Blur(torch.rand(2, 3, 3))},
        {"operator": [operators.Blur(kernel) for kernel in torch.rand(2, 3, 3)]},
    ),
    "its input_shape": (
        {"operator": operators.Function(WIDE)},
        {"operator": operators.Function(WIDE, input_shape=(1, 20, 22))},
    ),
    "a number or a map": ({"operator": "mri", "noise": Poisson(0.1)}, {"operator": "mri", "noise": X[0, 0] / 9}),
    "leave it out": (
        {"method": preset("dang", iterations=2)},
        {"method": preset("dang", iterations=2), "iterations": 2},
    ),
    "pass it as denoiser=": (
        {"start_from": Restorer(denoiser=nn.Bilinear(24, 1, 24))},
        {"denoiser": lambda x, sigma: x, "widths": None},
    ),
}


@pytest.mark.parametrize("advice", RUNS)
@pytest.mark.usefixtures("short_validation")
@pytest.mark.host
def test_that_of_a_new_run(advice, tmp_path):
    wrong, advised = ({k: v for k, v in (TINY | options).items() if v is not None} for options in RUNS[advice])
    with pytest.raises(ValueError, match=advice):
        train(IMAGES, tmp_path, **wrong)
    assert train(IMAGES, tmp_path, **advised)(X, noise=0.1).isfinite().all()


def test_that_for_going_on_with_a_run(tmp_path):
    options, run = TINY | {"noise": X[0, 0] / 9}, tmp_path / "run"
    train(IMAGES, run, **options)
    with pytest.raises(FileExistsError, match="resume=True"):
        train(IMAGES, run, **options)
    for noise, advice in ((0.1, "pass its map"), (None, "pass the same one")):
        with pytest.raises(ValueError, match=advice):
            train(IMAGES, run, resume=True, **options | {"noise": noise})
    train(IMAGES, run, resume=True, **options)
    with pytest.raises(ValueError, match="start a new run from this model"):
        train(IMAGES, run, resume=True, operator=BLOCKS, **options)
    train(IMAGES, tmp_path / "new", start_from=Restorer.load(run / loop.CHECKPOINT), operator=BLOCKS, **TINY)
    (run / loop.CHECKPOINT).unlink()
    with pytest.raises(FileExistsError, match="a run: choose another folder"):
        train(IMAGES, run, **options)
