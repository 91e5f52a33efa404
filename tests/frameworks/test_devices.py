"""CUDA without a GPU: fake tensors refuse host reads and stray CPU tensors, and `meta` runs backward passes."""

import pytest
import torch
from catalogue import (
    DENSE_OPERATORS,
    DIRECT_METHODS,
    IMAGE,
    OPERATORS,
    SETS,
    feasible_data,
    l1_problem,
    make_method,
    problem_with_operator,
    problem_with_set,
)
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Poisson, Restorer, deblur

DERIVED = ("LevelSet", "EquivalentUniformDose", "Function, derived")  # Autograd does not run on fake CUDA tensors.
SYNCHRONISING = (
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_unique2",
    "_linalg_svd",
    "_linalg_eigh",
    "_linalg_check_errors",
    "cholesky_inverse",
    "cholesky_solve",
)


class HostReads(TorchDispatchMode):
    """Counts the operations that make the host wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in SYNCHRONISING
        return function(*args, **(kwargs or {}))


def on_fake_cuda(build, run):
    """Tensors are made on the device, but `run` has no default device to hide a stray one."""
    with FakeTensorMode():
        with torch.device("cuda"):
            inputs = build()
        with torch.no_grad(), HostReads() as reads:
            result = run(*inputs)
    assert reads.count == 0
    return result


@pytest.mark.parametrize("name", [name for name in DIRECT_METHODS if name != "Superiorized"])
@pytest.mark.slow
@pytest.mark.usefixtures("short_loops")
def test_methods_run_on_cuda_with_every_set_and_dense_operator(name):
    """The objective of `Superiorized` needs autograd, so that method is checked on `meta`."""

    def build():
        exact = name == "DouglasRachford"
        level = sets.LevelSet(lambda x: x.square().flatten(1).sum(1) - 1, lambda x: 2 * x)
        left_out = (*DERIVED, "NuclearBall", "Rank", "PositiveSemidefinite", *["FixedPoints"] * exact)
        listed = [SETS[key](IMAGE) for key in SETS if key not in left_out] + ([] if exact else [level])
        options = {"sets": "simultaneous", "learnable": True}
        problems = [problem_with_operator(key) for key in DENSE_OPERATORS if key not in DERIVED]
        return make_method(name, iterations=3, **options), listed, problems, torch.randn(IMAGE)

    def run(method, listed, problems, x0):
        # Only a constant step needs the norm, whose power iteration is slow on fake tensors.
        chosen = problems if name in ("byrne", "tan-qin-wang-3", "DouglasRachford") else problems[:1]
        return [method(*pair) for pair in [(sfp.Problem(operators.Identity(), listed, listed), x0), *chosen]]

    assert all(x.device.type == "cuda" for x in on_fake_cuda(build, run))


def test_a_method_with_nothing_to_learn_needs_no_move():
    method = sfp.preset("zhang-ma-2", iterations=2)
    assert on_fake_cuda(feasible_data, lambda *data: method(l1_problem(*data).whitened())).is_cuda


RESTORERS = {
    "classical": lambda: Restorer(iterations=2),
    "learned": lambda: Restorer.untrained(iterations=2, widths=(4, 4), real_noise=True),
    "denoiser": lambda: Restorer(denoiser=lambda x, sigma: x / 2, iterations=2),
}


@pytest.mark.parametrize("restorer", RESTORERS.values(), ids=RESTORERS)
@pytest.mark.usefixtures("short_loops")
def test_complex_images_are_restored_on_cuda(restorer):
    def build():
        y, fourier = torch.randn(2, 3, 12, 10, dtype=torch.complex64), operators.Fourier(torch.rand(12, 10) < 0.7)
        return restorer(), y, [fourier, fourier @ operators.Coils(y)]

    assert all(x.is_cuda for x in on_fake_cuda(build, lambda model, y, listed: [model(y, A) for A in listed]))


@pytest.mark.slow
@pytest.mark.parametrize("restorer", RESTORERS.values(), ids=RESTORERS)
@pytest.mark.usefixtures("short_loops")
def test_restorers_run_on_cuda(restorer):
    def build():
        kernel, y = torch.rand(3, 3), torch.rand(2, 3, 12, 10)
        blurs = [operators.Blur(kernel), operators.Blur(kernel, "valid")]
        return restorer(), y, kernel, [*blurs, operators.Mask(y > 0.5)]

    def run(model, y, kernel, listed):
        large = y.repeat(1, 1, 4, 4)
        real = [model(large, listed[0], noise, clip=False) for noise in (None, large / 10, Poisson(0.1))]
        return [*real, deblur(y, kernel, restorer=model), *(model(y, A) for A in (*listed, operators.Downsample(2)))]

    assert all(x.is_cuda for x in on_fake_cuda(build, run))


def backward_on_meta(method, problem, x0):
    x0 = x0.to("meta").requires_grad_()
    method.to("meta")(problem.to("meta"), x0).sum().backward()
    return [x0.grad, *(p.grad for p in method.parameters())]


@pytest.mark.parametrize("name", DIRECT_METHODS)
@pytest.mark.usefixtures("short_loops")
def test_methods_go_backward_on_meta(name):
    method = make_method(name, iterations=3, learnable=True)
    assert all(g.is_meta for g in backward_on_meta(method, *problem_with_operator("Blur")))


@pytest.mark.parametrize(
    ("build", "name"), [(problem_with_set, s) for s in SETS] + [(problem_with_operator, A) for A in OPERATORS]
)
@pytest.mark.usefixtures("short_loops")
def test_sets_and_operators_go_backward_on_meta(build, name):
    assert all(g.is_meta for g in backward_on_meta(sfp.preset("lopez", iterations=2, learnable="step"), *build(name)))


@pytest.mark.parametrize("method", [None, "byrne", "tan-qin-wang-3"])
def test_solve_reads_on_the_host_less_than_once_an_iteration(method):
    """The CPU reads flags that other devices do not, so this is an upper bound."""
    A = torch.randn(20, 20, dtype=torch.float64).cumsum(0).cumsum(1)
    C = sets.Box(0, 1) if method else [sets.Box(0, 1), sets.Ball(0, 9)]  # On a polyhedron the default would finish.
    problem, counts = sfp.Problem(A, C, sets.Point(A @ torch.rand(20).round().double())), []
    for iterations in (100, 400):
        with HostReads() as reads:
            assert sfp.solve(problem, method, rtol=0, max_iterations=iterations).iterations == iterations
        counts.append(reads.count)
    assert (counts[1] - counts[0]) / 300 < 1
