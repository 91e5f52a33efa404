"""Each step and inertia rule against its formula, at values that no preset uses."""

from itertools import islice

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import methods, sets

A = torch.tensor([[2.0, 0.5], [-1.0, 0.7], [0.3, 0.1]], dtype=torch.float64)
b, START = A @ torch.tensor([3.0, -2.0], dtype=torch.float64), torch.tensor([0.5, 4.0], dtype=torch.float64)
NORM = float(torch.linalg.matrix_norm(A, 2))
COUNT = 25


def value(x):
    return float((A @ x - b).square().sum() / 2)


def gradient(x):
    return A.T @ (A @ x - b)


def ratio(x):
    return value(x) / float(gradient(x).square().sum())


def curvature(x, step):
    return float((gradient(x) - gradient(x - step * gradient(x))).norm() / (step * gradient(x)).norm())


def iterates(method):
    problem = sfp.Problem(sfp.operators.Matrix(A, norm=NORM), Q=sets.Point(b))
    return torch.stack(list(islice(method.iterates(problem, START), COUNT)))


def armijo(x, step):
    while step * curvature(x, step) > 0.3:
        step *= 0.7
    return step


# A rule, and its step from x, the point and step before, and n.
STEPS = {
    "constant": (methods.ConstantStep(scale=0.7), lambda x, *_: 0.7 / NORM**2),
    "diminishing": (methods.Diminishing(lambda n: 0.4 / n), lambda x, v, s, n: 0.4 / n / gradient(x).norm()),
    "polyak": (methods.Polyak(1.5, 0.3), lambda x, *_: 1.5 * value(x) / (gradient(x).square().sum() + 0.3)),
    "armijo": (methods.Armijo(shrink=0.7, mu=0.3), lambda x, *_: armijo(x, 2 * ratio(x))),
    "armijo from gamma": (methods.Armijo(3.0, 0.7, 0.3), lambda x, *_: armijo(x, 3.0)),
    "adaptive": (
        methods.Adaptive(growth=1.2, increment=0.01, mu=0.4),
        lambda x, v, s, n: 0.8 * ratio(x) if n == 1 else min(0.4 / curvature(v, s), 1.2 * s + 0.01),
    ),
    "adaptive polyak": (
        methods.AdaptivePolyak(growth=1.1, increment=0.005, delta=0.6, multiple=1.5),
        lambda x, v, s, n: 0.9 * ratio(x) if n == 1 else min(0.9 * ratio(v), 1.1 * s + 0.005),
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_steps(name):
    rule, formula = STEPS[name]
    x, before, step, expected = START, None, None, []
    for n in range(1, COUNT + 1):
        step = float(formula(x, before, step, n))
        before, x = x, x - step * gradient(x)
        expected.append(x)
    assert_close(iterates(methods.CQ(step=rule)), torch.stack(expected))


# A rule, and its θ from n, the length of the last move, and the iterations since a restart.
INERTIA = {
    "constant": (methods.ConstantInertia(0.25), lambda *_: 0.25),
    "alternated": (methods.Alternated(0.15), lambda n, *_: 0.15 * (n % 2)),
    "capped": (methods.Capped(0.4, 0.05, 2), lambda n, length, k: min(0.4, 0.05 / length**2)),
    "two caps": (methods.Capped(0.4, 0.2, (1, 2)), lambda n, length, k: min(0.4, 0.2 / length, 0.2 / length**2)),
    "restarted": (methods.Restarted(2.0), lambda n, length, k: k / (k + 2)),
}


@pytest.mark.parametrize("learned", [0.0, 0.05])
@pytest.mark.parametrize("name", INERTIA)
def test_inertia(name, learned):
    rule, formula = INERTIA[name]
    method = methods.CQ(step=0.15, inertia=rule, learnable="inertia").double()
    method.learned.inertia.data.fill_(learned)
    x, before, w, k, expected = START, START, START, -1, []
    for n in range(1, COUNT + 1):
        k = 0 if (w - x) @ (x - before) > 0 else k + 1
        w = x if n == 1 else x + (formula(n, float((x - before).norm()), k) + learned) * (x - before)
        before, x = x, w - 0.15 * gradient(w)
        expected.append(x)
    assert name != "restarted" or k < COUNT - 1
    assert_close(iterates(method), torch.stack(expected))


def test_constant_inertia_warns_past_a_third():
    with pytest.warns(methods.ConvergenceWarning, match="0.3333"):
        methods.ConstantInertia(0.34)


@pytest.mark.parametrize("name", ["yang", "kesornprom-1", "dang"])
def test_in_an_image_network_lengths_do_not_grow_with_the_image(name):
    net = sfp.imaging.Restorer(
        method=sfp.preset(name, iterations=4), denoiser=lambda x, _: x.clamp(0.2, 0.8), whiten=True
    )
    y, blur = torch.rand(1, 1, 8, 8, dtype=torch.float64), sfp.operators.Blur(torch.ones(3, 3).double() / 9)
    assert_close(net(y.tile(2, 2), blur, 0.05), net(y, blur, 0.05).tile(2, 2))
