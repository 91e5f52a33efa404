"""Stacks, and photos with no kernel, from the command line."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchsfp.imaging import deblur, gaussian_kernel, kernels, psnr
from torchsfp.io import Picture, read_image, read_kernel, sample_photo, write_image
from torchsfp.operators import Blur

KERNEL = gaussian_kernel((1.2, 0.8, 0.8))
POINTS = torch.rand(2, 2, 6, 16, 18, generator=torch.Generator().manual_seed(0)) < 0.01
COUNTS = (3000 * Blur(KERNEL, dims=3)(POINTS.float()) + 20).round().numpy().astype(np.uint16)
"""Times, channels, depth, height and width."""
IMAGEJ = {"imagej": True, "resolution": (10, 10)}


@pytest.fixture
def restore(run):
    tifffile.imwrite("psf.tif", KERNEL.numpy())

    def call(options="", source="in.tif", target="out.tif", kernel="--kernel psf.tif"):
        return run(f"restore {source} -o {target} {kernel} {options}")

    return call


def expected(volume, **options):
    return 65535 * deblur(volume, KERNEL, dims=3, **options).numpy()


def close(found, wanted):
    return np.abs(found - wanted).max() <= 1 + 0.01 * wanted.max()


def test_an_imagej_hyperstack_keeps_its_axes_voxels_and_type(restore):
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um", "finterval": 2.5}
    tifffile.imwrite("in.tif", COUNTS.swapaxes(1, 2), **IMAGEJ, metadata=metadata)
    assert restore()[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        found, said = file.asarray(), file.imagej_metadata
        assert (file.series[0].axes, found.dtype, file.pages.first.resolution) == ("TZCYX", np.uint16, (10, 10))
    assert (said["spacing"], said["unit"], said["finterval"]) == (0.3, "um", 2.5)
    assert close(found[1, :, 0], expected(COUNTS[1, 0], spacing=(3, 1, 1)))


def test_an_ome_stack_does_too_with_a_kernel_for_each_channel(restore):
    sizes = {"PhysicalSizeZ": 200, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"]}, **sizes}
    tifffile.imwrite("in.tif", COUNTS[0].astype(np.float32), ome=True, metadata=metadata)
    np.save("two.npy", torch.stack([KERNEL**2, KERNEL]))
    assert restore("--poisson 1,0,20", kernel="--kernel two.npy")[0] == 0
    with tifffile.TiffFile("out.tif") as file:
        found, pixels = file.asarray(), tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (file.series[0].axes, found.dtype) == ("CZYX", np.float32)
    assert ({name: pixels[name] for name in sizes}, [c["Name"] for c in pixels["Channel"]]) == (sizes, ["DAPI", "GFP"])
    assert found[1].sum() == pytest.approx((COUNTS[0, 1] - 20.0).sum(), rel=0.3)
    assert found[1].max() > 1.5 * found[0].max()


def pages(volume):
    with tifffile.TiffWriter("in.tif") as writer:
        for page in volume:
            writer.write(page)


WRITERS = {
    "tifffile": lambda v: tifffile.imwrite("in.tif", v),
    "page by page": pages,
    "Pillow": lambda v: Image.fromarray(v[0]).save("in.tif", save_all=True, append_images=map(Image.fromarray, v[1:])),
    "big-endian, compressed": lambda v: tifffile.imwrite("in.tif", v, byteorder=">", compression="lzw", metadata=None),
    "BigTIFF with lone axes": lambda v: tifffile.imwrite("in.tif", v[None, :, None], bigtiff=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_plain_pages_are_depth(restore, name):
    WRITERS[name](COUNTS[0, 0])
    assert restore()[0] == 0
    assert close(tifffile.imread("out.tif"), expected(COUNTS[0, 0]))


def test_colours_arrays_and_a_gaussian_by_its_widths(restore):
    np.save("in.npy", COUNTS[0].astype(np.int32))
    assert restore("--spacing 2,1,1", "in.npy", "out.ome.tif", "--gaussian 1.2,0.8,0.8")[0] == 0
    found = tifffile.imread("out.ome.tif")
    assert (found.dtype, found.shape) == (np.int32, COUNTS[0].shape)
    assert close(found[1], expected(COUNTS[0, 1], spacing=(2, 1, 1)))
    tifffile.imwrite("in.tif", np.stack([COUNTS[0, 0], COUNTS[0, 1], COUNTS[1, 0]], -1), photometric="rgb")
    assert restore()[0] == 0
    assert close(tifffile.imread("out.tif")[..., 1], expected(COUNTS[0, 1]))


@pytest.mark.parametrize(("dtype", "wider"), [("u1", "u2"), ("u2", "f4"), ("i2", "f4")])
def test_integers_that_overflow_get_a_wider_type(restore, dtype, wider):
    stack = (0.98 * np.iinfo(dtype).max / COUNTS.max() * COUNTS[0, 0]).astype(dtype)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    _, _, errors = restore()
    assert restore("--no-clip", target="floats.tif")[0] == 0
    found, floats = tifffile.imread("out.tif"), tifffile.imread("floats.tif")
    assert (found.dtype, f"so it is {found.dtype}" in errors) == (wider, True)
    assert np.abs(found - floats).max() <= 0.51


def test_each_position_is_deconvolved(restore):
    two_positions()
    assert restore()[0] == 0
    assert close(tifffile.imread("out.tif", series=1), expected(COUNTS[0, 1]))


@pytest.mark.parametrize(("unit", "dots", "of"), [("micron", 10, 1), ("micrometer", 10, 1), ("um", 1e5, 3)])
def test_a_kernel_on_a_finer_grid_is_resampled(restore, unit, dots, of):
    """The last is Micro-Manager's way, with the resolution in centimetres."""
    layout = {"imagej": True, "resolution": (dots, dots), "resolutionunit": of}
    tifffile.imwrite("in.tif", COUNTS[0, 0], **layout, metadata={"axes": "ZYX", "spacing": 0.1, "unit": unit})
    finer = gaussian_kernel((2.3, 0.8, 0.8)).numpy()
    tifffile.imwrite("psf.tif", finer, imagej=True, resolution=(0.01, 0.01), metadata={"spacing": 50, "unit": "nm"})
    assert "resampled" in restore()[2]
    found, wanted = tifffile.imread("out.tif"), expected(COUNTS[0, 0])
    assert np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)


