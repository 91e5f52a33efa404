"""Solving under TF32, and the operations in an iteration."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from operations import Operations
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsfp as sfp
from torchsfp import objectives, operators, sets
from torchsfp.imaging import Restorer, psnr
from torchsfp.io import sample_photo

SETTINGS = """
import torch, torch.backends.cudnn.rnn, torchsfp as sfp
b = torch.backends
b.fp32_precision = "ieee"
inherited, b.fp32_precision = b.cudnn.conv.fp32_precision, "none"
def read(getters):
    found = []
    for get in getters:
        try:
            found.append(get())
        except RuntimeError:
            found.append("mixed")
    return found
older = [torch.get_float32_matmul_precision, lambda: b.cuda.matmul.allow_tf32, lambda: b.cudnn.allow_tf32]
newer = [lambda m=m: m.fp32_precision for m in (b, b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul, b.mkldnn.conv)]
def product(x):
    with b.cudnn.flags(enabled=True):
        pass
    assert read(older + newer) == ["highest", False, False] + ["ieee"] * 5
    raise KeyError
plain = sfp.Problem(torch.ones(1, 2), sfp.sets.Ball(0, 9), sfp.sets.Point(1))
sfp.solve(plain)
b.fp32_precision = "ieee"
assert b.cudnn.conv.fp32_precision == inherited, "a solve without the user's code has changed cuDNN's default"
b.fp32_precision = "none"
for choice in (
    "pass",
    "b.fp32_precision = 'tf32'",
    "b.fp32_precision = 'none'; assert b.cuda.matmul.fp32_precision == 'none'",
    "b.cuda.matmul.fp32_precision = 'tf32'; b.mkldnn.conv.fp32_precision = 'bf16'",
    "torch.set_float32_matmul_precision('medium')",
    "b.cuda.matmul.fp32_precision = 'ieee'",
    "b.cudnn.allow_tf32 = False",
    "b.cudnn.conv.fp32_precision = 'tf32'",
    "torch.set_float32_matmul_precision('highest'); b.cuda.matmul.allow_tf32 = b.cudnn.allow_tf32 = True",
):
    exec(choice)
    before, called = read(older + newer), False
    sfp.solve(plain)
    try:
        sfp.solve(sfp.Problem(sfp.operators.Function(product), Q=sfp.sets.Point(1)), x0=torch.zeros(2))
    except KeyError:
        called = True
    assert called and read(older + newer) == before, choice
"""


def test_the_users_setting_is_overridden_and_put_back_whichever_interface_made_it():
    """In a process of its own, since not every setting can be undone."""
    subprocess.run([sys.executable, "-c", SETTINGS], check=True)


class RoundedProducts(TorchDispatchMode):
    """Rounds the factors of float32 products to TF32's ten bits whenever CUDA would."""

    PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "linalg_solve_triangular", "convolution")

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, backends = function.overloadpacket.__name__, torch.backends
        setting = backends.cudnn.conv if name == "convolution" else backends.cuda.matmul
        if name in self.PRODUCTS and setting.fp32_precision == "tf32":
            args = [self.rounded(t) if isinstance(t, torch.Tensor) and t.dtype == torch.float32 else t for t in args]
        return function(*args, **(kwargs or {}))

    @staticmethod
    def rounded(t):
        return ((t.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(t.dtype)


@contextmanager
def simulated_tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts():
            yield
    finally:
        torch.set_float32_matmul_precision(before)


def test_solving_ignores_tf32_and_an_unrolled_method_follows_it():
    A, x = torch.randn(30, 60), torch.randn(4, 60) * (torch.rand(4, 60).argsort(1) < 3)
    fits, u = sets.Point(x @ A.T), torch.randn(4, 60, requires_grad=True)
    problem, method = sfp.Problem(A, sets.L1Ball(1.5 * x.abs().sum(1)), fits), sfp.preset("byrne", iterations=3)

    def results():
        nearest = sfp.project(u, problem).x
        least = sfp.minimize(objectives.L1(), sfp.Problem(operators.Matrix(A), Q=fits)).x
        return sfp.solve(problem).x, least, nearest, torch.autograd.grad(nearest.sum(), u)[0], method(problem)

    exact = results()
    with simulated_tf32():
        rounded = results()
    assert [torch.equal(*pair) for pair in zip(exact, rounded, strict=True)] == [True] * 4 + [False]


def test_a_solve_keeps_full_precision_when_another_threads_ends():
    entered, seen = [threading.Event(), threading.Event()], []

    def solve(own):
        def product(x):
            entered[own].set()
            assert entered[1].wait(60)
            if own:
                first.result(60)
                seen.append(torch.get_float32_matmul_precision())
            return x

        sfp.solve(sfp.Problem(operators.Function(product, lambda y: y), Q=sets.Point(1)), x0=torch.zeros(2))

    with simulated_tf32(), ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, 0)
        assert entered[0].wait(60)
        pool.submit(solve, 1).result(60)
        assert (set(seen), torch.get_float32_matmul_precision()) == ({"highest"}, "high")


MATRICES = {"Gaussian": lambda: torch.randn(544, 1089), "zeros and ones": lambda: (torch.rand(272, 1089) < 0.5).float()}


class Sensing(torch.nn.Module):
    def __init__(self, restorer):
        super().__init__()
        self.restorer = restorer

    def forward(self, y, phi):
        return self.restorer(y, operators.Blockwise(phi), 0.0)


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("exported", [False, pytest.param(True, marks=pytest.mark.slow)])
@torch.no_grad()
def test_block_sensing_loses_nothing_to_tf32(matrix, exported):
    x, phi = sample_photo().tensor()[:, 1:2, 170:236, 200:266], MATRICES[matrix]()
    model, y = Sensing(Restorer.pretrained("sensing")), operators.Blockwise(phi)(x)
    exact = psnr(model(y, phi), x)
    model = torch.export.export(model, (y, phi)).module() if exported else model
    with simulated_tf32():
        rounded = model(y, phi)
    assert exact > 25
    assert 0 < abs(psnr(rounded, x) - exact) < 0.1


def test_whitening_loses_nothing_to_tf32():
    A = (torch.rand(40, 80) < 0.5).float()
    x = torch.rand(3, 80)
    problem = sfp.Problem(A, Q=sets.Point(x @ A.T))
    with simulated_tf32():
        whitened = problem.whitened()
    rows = whitened.operators[0].tensor
    assert_close(rows @ rows.T, torch.eye(40), rtol=0, atol=1e-3)
    assert_close(x @ rows.T, whitened.Q[0].target, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "C", "most"),
    [
        ("byrne", sets.Box(0, 1), 5),
        ("tan-qin-wang-3", sets.Box(0, 1), 33),
        ("byrne", sets.L1Ball(1), 28),
        ("tan-qin-wang-3", sets.L1Ball(1), 56),
    ],
)
def test_the_operations_of_an_iteration(name, C, most):
    problem, counts = sfp.Problem(torch.empty(10, 20), C, sets.Point(torch.empty(4, 10))).to("meta"), []
    for iterations in (2, 12):
        with Operations() as seen:
            sfp.preset(name, iterations=iterations)(problem)
        counts.append(seen.count)
    assert counts[1] - counts[0] <= 10 * most
