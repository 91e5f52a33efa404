"""`RestorationLayer` inside a user's network."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torchsfp import operators, sets
from torchsfp.imaging import Poisson, RestorationLayer, Restorer, kernels

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def small():
    return Restorer.untrained(method="dang", iterations=2, widths=(4,))


@pytest.mark.parametrize("noise", [None, 0.05, "map", "photons"])
def test_it_is_the_restorer_on_the_image_before_its_normalisation(noise):
    noise = {"map": torch.rand(16, 16) / 10, "photons": Poisson(torch.tensor(0.01), 0.02)}.get(noise, noise)
    net, A, C, y = small(), operators.Downsample(2), sets.Box(0.2, 0.9), torch.rand(2, 3, 16, 16)
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in (MEAN, STD))
    layer = RestorationLayer(net, A, noise=noise, mean=MEAN, std=STD, C=C)
    assert_close(layer((y - mean) / std) * std + mean, net(y, A, noise, C=C), rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("build", [Restorer, small])
def test_it_keeps_the_dtype_and_the_memory_format(dtype, layout, build):
    layer = RestorationLayer(build(), operators.Blur(kernels.gaussian(1.0), "valid"), 0.05, mean=0.5, std=0.25)
    y = torch.linspace(0, 1, 12) + 0.1 * torch.randn(2, 3, 12, 12)
    expected = layer(y)
    model = nn.Sequential(layer, nn.Conv2d(3, 2, 1)).to(dtype, memory_format=layout)
    found = layer(y.to(dtype, memory_format=layout))
    assert found.dtype == dtype
    assert found.is_contiguous(memory_format=layout)
    assert_close(found.float(), expected, rtol=0, atol=0.1)
    assert model(y.to(dtype, memory_format=layout)).shape == (2, 2, 18, 18)


def test_what_it_holds_is_learned_and_saved():
    def build():
        A, noise = operators.Blur(nn.Parameter(torch.rand(3, 3) / 4)), nn.Parameter(0.01 + torch.rand(()) / 20)
        return RestorationLayer(small(), A, noise, std=0.5 + torch.rand(1), C=sets.Box(0, nn.Parameter(torch.rand(()))))

    layer, other, y = build(), build(), torch.rand(1, 1, 12, 12)
    layer(y).square().sum().backward()
    assert all(weight.grad.any() for weight in (layer.operator.kernel, layer.noise.level, layer.C[0].upper))
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(y), layer(y))
    assert torch.equal(copy.deepcopy(layer)(y), layer(y))


def test_k_space_gives_a_complex_image():
    A, x = operators.Fourier(torch.rand(12, 12) < 0.8), torch.randn(1, 1, 12, 12, dtype=torch.complex64)
    assert torch.equal(RestorationLayer(Restorer(), A, 0.01)(A(x)), Restorer()(A(x), A, 0.01))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: RestorationLayer(nn.Identity()), TypeError, "must be a Restorer"),
        (lambda: RestorationLayer(Restorer(), std=0), ValueError, "std must be positive"),
        (lambda: RestorationLayer(Restorer(), noise=-1), ValueError, "noise must be"),
        (lambda: RestorationLayer(Restorer(), mean=MEAN)(torch.rand(1, 1, 8, 8)), ValueError, "mean has 3 values"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