def test_a_kernel_of_three_slices_is_3d_beside_a_stack(restore):
    tifffile.imwrite("in.tif", COUNTS[0, 0])
    np.save("three.npy", KERNEL[4:7])
    assert restore(kernel="--kernel three.npy")[0] == 0
    assert close(tifffile.imread("out.tif"), 65535 * deblur(COUNTS[0, 0], KERNEL[4:7], dims=3).numpy())


def test_under_a_2d_kernel_each_frame_is_a_photo(restore):
    tifffile.imwrite("in.tif", COUNTS[0, 0], imagej=True, metadata={"axes": "TYX"})
    assert restore("--model classical", kernel="--kernel kernel.txt")[0] == 0
    assert close(tifffile.imread("out.tif")[2], 65535 * deblur(COUNTS[0, 0, 2], read_kernel("kernel.txt")).numpy())


def cut_short():
    tifffile.imwrite("in.tif", COUNTS[0, 0], imagej=True, metadata={"axes": "ZYX"})
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:2000])


def two_positions():
    with tifffile.TiffWriter("in.tif", ome=True) as writer:
        for volume in COUNTS[0]:
            writer.write(volume, metadata={"axes": "ZYX"})


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda: tifffile.imwrite("in.tif", COUNTS[0, 0], imagej=True, metadata={"axes": "TYX"}), "", "no depth"),
        (lambda: tifffile.imwrite("in.tif", COUNTS[0]), "", "do not say what is depth"),
        (lambda: tifffile.imwrite("in.tif", COUNTS[0, 0, 0]), "", "is no stack"),
        (two_positions, "-o out.npy", "2 separate"),
        (cut_short, "", "lacks some"),
        (lambda: pages(COUNTS[0, 0]), "--model pretrained", "--model classical"),
        (lambda: pages(COUNTS[0, 0]), "--scale 2", "leave out"),
        (lambda: pages(COUNTS[0, 0]), "--kernel auto", "leave out --kernel auto"),
        (lambda: pages(COUNTS[0, 0]), "-o out.png", "cannot hold a stack"),
        (lambda: pages(COUNTS[0, 0]), "--border wrap", "unknown or circular"),
        (lambda: pages(COUNTS[0, 0]), "--save-kernel k.png", "pass --kernel auto"),
    ],
)
def test_what_cannot_be_deconvolved_is_named(restore, write, options, message):
    write()
    status, _, errors = restore(options)
    assert (status, Path("out.tif").exists()) == (1, False)
    assert message in errors


def test_the_bars_need_only_their_kernel_and_border(run, data):
    bars = data / "volumes/bars"
    line = f"restore {bars}/data.tif --kernel {bars}/kernel.tif --border circular -o out.tif"
    _, output, _ = run(f"{line} --reference {bars}/actual.tif")
    score = np.corrcoef(tifffile.imread("out.tif").ravel(), tifffile.imread(bars / "actual.tif").ravel())[0, 1]
    assert score > 0.85
    assert f"correlation {score:.4f}" in output


def test_kernels_are_found_for_a_folder_and_saved_to_be_used_again(run):
    scene = torch.nn.functional.avg_pool2d(sample_photo().tensor()[..., 40:440, 60:440], 2)
    sharp, blurred = scene[..., 7:-7, 7:-7], Blur(kernels.shake(15, torch.Generator().manual_seed(3)), "valid")(scene)
    Path("in").mkdir()
    for name, image in (("shaken.jpg", blurred), ("sharp.png", sharp), ("sky.png", 0 * sharp + 0.5)):
        write_image(f"in/{name}", Picture.of(image))
    status, output, errors = run("restore in -o out --kernel auto --save-kernel found")
    assert (status, errors.count("too few edges")) == (0, 1)
    assert "sky.png has too few edges" in errors
    assert "sharp.png: found no blur" in output
    assert psnr(read_image("out/sharp.png").tensor(), sharp) > 35
    assert psnr(read_image("out/shaken.jpg").tensor(), sharp) > psnr(blurred, sharp) + 5
    assert run("restore in/shaken.jpg -o again.jpg --kernel found/shaken.jpg.kernel.png")[0] == 0
    assert psnr(read_image("again.jpg").tensor(), read_image("out/shaken.jpg").tensor()) > 45


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save-kernel kernel.jpg", "cannot hold a kernel"),
        ("--save-kernel sharp.png", "exists"),
        ("--save-kernel photo.png --force", "never overwritten"),
        ("--save-kernel out.png", "both the result and the kernel"),
        ("--kernel-size 500", "--kernel-size must be"),
    ],
)
def test_a_found_kernel_overwrites_nothing(run, options, message):
    status, _, errors = run(f"restore photo.png -o out.png --kernel auto {options}")
    assert (status, Path("out.png").exists()) == (1, False)
    assert message in errors
