import tempfile

import pytest
import torch

from torchsfp.io import Picture, write_image
from torchsfp.training import loop, train
from torchsfp.training.report import Report


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    """Rectangles on ramps, from integers alone: a checkpoint of the first release holds their fingerprint."""
    folder, steps = tmp_path_factory.mktemp("images"), torch.arange(80)
    for i in range(6):
        image = (steps[:, None] * (i % 3) + steps + 40).expand(3, -1, -1).clone()
        for k in range(1, 40):
            top, left = (k * k * 7 + i * 13) % 76, (k * 31 + i * k * 5) % 76
            image[:, top : top + 3 + k * 5 % 17, left : left + 3 + k * 3 % 19] = (k * 53 + i * 29) % 230
        image[0] += 9
        write_image(folder / f"{i}.png", Picture(image.clamp(max=255).permute(1, 2, 0).to(torch.uint8).numpy()))
    return folder


@pytest.fixture
def batches_of(monkeypatch, tmp_path, short_validation):
    """The batches of a run that takes no step. `batches_of.model` is then its model."""

    def run(source, **options):
        seen, small = [], {"steps": 4, "batch_size": 2, "patch_size": 24, "iterations": 1, "widths": (4,)}
        with monkeypatch.context() as patch:
            patch.setattr(loop, "take_step", lambda *arguments: seen.append(arguments[-1]) or 0.0)
            patch.setattr(Report, "validate", lambda *_: None)
            options = {name: value for name, value in (small | options).items() if value is not None}
            run.model = train(source, tempfile.mkdtemp(dir=tmp_path), progress=False, device="cpu", **options)
        return seen

    return run
