import errno
import os
import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from torch.testing import assert_close

from torchsfp.io import Picture, list_images, read_image, read_kernel, read_mask, write_image

RNG = np.random.default_rng(0)
RGB = RNG.integers(0, 256, (6, 9, 3), np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [
        (".png", np.uint8),
        (".PNG", np.uint16),
        (".tif", np.uint8),
        (".tiff", np.uint16),
        (".tif", np.float32),
        (".npy", np.float64),
    ],
)
def test_depth_alpha_and_profile_survive(tmp_path, suffix, dtype, channels):
    samples = Picture.of(torch.rand(1, channels, 6, 9), dtype).colour
    colours, path = 1 if channels < 3 else 3, tmp_path / f"ein Bild 写真{suffix}"
    picture = Picture(
        samples[..., :colours], None if channels % 2 else samples[..., colours:], None if suffix == ".npy" else PROFILE
    )
    write_image(path, picture.with_parts([picture.tensor()]))
    read = read_image(path)
    assert (read.colour.dtype, read.profile) == (dtype, picture.profile)
    np.testing.assert_array_equal(read.colour, picture.colour)
    np.testing.assert_array_equal(read.alpha, picture.alpha)


def test_pixel_values(tmp_path):
    Image.fromarray(np.array([[0, 256, 65535]], np.uint16)).save(tmp_path / "deep.png")
    assert_close(read_image(tmp_path / "deep.png").tensor().flatten(), torch.tensor([0, 0.003906, 1]))
    write_image(tmp_path / "clipped.png", Picture.of(torch.tensor([[[[-0.02, 0.9999, 1.02]]]])))
    assert np.asarray(Image.open(tmp_path / "clipped.png")).tolist() == [[0, 255, 255]]
    assert read_mask(tmp_path / "clipped.png").tolist() == [[False, True, True]]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
def test_rotations_are_applied_and_leave_no_tag(tmp_path, suffix, orientation):
    exif, path = Image.Exif(), tmp_path / f"turned{suffix}"
    exif[274] = orientation
    Image.fromarray(RGB).save(path, exif=exif, lossless=True)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    np.testing.assert_array_equal(read_image(path).colour, upright)
    write_image(path, read_image(path))
    assert Image.open(path).getexif().get(274, 1) == 1
    assert Image.open(path).size == upright.shape[1::-1]


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        *((f"a.{suffix}", mode, {}) for suffix in ("png", "bmp", "tif") for mode in ("1", "L", "P", "RGB")),
        ("a.jpg", "CMYK", {}),
        ("a.tif", "CMYK", {}),
        ("a.JPEG", "RGB", {"progressive": True}),
        ("a.tif", "RGB", {"compression": "tiff_lzw"}),
        ("a.tif", "YCbCr", {"compression": "jpeg"}),
        ("a.webp", "RGB", {"lossless": True}),
        ("wrong suffix.png", "RGB", {"format": "JPEG"}),
    ],
)
def test_colour_types_give_real_colours(tmp_path, name, mode, options):
    Image.fromarray(RGB).convert(mode).save(tmp_path / name, **options)
    expected = np.asarray(Image.open(tmp_path / name).convert("RGB"))
    assert np.abs(read_image(tmp_path / name).colour.astype(int) - expected).max() <= 1


def test_the_format_collection_opens(data):
    paths = list_images(data / "formats", recursive=True)
    assert len(paths) > 10
    for path in paths:
        picture, image = read_image(path), ImageOps.exif_transpose(Image.open(path)) if path.suffix != ".tif" else None
        assert picture.tensor().isfinite().all()
        if image is not None and not image.mode.startswith("I"):
            expected = np.asarray(image.convert("RGBA"))[..., :3] / 255
            assert np.abs(picture.tensor()[0].permute(1, 2, 0).numpy() - expected).max() < 1.01 / 255, path


def test_stacks_are_refused_by_name(tmp_path):
    tifffile.imwrite(tmp_path / "pages.tif", np.zeros((5, 6, 7), np.uint8))
    Image.fromarray(RGB).save(tmp_path / "frames.png", save_all=True, append_images=[Image.fromarray(~RGB)])
    np.save(tmp_path / "volume.npy", np.zeros((5, 6, 7)))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}.*stack"):
            read_image(path)


