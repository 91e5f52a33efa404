import pytest
import torch
from torch.testing import assert_close

from torchsfp.imaging import psnr, ssim, total_variation


def test_psnr_is_per_image():
    errors = torch.tensor([0.1, 0.01]).view(2, 1, 1, 1).expand(2, 1, 4, 4)
    assert_close(psnr(errors, torch.zeros_like(errors)), torch.tensor([20.0, 40]))
    black = torch.zeros(1, 1, 2, 2, dtype=torch.uint8)
    assert float(psnr(black, black + 16)) == pytest.approx(24.05, abs=0.005)


@pytest.mark.parametrize("height", [11, 40, 600])
def test_ssim_matches_scikit_image(height):
    from skimage.metrics import structural_similarity

    a = torch.rand(2, 1, height, 20, dtype=torch.float64)
    b = (a + 0.2 * torch.randn_like(a)).clamp(0, 1)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    expected = [structural_similarity(p[0].numpy(), q[0].numpy(), **options) for p, q in zip(a, b, strict=True)]
    assert ssim(a, b).tolist() == pytest.approx(expected, abs=1e-6)


def test_total_variation():
    image = torch.tensor([[[[0.0, 3], [4, 0]]]])
    assert (total_variation(image), total_variation(image, isotropic=False)) == (12, 14)
    assert not torch.autograd.functional.jacobian(total_variation, torch.ones(1, 1, 3, 3)).any()


def test_ssim_is_the_same_under_autocast(device):
    clean = torch.linspace(0, 1, 32).expand(1, 1, 32, 32)
    noisy = clean + 0.02 * torch.randn_like(clean)
    with torch.autocast(device.type, torch.bfloat16):
        mixed = ssim(noisy, clean)
    assert torch.equal(mixed, ssim(noisy, clean))
