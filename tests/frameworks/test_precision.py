"""Solving under TF32, and the operations in an iteration."""

import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsfp as sfp
from torchsfp import objectives, operators, sets

SETTINGS = """
import torch, torchsfp as sfp
b = torch.backends
def read(getters):
    found = []
    for get in getters:
        try:
            found.append(get())
        except RuntimeError:
            found.append("mixed")
    return found
older = [torch.get_float32_matmul_precision, lambda: b.cuda.matmul.allow_tf32]
newer = [lambda m=m: m.fp32_precision for m in (b, b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul, b.mkldnn.conv)]
def product(x):
    assert read(older + newer) == ["highest", False] + ["ieee"] * 5
    raise KeyError
for choice in (
    "pass",
    "b.fp32_precision = 'tf32'",
    "b.fp32_precision = 'none'; assert b.cuda.matmul.fp32_precision == 'none'",
    "b.cuda.matmul.fp32_precision = 'tf32'; b.mkldnn.conv.fp32_precision = 'bf16'",
    "torch.set_float32_matmul_precision('medium')",
    "b.cuda.matmul.fp32_precision = 'ieee'",
    "torch.set_float32_matmul_precision('highest'); b.cuda.matmul.allow_tf32 = b.cudnn.allow_tf32 = True",
):
    exec(choice)
    before = read([*older, lambda: b.cudnn.allow_tf32, *newer])
    try:
        sfp.solve(sfp.Problem(sfp.operators.Function(product), Q=sfp.sets.Point(1)), x0=torch.zeros(2))
    except KeyError:
        assert read([*older, lambda: b.cudnn.allow_tf32, *newer]) == before, choice
"""


def test_the_users_setting_is_overridden_and_put_back_whichever_interface_made_it():
    """In a process of its own, since not every setting can be undone."""
    subprocess.run([sys.executable, "-c", SETTINGS], check=True)


class RoundedProducts(TorchDispatchMode):
    """Rounds the factors of float32 products to TF32's ten bits whenever CUDA would."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm") and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [
                (t.contiguous().view(torch.int32) & -(2**13)).view(t.dtype) if t.dtype == torch.float32 else t
                for t in args
            ]
        return function(*args, **(kwargs or {}))


def test_solving_ignores_tf32_and_an_unrolled_method_follows_it():
    A, x = torch.randn(30, 60), torch.randn(4, 60) * (torch.rand(4, 60).argsort(1) < 3)
    fits, u = sets.Point(x @ A.T), torch.randn(4, 60, requires_grad=True)
    problem, method = sfp.Problem(A, sets.L1Ball(1.5 * x.abs().sum(1)), fits), sfp.preset("byrne", iterations=3)

    def results():
        nearest = sfp.project(u, problem).x
        least = sfp.minimize(objectives.L1(), sfp.Problem(operators.Matrix(A), Q=fits)).x
        return sfp.solve(problem).x, least, nearest, torch.autograd.grad(nearest.sum(), u)[0], method(problem)

    exact, before = results(), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts():
            rounded = results()
    finally:
        torch.set_float32_matmul_precision(before)
    assert [torch.equal(*pair) for pair in zip(exact, rounded, strict=True)] == [True] * 4 + [False]


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("name", "C", "most"),
    [
        ("byrne", sets.Box(0, 1), 5),
        ("tan-qin-wang-3", sets.Box(0, 1), 33),
        ("byrne", sets.L1Ball(1), 25),
        ("tan-qin-wang-3", sets.L1Ball(1), 53),
    ],
)
def test_the_operations_of_an_iteration(name, C, most):
    problem, counts = sfp.Problem(torch.empty(10, 20), C, sets.Point(torch.empty(4, 10))).to("meta"), []
    for iterations in (2, 12):
        with Operations() as seen:
            sfp.preset(name, iterations=iterations)(problem)
        counts.append(seen.count)
    assert counts[1] - counts[0] <= 10 * most
