"""A user's denoiser and loss."""

import copy

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.imaging import Restorer, psnr
from torchsfp.training import loop, train

SMALL = {"steps": 4, "batch_size": 2, "patch_size": 24, "iterations": 2}
QUIET = {"progress": False, "device": "cpu", "save_every": 2, "workers": 0}


class Own(nn.Module):
    """With all that makes a module hard to save or to resume: statistics, dropout, a lazy layer and tied weights."""

    def __init__(self, channels=1, width=4):
        super().__init__()
        shared = nn.Conv2d(width, width, 3, padding=1)
        layers = nn.LazyConv2d(width, 3, padding=1), nn.BatchNorm2d(width), nn.Dropout(0.1), shared, nn.ReLU(), shared
        self.body, self.last = nn.Sequential(*layers), nn.Conv2d(width, channels, 3, padding=1)
        self.channels = channels

    def forward(self, x, sigma):
        assert x.shape[1] == self.channels
        return x - sigma.view(-1, 1, 1, 1) * self.last(self.body(x))


def absolute(found, truth):
    return (found - truth).abs().mean()


@pytest.mark.parametrize(("channels", "method"), [(1, None), (3, "dang")])
@pytest.mark.usefixtures("short_loops", "short_validation")
def test_a_run_with_a_module_and_a_loss_resumes_and_loads(channels, method, images, tmp_path, monkeypatch):
    module, set_rates = Own(channels), loop.set_learning_rates
    before, options = module.last.weight.clone(), {"denoiser": module, "loss": absolute, **QUIET}
    whole = train(images, tmp_path / "whole", method=method, **SMALL, **options)
    assert torch.equal(module.last.weight, before)
    assert not torch.equal(whole.denoiser.last.weight, before)
    with monkeypatch.context() as patch:
        patch.setattr(loop, "set_learning_rates", lambda *a: set_rates(*a) if a[1] < 3 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(images, tmp_path / "broken", method=method, **SMALL, **options)
    for name in ("denoiser", "loss"):
        with pytest.raises(ValueError, match=f"{name}=.*pass it again"):
            train(images, tmp_path / "broken", resume=True, **options | {name: None})
    train(images, tmp_path / "broken", resume=True, **options | {"denoiser": Own(channels)})
    loaded, y = Restorer.load(tmp_path / "broken" / loop.MODEL, denoiser=Own(channels)), torch.rand(2, channels, 20, 20)
    assert torch.equal(loaded(y, noise=0.1), whole(y, noise=0.1))
    again = train(images, tmp_path / "again", start_from=loaded, **SMALL, **QUIET)
    assert not torch.equal(again.denoiser.last.weight, loaded.denoiser.last.weight)


def test_a_module_learns_what_the_loss_asks_for(images, tmp_path):
    class Offset(nn.Module):
        def __init__(self):
            super().__init__()
            self.value = nn.Parameter(torch.zeros(()))

        def forward(self, x, sigma):
            return x + self.value

    options = SMALL | QUIET | {"steps": 40, "iterations": 1, "save_every": 40, "learning_rate": 0.01}
    options |= {"operator": operators.Identity(), "noise": 0.01, "denoiser": Offset()}
    net = train(images, tmp_path, loss=lambda found, truth: absolute(found, truth - 0.1), **options)
    y = torch.full((1, 1, 16, 16), 0.7)
    assert psnr(net(y, noise=0.01), y - 0.1) > 35


def test_a_file_takes_only_a_module_like_its_own(tmp_path):
    module = Own()
    module(torch.rand(2, 1, 8, 8), torch.ones(2))
    Restorer(denoiser=module, learnable=True).save(path := tmp_path / "own")
    with pytest.raises(ValueError, match="a denoiser of your own, Own: pass one as denoiser="):
        Restorer.load(path)
    wider = Own(width=6)
    before = copy.deepcopy(wider.last.state_dict())
    with pytest.raises(ValueError, match=r"body.1.bias is \(6,\), and there \(4,\)"):
        Restorer.load(path, denoiser=wider)
    assert_close(wider.last.state_dict(), before)
    assert_close(Restorer.load(path, denoiser=Own()).denoiser.state_dict(), module.state_dict())
    Restorer().save(path)
    with pytest.raises(ValueError, match="leave out denoiser="):
        Restorer.load(path, denoiser=Own())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoiser": Own}, "an instance"),
        ({"denoiser": nn.Conv2d(1, 1, 3, padding=1)}, r"denoiser\(x, sigma\) must return"),
        ({"denoiser": lambda x, sigma: x[..., 1:]}, "it returned"),
        ({"denoiser": Own(), "widths": (4,)}, "leave them out"),
        ({"denoiser": Own(), "start_from": Restorer.untrained(iterations=2, widths=(4,))}, "leave out one"),
        ({"loss": nn.L1Loss}, "such as torch.nn.L1Loss"),
        ({"loss": lambda found, truth: found - truth}, "one real number"),
        ({"loss": lambda found, truth: absolute(found.detach(), truth)}, "no gradient"),
        ({"workers": -1}, "0 or more"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, message, images, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(images, tmp_path, **SMALL | QUIET | options)


SCRIPT = """
import sys, torch
from torchsfp.training import train

class Own(torch.nn.Conv2d):
    def forward(self, x, sigma):
        return x - sigma.view(-1, 1, 1, 1) * super().forward(x)

torch.manual_seed(0)
clean = torch.rand(6, 1, 32, 32)
pairs = torch.utils.data.TensorDataset(clean, clean + 0.1 * torch.randn_like(clean))
options = dict(steps=4, batch_size=2, patch_size=24, iterations=2, workers=1, progress=False, device="cpu")
train(pairs, sys.argv[1], validation=pairs, denoiser=Own(1, 1, 3, padding=1), loss=torch.nn.MSELoss(), **options)
"""


@pytest.mark.slow
def test_two_ranks_match_one_process_on_a_dataset_of_pairs(tmp_path, torchrun, monkeypatch):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = torchrun(script, tmp_path / "two")
    assert run.returncode == 0, run.stderr
    monkeypatch.setattr("sys.argv", [script, tmp_path / "one"])
    exec(SCRIPT, {})
    assert_close(*(load_file(tmp_path / name / loop.MODEL) for name in ("one", "two")), rtol=0, atol=1e-4)
