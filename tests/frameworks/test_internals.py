"""The package works on a PyTorch that has lost the private functions which it prefers."""

import re
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import internals, sets


def test_no_other_module_names_a_private_part_of_torch():
    private = re.compile(
        r"(?<![\"\w])torch(\.\w+)*\._(?!_)|from torch(\.[\w.]+)? import .*\b_|torch\.ops\.(?!torchsfp)"
    )
    sources = list(Path(sfp.__file__).parent.rglob("*.py"))
    assert len(sources) > 100
    assert [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))] == []


def test_a_missing_name_gives_the_fallback():
    assert internals._private("_C._no_such_function", print) is print
    assert internals._private("ops.mkldnn._no_such_operator", print) is print
    assert internals._private("nn.functional.linear", print) is torch.nn.functional.linear


def test_both_ways_tell_a_transform():
    seen = []

    def look(x):
        seen.append((internals.in_func_transform(), internals._refuses_plain_functions()))
        return x.sum()

    for run in (look, torch.func.vmap(look), torch.func.grad(look)):
        run(torch.ones(2))
    assert seen == [(False, False), (True, True), (True, True)]


@pytest.mark.host
def test_both_ways_multiply():
    x, matrix = torch.randn(5, 7), torch.randn(3, 7)
    for product in (internals.onednn_linear, internals._linear):
        assert_close(product(x, matrix), x @ matrix.T)


def test_both_ways_find_bfloat16(monkeypatch):
    found = internals.cpu_has_bfloat16()
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    monkeypatch.setattr(internals, "_has_avx512_bf16", lambda: found)
    assert internals.cpu_has_bfloat16() is found


def test_a_fake_tensor_is_known():
    with FakeTensorMode():
        fake = torch.ones(2)
    assert [internals.is_fake(x) for x in (fake, torch.ones(2), torch.nn.Parameter(torch.ones(2)))] == [1, 0, 0]


def test_a_projection_exports_with_the_fallback(monkeypatch):
    monkeypatch.setattr("torchsfp.nn.layers.below_autograd", torch.inference_mode)
    layer = sfp.nn.Projection(sfp.Problem(torch.ones(1, 3), sets.Box(0), sets.Point(1.0)))
    model, u = torch.nn.Sequential(torch.nn.Linear(3, 3), layer, torch.nn.Linear(3, 3)), torch.randn(2, 3)
    assert_close(torch.export.export(model, (u,)).module()(u), model(u))