def test_the_pixel_limit_comes_from_the_header(tmp_path):
    Image.fromarray(RGB).save(path := tmp_path / "vast.png")
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    with pytest.raises(ValueError, match=r"50000×50000.*limit"):
        read_image(path)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    write_image(path := tmp_path / f"cut{suffix}", Picture.of(torch.rand(1, 3, 40, 40)))
    for length in (path.stat().st_size // 2, 0):
        os.truncate(path, length)
        with pytest.raises(ValueError, match=f"cut{suffix} is damaged"):
            read_image(path)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_an_output_appears_whole_or_not_at_all(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    (path := tmp_path / "out.png").write_bytes(b"before")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        write_image(path, Picture(RGB))
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"before")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.5\n2,4\n",
        "0,5;1,5\r\n\r\n2;4\r\n",
        "0.5\t1.5\n2\t4",
        "0,5\t1,5\n2\t4",
        "\n 5e-1  1.5\n 2  4 \n",
        "0.5, 1.5,\n2, 4,",
    ],
)
def test_kernels_as_text(tmp_path, text, encoding):
    (tmp_path / "kernel.csv").write_bytes(text.encode(encoding))
    assert_close(read_kernel(tmp_path / "kernel.csv"), torch.tensor([[0.5, 1.5], [2, 4]]) / 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0\n0 0", "all zeros"),
        ("1 nan", "NaN"),
        ("1 2\n3", "line 2"),
        ("a,b", "numbers only"),
        ("", "no numbers"),
        ("1 -2", "sum"),
    ],
)
def test_bad_kernels_are_named(tmp_path, text, message):
    (tmp_path / "kernel.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_kernel(tmp_path / "kernel.txt")


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("photometric", "extras"),
    [("minisblack", [0]), ("minisblack", [0, 0, 0]), ("minisblack", [0] * 6 + [2]), ("rgb", [0])],
)
def test_every_band_of_a_tiff_survives(tmp_path, photometric, extras, planar):
    samples = RNG.integers(0, 65536, (6, 9, len(extras) + (3 if photometric == "rgb" else 1)), np.uint16)
    samples = np.moveaxis(samples, 2, 0) if planar else samples
    layout = {"photometric": photometric, "extrasamples": extras, "planarconfig": "separate" if planar else "contig"}
    tifffile.imwrite(tmp_path / "in.tif", samples, **layout)
    picture = read_image(tmp_path / "in.tif")
    write_image(tmp_path / "out.tif", picture.with_parts(map(picture.tensor, picture.parts())))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), samples)
        assert list(file.pages.first.extrasamples) == extras
    with pytest.raises(ValueError, match=r"further bands: write a \.tif"):
        write_image(tmp_path / "out.png", picture)


@pytest.mark.parametrize("target", [".png", ".jpg", ".tif", ".bmp", ".webp"])
@pytest.mark.parametrize("source", [".png", ".jpg", ".tif", ".bmp"])
def test_the_resolution_survives_and_grows_with_the_image(tmp_path, source, target):
    Image.fromarray(RGB).save(tmp_path / f"in{source}", dpi=(300, 150))
    write_image(
        path := tmp_path / f"out{target}", read_image(tmp_path / f"in{source}").with_parts([torch.rand(1, 3, 12, 18)])
    )
    with Image.open(path) as image:
        dpi = image.info.get("dpi") or (image.getexif()[282], image.getexif()[283])
    assert tuple(map(float, dpi)) == pytest.approx((600, 300), abs=0.02)
    assert read_image(path).resolution.dpi() == (600, 300)


def test_the_resolution_turns_with_the_image_and_keeps_its_unit(tmp_path):
    layout = {"resolution": (40, 20), "resolutionunit": "centimeter", "extratags": [(274, "H", 1, 6)]}
    tifffile.imwrite(tmp_path / "in.tif", RGB, **layout)
    for name in ("out.tif", "out.png"):
        write_image(tmp_path / name, read_image(tmp_path / "in.tif"))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.pages.first.resolution, file.pages.first.resolutionunit) == ((20, 40), 3)
    assert Image.open(tmp_path / "out.png").info["dpi"] == pytest.approx((50.8, 101.6))
    write_image(tmp_path / "none.tif", Picture(RGB))
    assert read_image(tmp_path / "none.tif").resolution is None


def test_a_pngs_gamma_survives_or_its_loss_is_named(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"cHRM", struct.pack(">8I", *range(10_000, 90_000, 10_000)))
    Image.fromarray(RGB).save(tmp_path / "in.png", pnginfo=chunks)
    write_image(tmp_path / "out.png", picture := read_image(tmp_path / "in.png"))
    assert Image.open(tmp_path / "out.png").info == Image.open(tmp_path / "in.png").info
    np.testing.assert_array_equal(Image.open(tmp_path / "out.png"), RGB)
    with pytest.warns(UserWarning, match="gamma of 1"):
        write_image(tmp_path / "out.jpg", picture)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("IM0001", bytes(128) + b"DICM" + bytes(300), "DICOM.*dcmj2pnm"),
        ("bare.dcm", b"\x08\0\x05\0" + bytes(300), "DICOM"),
        ("photo.jpg", b"\0\0\0\x18ftypheic" + bytes(40), "HEIC.*magick"),
        ("sky.fits", b"SIMPLE  =   T" + bytes(40), "FITS.*Astropy"),
        ("a.gif", b"GIF89a" + bytes(40), "GIF"),
    ],
)
def test_another_format_is_named_with_a_way_to_convert_it(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for read in (read_image, read_kernel):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)


def test_a_raw_file_is_not_taken_for_its_preview(tmp_path):
    tifffile.imwrite(tmp_path / "photo.dng", RGB, extratags=[(50706, "B", 4, (1, 4, 0, 0))])
    with pytest.raises(ValueError, match="raw file"):
        read_image(tmp_path / "photo.dng")
