"""What earlier releases saved. They wrote the files that these tests read: never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from release_cases import scene, scores
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close

from torchsfp import operators
from torchsfp.imaging import Restorer
from torchsfp.training import train

TESTS = Path(__file__).parents[1]
RELEASE_3 = TESTS / "release_3"


def weights_of(release, model="pretrained"):
    """A state_dict with the names and shapes of that release's `Restorer.pretrained()`, from a formula."""
    shapes = json.loads((TESTS / f"release_{release}" / f"{model}.json").read_text())
    values = {name: torch.arange(torch.Size(shape).numel()).double() for name, shape in shapes.items()}
    return {
        name: (0.4 * (values[name].square() * 0.37 + i).sin() / shape[-1] ** 0.5).float().reshape(shape)
        for i, (name, shape) in enumerate(shapes.items())
    }


def cases():
    steps = torch.arange(3 * 16 * 24.0).reshape(1, 3, 16, 24)
    x, kept = 0.5 + 0.3 * (steps / 5).sin() + 0.05 * (steps * 2.3).cos(), steps[0, 0] % 3 != 1
    return {
        "noise": (x, operators.Identity()),
        "dim": (x[:, :1] / 8, operators.Blur(torch.tensor([[0.1, 0.6], [0.2, 0.1]]), "valid")),
        "mask": (x, operators.Mask(kept)),
        "fourier": (x[:, :1], operators.Fourier(kept, real_input=True)),
    }


def check_outputs(net, path):
    known = load_file(path)
    for name, (x, A) in cases().items():
        assert_close(net(A(x), A, 0.01), known[name], rtol=0, atol=1e-4)


@pytest.mark.parametrize("release", [1, 2])
def test_a_state_dict_of_the_pretrained_model_gives_its_releases_outputs(release):
    model = nn.Sequential(nn.Identity(), Restorer.pretrained())
    today, outputs = model.state_dict(), TESTS / f"release_{release}" / "pretrained.safetensors"
    today = {name: value.clone() for name, value in today.items()}
    model.load_state_dict({f"1.{name}": value for name, value in weights_of(release).items()})
    check_outputs(model[1], outputs)
    again = Restorer.pretrained()
    again.load_state_dict(model[1].state_dict())
    check_outputs(again, outputs)
    model.load_state_dict(today)
    y = torch.rand(1, 3, 16, 16)
    assert torch.equal(model[1](y, noise=0.1), Restorer.pretrained()(y, noise=0.1))


def test_a_state_dict_of_the_mri_model_gives_its_releases_outputs():
    net = Restorer.pretrained("mri")
    net.load_state_dict(weights_of(2, "mri"))
    check_outputs(net, TESTS / "release_2" / "mri.safetensors")


@pytest.mark.parametrize("release", [1, 2])
def test_the_model_keeps_its_dtype_its_mode_and_its_optimiser(release, tmp_path):
    net = Restorer.pretrained().double().eval()
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    net.load_state_dict(weights_of(release))
    assert not any(part.training for part in net.modules())
    assert {weight.dtype for weight in net.parameters()} == {torch.float64}
    before = net.denoiser.stages[0].head.weight.clone()
    net(torch.rand(1, 1, 16, 16).double(), noise=0.1).sum().backward()
    optimizer.step()
    assert not torch.equal(before, net.denoiser.stages[0].head.weight)
    net.save(tmp_path / "model")
    assert Restorer.load(tmp_path / "model").config() == net.config()


def test_weights_of_no_release_are_refused_and_change_nothing():
    net = Restorer.pretrained()
    with pytest.raises(RuntimeError, match="size mismatch"):
        net.load_state_dict(Restorer.untrained(method="dang", widths=(8, 8, 8)).state_dict())
    assert net.config() == Restorer.pretrained().config()


def test_format_2_gives_the_outputs_of_its_release():
    check_outputs(Restorer.load(TESTS / "release_2" / "model.safetensors"), TESTS / "release_2" / "outputs.safetensors")


def check_scores(net, name):
    known, found = json.loads((RELEASE_3 / "scores.json").read_text())[name], scores(net)
    losses = {case: known[case] - score for case, score in found.items()}
    assert max(losses.values()) < 0.1, losses


@pytest.mark.parametrize("name", ["photos", "mri"])
def test_format_3_scores_as_in_its_release(name, tmp_path, device):
    net = Restorer.load(RELEASE_3 / f"{name}.safetensors").to(device)
    check_scores(net, name)
    net.save(tmp_path / "again")
    again = Restorer.load(tmp_path / "again")
    assert again.config() == net.config()
    assert_close(again.state_dict(), net.state_dict(), check_device=False)


@pytest.mark.host
def test_so_do_a_pickle_and_a_state_dict():
    stored = torch.load(RELEASE_3 / "restorer.pt", weights_only=False)
    net = Restorer.load(RELEASE_3 / "photos.safetensors")
    assert stored["module"].config() == net.config()
    check_scores(stored["module"], "photos")
    assert_close(stored["state_dict"], net.state_dict())
    fresh = Restorer.untrained(method="dang", iterations=2, widths=(4, 4), colour=True, real_noise=True)
    today = fresh.state_dict()
    fresh.load_state_dict(stored["state_dict"])
    assert fresh.settings.effort == Restorer.load(RELEASE_3 / "mri.safetensors").settings.effort > 1
    fresh.load_state_dict(today)
    assert fresh.settings.effort == 1


@pytest.mark.host
def test_a_checkpoint_of_format_3_resumes(tmp_path):
    shutil.copy(RELEASE_3 / "checkpoint.safetensors", tmp_path)
    images = [scene(seed=seed)[0] for seed in range(1, 9)]
    check_scores(train(images, tmp_path, resume=True, progress=False, workers=0, device="cpu").eval(), "resumed")
