"""The error of a kernel, and that of a camera, when no noise is given."""

import pytest
import torch
from torch import nn
from torchvision.transforms.functional import center_crop

from torchsfp import operators
from torchsfp.imaging import Restorer, deblur, kernels, psnr
from torchsfp.io import list_images, read_image, sample_photo


def shake(seed):
    return kernels.shake(17, torch.Generator().manual_seed(seed))


pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture(scope="module")
def scene():
    return nn.functional.avg_pool2d(sample_photo().tensor()[:, 1:2, 60:460, 60:460], 2)


def shot(scene, kernel):
    y = operators.Blur(kernel, "valid")(scene)
    return y + 0.002 * torch.randn_like(y), center_crop(scene, y.shape[-2:])


@pytest.mark.parametrize("kernel", [lambda: shake(1), lambda: kernels.defocus(3), lambda: kernels.gaussian(1.2)])
def test_an_exact_kernel_gets_no_allowance(restorer, scene, kernel):
    y, x = shot(scene, kernel())
    found, told = (psnr(deblur(y, kernel(), restorer=restorer, noise=noise), x) for noise in (None, 0.002))
    assert found > told - 1


def test_a_wrong_one_gets_it(scene, device):
    (y, x), net = shot(scene, shake(1)), Restorer.pretrained().to(device)
    wrong = shake(1) * (0.6 * torch.randn(17, 17)).exp()
    assert psnr(deblur(y, wrong, restorer=net), x) > psnr(deblur(y, wrong, restorer=net, noise=0.002), x) + 0.5


def test_nor_does_its_ringing_make_a_photo_signed(restorer, scene):
    y = shot((3 * scene - 1).clamp(0, 1), kernels.gaussian(1.5, 13))[0].clamp(0, 1)
    assert deblur(y, kernels.gaussian(1.9, 13), restorer=restorer).min() >= 0


@pytest.mark.host
@pytest.mark.parametrize("kernel", [lambda: kernels.gaussian(1.5), lambda: kernels.defocus(4)])
@pytest.mark.parametrize("index", [5, 12])
def test_a_cameras_error_at_edges_is_not_magnified(restorer, data, kernel, index):
    paths = (list_images(data / "camera_jpeg" / kind)[index] for kind in ("noisy", "clean"))
    noisy, clean = (center_crop(read_image(path).tensor(), [192]) for path in paths)
    blurred = operators.Blur(kernel(), "valid")(clean)
    y, x = blurred + center_crop(noisy - clean, blurred.shape[-2:]), center_crop(clean, blurred.shape[-2:])
    assert psnr(deblur(y.clamp(0, 1), kernel(), restorer=restorer), x) > psnr(y, x) - 0.3


def test_nor_is_such_an_error_in_a_simulated_photo(restorer):
    x, kernel = torch.full((1, 1, 160, 160), 0.3), kernels.gaussian(1.5)
    x[..., 50:110, 50:110] = 0.7
    edges = nn.functional.max_pool2d(x, 5, 1, 2) + nn.functional.max_pool2d(-x, 5, 1, 2) > 0
    grain = operators.Blur(kernels.gaussian(0.7))(torch.randn_like(x))
    y = operators.Blur(kernel)(x) + grain * torch.where(edges, 0.2, 0.02)
    assert psnr(deblur(y, kernel, restorer=restorer), x) > psnr(y, x) - 0.3
