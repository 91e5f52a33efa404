"""A JPEG file states the set in which its original lay."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from scipy.fft import dctn
from torch.testing import assert_close

from torchsfp.imaging import Restorer, psnr, restore_jpeg
from torchsfp.imaging.deblurring import tiles
from torchsfp.imaging.noise.quantization import Quantization
from torchsfp.io import Picture, read_image, sample_photo
from torchsfp.training import train

pytestmark = pytest.mark.host


@pytest.fixture(scope="module")
def clean():
    """No decoded pixel of it is clipped."""
    return Picture.of(0.2 + 0.6 * torch.nn.functional.avg_pool2d(sample_photo().tensor()[..., 80:368, 90:426], 3))


@pytest.fixture
def saved(tmp_path):
    def save(samples, **options):
        Image.fromarray(samples).save(path := tmp_path / "photo.jpg", **options)
        return path

    return save


def size(error):
    return float(error.square().mean().sqrt())


@pytest.mark.parametrize("subsampling", [0, 1, 2])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_original_lies_in_the_cells_however_the_file_is_turned(clean, saved, orientation, subsampling):
    original, exif = Image.fromarray(clean.colour[:91, :101]), Image.Exif()
    exif[274] = original.getexif()[274] = orientation
    tables = [[6 + 9 * (i // 8) + i % 8 for i in range(64)], [12 + 2 * i for i in range(64)]]
    picture = read_image(saved(np.asarray(original), qtables=tables, subsampling=subsampling, exif=exif))
    error = Picture(np.asarray(ImageOps.exif_transpose(original))).tensor() - picture.tensor()
    inside = (..., slice(16, -16), slice(16, -16))  # The blocks that a border cuts are known only roughly.
    assert size(Quantization(*picture.tables).excess(error)[inside]) < 0.07 * size(
        error
    )  # A decoder rounds and interpolates.
    assert size(Quantization(*picture.tables).excess(2 * error)[inside]) > 0.2 * size(error)


def test_the_excess_is_the_projection_by_scipys_transform(clean, saved):
    path = saved(clean.colour[:16, :24, 0], quality=40)
    cells, error = Quantization(*read_image(path).tables), 0.1 * torch.randn(1, 1, 16, 24)
    with Image.open(path) as image:
        reach = np.reshape(image.quantization[0], (8, 1, 8)) / 510
    before, after = (dctn(e.view(2, 8, 3, 8), axes=(1, 3), norm="ortho") for e in (error, error - cells.excess(error)))
    np.testing.assert_allclose(after, before.clip(-reach, reach), atol=1e-6)


@pytest.mark.parametrize("channels", [0, slice(None)], ids=["grey", "colour"])
def test_the_result_is_better_and_lies_in_the_cells(clean, saved, restorer, channels):
    path, truth = saved(clean.colour[..., channels], quality=20), Picture(np.atleast_3d(clean.colour[..., channels]))
    x, file = restore_jpeg(path, restorer=restorer), read_image(path)
    assert psnr(x, truth.tensor()) > psnr(file.tensor(), truth.tensor()) + (1.2 if restorer.denoiser else 0.3)
    assert Quantization(*file.tables).excess(x - file.tensor()).abs().max() < 1e-3


def test_tiles_keep_to_the_files_blocks(clean, saved, monkeypatch):
    whole = restore_jpeg(path := saved(clean.colour[:, :108], quality=20))
    monkeypatch.setattr(tiles, "SIDE", 60)
    assert psnr(restore_jpeg(path), clean.tensor()[..., :108]) > psnr(whole, clean.tensor()[..., :108]) - 0.25


def test_noise_that_was_compressed_too_is_removed(clean, saved):
    noisy = Picture.of(clean.tensor() + 0.05 * torch.randn_like(clean.tensor()))
    path = saved(noisy.colour, quality=92)
    assert psnr(restore_jpeg(path), clean.tensor()) > psnr(read_image(path).tensor(), clean.tensor()) + 4


def test_a_file_without_such_cells_is_only_denoised(clean, tmp_path):
    image = Image.fromarray(clean.colour[:32, :32])
    image.convert("CMYK").save(tmp_path / "inks.jpg")
    image.save(tmp_path / "rgb.jpg", keep_rgb=True)
    image.save(tmp_path / "plain.png")
    for path in tmp_path.iterdir():
        picture = read_image(path)
        assert picture.tables is None
        assert_close(restore_jpeg(path, restorer=Restorer()), Restorer()(picture.tensor()), rtol=0, atol=1e-3)


@torch.no_grad()
def test_only_a_network_that_was_trained_on_the_cells_is_given_them(clean, saved, tmp_path, short_validation):
    sizes = {"steps": 1, "batch_size": 1, "patch_size": 16, "iterations": 1, "widths": (2,), "progress": False}
    for name, noise, knows in (("all", None, True), ("white", 0.1, False)):
        with torch.enable_grad():
            train(list(torch.rand(2, 1, 20, 20)), tmp_path / name, real_noise=True, noise=noise, **sizes)
        assert Restorer.load(tmp_path / name / "model.safetensors").denoiser.jpeg == knows
    path, net = saved(clean.colour, quality=20), Restorer.pretrained()
    net.denoiser.jpeg = False
    assert_close(restore_jpeg(path, restorer=net), net(read_image(path).tensor()), rtol=0, atol=1e-3)
