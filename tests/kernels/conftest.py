import copy

import pytest
import torch

from torchsfp._kernels import launch


@pytest.fixture
def gpu(device, monkeypatch):
    """The kernels run, on a GPU or else in the interpreter. One that fails raises, and no tensor code hides that."""
    pytest.importorskip("triton")
    if device.type not in ("cpu", "cuda"):
        pytest.skip("this device has no kernels")
    monkeypatch.setattr(launch, "_FAILED", set())

    def run(work, *inputs):
        before = launch.launches()
        # Launches are counted by thread, and a GPU's backward pass has a thread of its own.
        with monkeypatch.context() as patch, torch.autograd.set_multithreading_enabled(False):
            patch.setenv("TORCHSFP_INTERPRET", str(int(device.type == "cpu")))
            result = work(*inputs)
        assert not launch._FAILED
        run.launches = launch.launches() - before
        return result

    return run


@pytest.fixture
def on_cpu():
    """Run a function of copies of its inputs on the CPU, with the CPU's plans."""

    def run(work, *inputs):
        with torch.device("cpu"):
            return work(*(copy.deepcopy(item).to("cpu") for item in inputs))

    return run
