"""The stand-in is as strict as it says. If it were not, the tests on it would pass without checking anything."""

import pytest
import torch

from torchsfp.runtime import has_float64

pytestmark = pytest.mark.other_device


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x + torch.ones(3), "two devices"),
        (lambda x: torch.cat([x, torch.ones(3)]), "two devices"),
        (lambda x: torch.ones(3)[x.long()], "two devices"),
        (lambda x: x.median(0), "no deterministic"),
        (lambda x: x.to("cpu", non_blocking=True), "as on MPS"),
        (lambda x: torch.ones(3).to(x.device, non_blocking=True), "as on MPS"),
        (lambda x: x.to_sparse(), "no sparse layouts"),
    ],
)
def test_it_refuses_what_a_gpu_would(counting, call, message):
    with pytest.raises(RuntimeError, match=message):
        call(torch.ones(3, device=counting))


@pytest.mark.parametrize(
    "make",
    [
        lambda **where: torch.arange(3, **where),
        lambda **where: torch.eye(3, **where),
        lambda **where: torch.tensor([1, 2], **where),
        lambda **where: torch.ones(3).to(**where),
        lambda **where: torch.ones_like(torch.zeros(3), **where),
    ],
)
def test_every_way_to_make_a_tensor_reaches_it(counting, make):
    from devices.stand_in import state

    assert make(device=counting).device == counting
    assert make(device=counting).tolist() == make(device="cpu").tolist()
    state.float64 = False
    with pytest.raises(TypeError, match="no float64"):
        make(device=counting, dtype=torch.float64)


@pytest.mark.parametrize("read", [lambda x: bool(x[0]), lambda x: x.cpu(), lambda x: x[x > 0], lambda x: x.nonzero()])
def test_it_counts_the_hosts_waits(counting, read):
    from devices.stand_in import state

    x = 2 * torch.ones(3, device=counting)
    assert (state.operations, state.waits) == (2, 0)
    read(x)
    assert state.waits == 1


@pytest.fixture
def answers():
    yield (found := [])
    assert found in ([False, True], ["cuda"])


def test_code_that_asks_for_float64_is_run_without_it_and_with_it(other, answers):
    answers.append("cuda" if other.type == "cuda" else has_float64(torch.ones(1, device=other)))
