"""What a file says beside its pixels survives the command, or its loss is named."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, IptcImagePlugin, PngImagePlugin

from torchsfp.io import read_pictures

TAG, IFD = ExifTags.Base, ExifTags.IFD
RNG = np.random.default_rng(0)
RAMP = np.add.outer(np.arange(40.0), 2 * np.arange(48)) + 40
NOISY = RAMP + 4 * RNG.standard_normal((3, *RAMP.shape))
BYTES = NOISY.astype(np.uint8)
STACK = np.concatenate([BYTES, BYTES])
FIRE = np.stack([np.arange(256).clip(0, 85) * 3, np.arange(256), np.arange(256) ** 2 // 256]).astype(np.uint16) * 256
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:rights="CC BY"><xmp:Thumbnails>old</xmp:Thumbnails></rdf:Description></x:xmpmeta>'  # noqa: E501
GEO = [
    (33550, "d", 3, (30.0, 30.0, 0.0)),
    (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
    (34735, "H", 12, (1, 1, 0, 2, 1025, 0, 1, 1, 3072, 0, 1, 32633)),
    (42113, "s", 0, "-9999"),
]


@pytest.fixture
def restore(run):
    def call(source="in.tif", target="out.tif", options=""):
        status, _, errors = run(f"restore {source} -o {target} --model classical --force {options}")
        assert status == 0, errors
        return errors

    return call


def first_page(path="out.tif"):
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        return {tag.code: tag.value for tag in page.tags}


def camera_photo(**options):
    exif = Image.Exif()
    exif.update({TAG.Copyright: "CC BY", TAG.DateTime: "2020:01:02 03:04:05", TAG.Orientation: 6})
    exif[IFD.Exif] = {TAG.DateTimeOriginal: "2019:01:02 03:04:05", TAG.ExifImageWidth: 48}
    exif[IFD.GPSInfo] = {1: "N"}
    Image.fromarray(np.moveaxis(BYTES, 0, -1)).save("in.jpg", exif=exif, xmp=XMP, comment="a note", **options)


@pytest.mark.parametrize("target", ["out.jpg", "out.png", "out.webp", "out.tif"])
def test_a_photos_date_copyright_and_xmp_are_kept(restore, target):
    camera_photo()
    errors = restore("in.jpg", target)
    with Image.open(target) as image:
        exif, xmp = image.getexif(), image.info["xmp"]
        assert (exif[TAG.Copyright], exif[TAG.DateTime][:4], exif.get(TAG.Orientation, 1)) == ("CC BY", "2020", 1)
        assert (image.size, b"CC BY" in xmp, b'Orientation="6"' in xmp, b"old" in xmp) == ((40, 48), True, False, False)
        if target == "out.tif":
            assert (exif[TAG.DateTimeOriginal][:4], "GPS position" in errors) == ("2019", True)
        else:
            assert exif.get_ifd(IFD.Exif) == {TAG.DateTimeOriginal: "2019:01:02 03:04:05", TAG.ExifImageWidth: 40}
            assert exif.get_ifd(IFD.GPSInfo) == {1: "N"}
    assert ("comment" in errors) == (target in ("out.webp", "out.tif"))


def test_what_cannot_be_kept_is_named(restore):
    camera_photo(format="MPO", save_all=True, append_images=[Image.fromarray(BYTES[0])])
    assert "lacks the original's gain map" in restore("in.jpg", "out.jpg")
    assert "EXIF data, camera settings, GPS position, XMP" in restore("in.jpg", "out.bmp")


def test_captions_and_texts_are_kept(restore):
    caption = b"\x1c\x02\x78\x00\x05hello"
    tifffile.imwrite("in.tif", BYTES[0], description="a scan", metadata=None, extratags=[(33723, 7, 10, caption)])
    assert restore() + restore(target="out.jpg") + restore("out.jpg", "again.jpg") == ""
    assert first_page()[270] == "a scan"
    assert IptcImagePlugin.getiptcinfo(Image.open("again.jpg")) == {(2, 120): b"hello"}
    (texts := PngImagePlugin.PngInfo()).add_text("Author", "Åse 写真")
    Image.fromarray(BYTES[0]).save("in.png", pnginfo=texts)
    restore("in.png", "out.png")
    assert Image.open("out.png").text == {"Author": "Åse 写真"}


def test_a_map_keeps_its_place_and_its_gaps(restore):
    heights = NOISY[0].astype(np.int16)
    heights[:9, :12] = -9999
    tifffile.imwrite("in.tif", heights, extratags=GEO)
    restore()
    found, tags = tifffile.imread("out.tif"), first_page()
    assert [tags[code] for code, *_ in GEO] == [value for *_, value in GEO]
    assert np.array_equal(found == -9999, heights == -9999)
    assert np.std((found - RAMP)[found > 0]) < 2.5
    restore(options="--scale 2")
    assert (first_page()[33550], first_page()[33922][3]) == ((15, 15, 0), 5e5)


def test_a_band_with_no_data_at_all_stays_so(restore):
    bands = np.stack([NOISY[0], np.full_like(RAMP, -9999)]).astype(np.int16)
    tifffile.imwrite("in.tif", bands, photometric="minisblack", planarconfig="separate", extratags=GEO)
    restore()
    assert (tifffile.imread("out.tif")[1] == -9999).all()


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("byteorder", "<>")
def test_every_kind_of_tiff_keeps_its_copyright(restore, bigtiff, byteorder):
    notice = [(TAG.Copyright, "s", 0, "© 2020".encode())]
    tifffile.imwrite("in.tif", BYTES[0], bigtiff=bigtiff, byteorder=byteorder, extratags=notice)
    restore()
    assert first_page()[TAG.Copyright] == "© 2020"


def test_one_plane_keeps_its_pixel_size(restore):
    tifffile.imwrite("in.tif", BYTES[0], imagej=True, resolution=(5, 5), metadata={"unit": "um"})
    restore()
    assert ("unit=um" in first_page()[270], first_page()[282]) == (True, (5, 1))
    tifffile.imwrite("in.tif", BYTES[0], ome=True, metadata={"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2})
    restore(options="--scale 2")
    assert 'PhysicalSizeX="0.1"' in first_page()[270]


@pytest.mark.parametrize("samples", [BYTES[0], STACK], ids=["plane", "stack"])
@pytest.mark.parametrize(
    ("options", "tag"),
    [
        ({"colormap": FIRE, "photometric": "palette"}, 320),
        ({"colormap": FIRE[[1, 1, 1], ::-1], "photometric": "palette"}, 320),
        ({"colormap": FIRE, "imagej": True}, 320),
        ({"photometric": "miniswhite"}, 262),
        ({"photometric": "miniswhite", "imagej": True}, 262),
    ],
)
def test_a_colour_table_is_kept_beside_one_channel(restore, samples, options, tag):
    tifffile.imwrite("in.tif", samples, **options)
    restore()
    assert np.array_equal(first_page()[tag], first_page("in.tif")[tag])
    assert tifffile.imread("out.tif").shape == samples.shape
    assert np.std(tifffile.imread("out.tif") - RAMP) < 2.5


def test_a_picture_format_shows_the_table(restore):
    tifffile.imwrite("in.tif", BYTES[0], colormap=FIRE, photometric="palette")
    restore(target="out.png")
    assert np.abs(np.asarray(Image.open("out.png"))[..., 1] - RAMP).mean() < 2.5


def test_a_stack_keeps_its_orientation(restore):
    tifffile.imwrite("in.tif", STACK, extratags=[(274, "H", 1, 6)])
    restore()
    assert (first_page()[274], tifffile.imread("out.tif").shape) == (6, STACK.shape)


@pytest.mark.parametrize("model", ["classical", "pretrained"])
@pytest.mark.parametrize(
    ("gain", "offset", "dtype", "planes"), [(10, -1200, "i2", 5), (1, 195, "f4", 1), (1 / 87, 0, "f4", 1)]
)
def test_numbers_are_restored_in_their_own_units(run, model, gain, offset, dtype, planes):
    truth = gain * RAMP + offset
    noisy = (truth + 4 * gain * np.random.default_rng(0).standard_normal((planes, *RAMP.shape))).squeeze()
    tifffile.imwrite("in.tif", noisy.astype(dtype))
    assert run(f"restore in.tif -o out.tif --model {model}")[0] == 0
    assert (found := tifffile.imread("out.tif")).dtype == dtype
    assert np.sqrt(np.mean((found - truth) ** 2)) < 2.5 * gain


def test_a_picture_format_refuses_them_at_once(run):
    tifffile.imwrite("in.tif", NOISY[0].astype("f4"))
    assert "float32 samples in their own units" in run("restore in.tif -o out.png")[2]


def test_a_preview_is_left_out_and_other_pages_are_kept(restore):
    with tifffile.TiffWriter("in.tif") as file:
        for page in (BYTES[0], BYTES[0, ::4, ::4], BYTES[1].T):
            file.write(page, metadata=None)
    restore()
    assert [picture.size for picture in read_pictures("out.tif")] == [(40, 48), (48, 40)]


@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (STACK, {"ome": True}),
        (STACK, {"metadata": None}),
        (STACK, {"compression": "lzw"}),
        (BYTES[0], {"compression": "lzw", "rowsperstrip": 4}),
        (BYTES[0], {"tile": (16, 16)}),
    ],
)
@pytest.mark.parametrize("share", [0.6, 0.95])
def test_a_file_that_was_cut_is_refused(run, samples, options, share):
    tifffile.imwrite("in.tif", samples.repeat(4, -1).repeat(4, -2), **options)
    content = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(content[: int(share * len(content))])
    status, _, errors = run("restore in.tif -o out.tif")
    assert (status, "cut short" in errors) == (1, True), errors


def test_odd_descriptions_of_imagej_are_written(restore):
    lines = "ImageJ=1.52\nimages=6\nchannels=2\nslices=3\nhyperstack=true\norder=zct\nunit=µm\nspacing=2\n"
    shifted = STACK + 10 * np.arange(6, dtype=np.uint8)[:, None, None]
    tifffile.imwrite("in.tif", shifted, description=lines.encode(), metadata=None)
    restore()
    (before,), (after,) = read_pictures("in.tif"), read_pictures("out.tif")
    assert (before.axes, after.axes, after.calibration.in_micrometres) == ("CZ", "ZC", True)
    assert np.abs(after.colour.swapaxes(0, 1) - before.colour.astype(float)).mean() < 4


def test_a_result_too_wide_for_its_format_is_refused_at_once(run):
    Image.fromarray(np.zeros((4, 9000), np.uint8)).save("in.png")
    status, output, errors = run("restore in.png -o out.webp --scale 2")
    assert (status, output, "18,000 pixels" in errors) == (1, "", True)


def test_a_folder_goes_on_where_it_was_interrupted(run):
    for folder in ("in", "out"):
        Path(folder).mkdir()
    for name in "abc":
        Image.fromarray(BYTES[0]).save(f"in/{name}.png")
    for name in "ab":
        Path(f"out/{name}.png").write_bytes(b"done")
    status, output, errors = run("restore in -o out --model classical")
    assert (status, output.count("wrote"), "skipped 2 files" in output, "error" in errors) == (0, 1, True, False)
    assert Path("out/a.png").read_bytes() == b"done"


def test_a_grey_photo_stored_as_rgb_comes_out_as_the_grey_one(run):
    for name, mode in (("grey", "L"), ("rgb", "RGB")):
        Image.fromarray(BYTES[0]).convert(mode).save(f"{name}.png")
        run(f"restore {name}.png -o {name}_out.png")
    assert np.array_equal(Image.open("rgb_out.png"), Image.open("grey_out.png").convert("RGB"))
