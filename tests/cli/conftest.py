import signal
import sys
import warnings

import numpy as np
import pytest

from torchsfp import cli, operators
from torchsfp.imaging import kernels
from torchsfp.io import Picture, sample_photo, write_image


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that has sharp.png, photo.png and kernel.txt. Returns status, output, errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    scene, kernel = sample_photo().tensor()[..., 150:274:2, 200:340:2], kernels.gaussian(1.0)
    write_image("sharp.png", Picture.of(scene[..., 3:-3, 3:-3]))
    write_image("photo.png", Picture.of(operators.Blur(kernel, "valid")(scene)))
    np.savetxt("kernel.txt", kernel)

    def call(line, *more):
        monkeypatch.setattr(sys, "argv", ["torchsfp", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return call
