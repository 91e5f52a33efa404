"""Kernels and masks as people save them."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from torch.testing import assert_close

from torchsfp.io import read_image, read_kernel, read_mask, sample_photo

KERNEL = torch.tensor([[0.5, 1.5, 0.25], [2, 4, 0.75], [0.5, 0.25, 0.25]]) / 10
ROWS = ["0.5,1.5,0.25", "2.0,4.0,0.75", "0.5,0.25,0.25"]


def labelled(labels):
    return [f"{label},{row}" for label, row in zip(labels, ROWS, strict=True)]


@pytest.fixture
def read(tmp_path):
    def run(lines, reader=read_kernel):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return reader(tmp_path / "table.csv")

    return run


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "lines",
    [
        ["0,1,2", *ROWS],
        ["1,2,3", *ROWS],
        [",0,1,2", *labelled("012")],
        labelled("012"),
        ['"","V1","V2","V3"', *labelled(['"1"', '"2"', '"3"'])],
        ["Unnamed: 0,0,1,2", *labelled("012")],
        ["row,0,1,2", *labelled("012")],
        [",a,b,c", *labelled("xyz")],
        ["A,B,C", *ROWS],
        ["Kernel 3 of 2024,,", ",,", "0,1,2", *ROWS],
        ["Measured blur", *ROWS],
        ["# 3 by 3", "#notes", "#### kernel ####", ROWS[0] + " # top", *ROWS[1:]],
    ],
)
def test_labels_and_titles_are_left_out(read, lines, separator):
    assert_close(read([line.replace(",", separator) for line in lines]), KERNEL)


def test_quoted_decimal_commas(read):
    assert_close(read([",".join(f'"{cell.replace(".", ",")}"' for cell in row.split(",")) for row in ROWS]), KERNEL)


def test_what_may_be_labels_is_named(read):
    with pytest.warns(UserWarning, match="first row counts.*header"):
        assert read(["1,2,3", "4,5,6", "7,8,9"]).shape == (3, 3)
    with pytest.raises(ValueError, match=r"first row counts.*header"):
        read(["0,1,2", "1,2,1", "2,4,2", "1,2,1"])
    assert read(["0,1,2,3,4,5", "0,1,1,0,1,1"], read_mask).tolist() == [[False, True, True, False, True, True]]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#ДЕЛ/0!", "Err:502", "NA", "O.5", ""])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (1, 0), (0, 1), (2, 2)])
def test_a_bad_cell_is_named(read, cell, row, column, separator):
    cells = [line.split(",") for line in ROWS]
    cells[row][column] = cell
    with pytest.raises(ValueError, match=f"line {row + 1}, column {column + 1}, (holds|is empty)"):
        read([separator.join(line) for line in cells])


def test_an_empty_column_is_named(read):
    with pytest.warns(UserWarning, match="column 4 is empty, and was dropped"):
        assert_close(read([row + "," for row in ROWS]), KERNEL)


def test_a_mask_by_transparency(tmp_path):
    colour, path = sample_photo().colour[:64, :64], tmp_path / "mask.png"
    alpha = np.where(np.random.default_rng(0).random((64, 64, 1)) < 0.1, 0, 255).astype(np.uint8)
    Image.fromarray(np.concatenate([colour, alpha], 2)).save(path)
    assert (read_mask(path).numpy() == (alpha[..., 0] > 0)).all()
    for whole in (np.concatenate([colour, alpha | 255], 2), alpha[..., 0] | 255):
        Image.fromarray(whole).save(path)
        with pytest.warns(UserWarning, match="hides nothing"):
            assert read_mask(path).all()
    Image.fromarray(colour).save(path)
    with pytest.warns(UserWarning, match="not black and white"):
        read_mask(path)


def test_a_planar_ycbcr_tiff(tmp_path):
    rgb = sample_photo().colour[100:164, 200:264]
    planes = np.asarray(Image.fromarray(rgb).convert("YCbCr")).transpose(2, 0, 1)
    options = {"photometric": "ycbcr", "planarconfig": "separate", "compression": "jpeg", "subsampling": (1, 1)}
    tifffile.imwrite(tmp_path / "planar.tif", planes, **options)
    assert abs(read_image(tmp_path / "planar.tif").colour.astype(int) - rgb).mean() < 3


def test_a_12_bit_tiff_with_alpha(tmp_path):
    samples = np.array([[[0, 4095], [4095, 0]]], np.uint16)
    tifffile.imwrite(
        tmp_path / "12.tif", samples, bitspersample=12, photometric="minisblack", extrasamples=["unassalpha"]
    )
    picture = read_image(tmp_path / "12.tif")
    assert (picture.colour.ravel().tolist(), picture.alpha.ravel().tolist()) == ([0, 65535], [65535, 0])
