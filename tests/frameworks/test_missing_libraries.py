"""A GPU machine may lack qdldl and imagecodecs."""

import sys

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchsfp as sfp
from torchsfp import objectives, sets
from torchsfp.io import read_image


@pytest.mark.parametrize("A", [torch.rand(3, 6), torch.eye(60).diff(dim=0)], ids=["tiny", "mostly zeros"])
def test_dense_problems_need_no_qdldl(A, monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    b = torch.rand(2, A.shape[1]) @ A.T * torch.tensor([[1], [50]])
    problem, cost = sfp.Problem(A, sets.Box(0, 1), sets.Point(b)), objectives.Linear(torch.ones(A.shape[1]))
    for solution in (sfp.solve(problem), sfp.minimize(cost, problem), sfp.project(torch.ones(2, A.shape[1]), problem)):
        assert solution.status.tolist() == [sfp.Status.SOLVED, sfp.Status.INFEASIBLE]


def test_a_missing_decoder_is_named_and_the_file_is_not_blamed(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("<COMPRESSION.LZW: 5> requires the 'imagecodecs' package")

    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    monkeypatch.setattr(tifffile.TiffPage, "asarray", refuse)
    for path in (tmp_path / "photo.png", tmp_path / "photo.tif"):
        Image.fromarray(np.zeros((4, 4), np.uint8)).save(path, compression="tiff_lzw")
        with pytest.raises(ImportError, match="needs imagecodecs: run `pip install imagecodecs`"):
            read_image(path)
