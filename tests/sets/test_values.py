"""Closed forms, and bad input."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch.testing import assert_close

from torchsfp import sets
from torchsfp.sets.threshold import _by_newton, _by_sorting


@pytest.mark.parametrize(
    ("S", "x", "expected"),
    [
        (sets.L1Ball(1), [[0.2, -0.3]], [[0.2, -0.3]]),
        (sets.L1Ball(1), [[0.9, -0.6, 0.1]], [[0.65, -0.35, 0]]),
        (sets.L1Ball(1), [[3 + 4j, 0]], [[0.6 + 0.8j, 0]]),
        (sets.L1Ball(0), [[3.0, -1]], [[0.0, 0]]),
        (sets.L1Ball(math.inf), [[3.0, -1]], [[3.0, -1]]),
        (sets.L1Ball(1, center=[5, -5, 0]), [[5.9, -5.6, 0.1], [5, -5, 0.5]], [[5.65, -5.35, 0], [5, -5, 0.5]]),
        (sets.PositiveSemidefinite(), [[[1.0, 5], [1, 1]], [[-1, 0], [0, -2]]], [[[2.0, 2], [2, 2]], [[0, 0], [0, 0]]]),
        (sets.PositiveSemidefinite(), [[0, 2j, -2j, 0]], [[1, 1j, -1j, 1]]),
        (sets.Product([sets.Point(7), sets.NuclearBall(2)], [1, (2, 2)]), [[0.0, 0, 3, 2, 0]], [[7.0, 0, 1.5, 0.5, 0]]),
        (sets.Simplex(), [[0.8, 0.6, 0.1]], [[0.6, 0.4, 0]]),
        (sets.Simplex(3), [[0.0, 0, 0]], [[1.0, 1, 1]]),
        (sets.Ball(0, 1), [[0.3, 0.4], [300, 400]], [[0.3, 0.4], [0.6, 0.8]]),
        (sets.Box([0, -math.inf], [math.inf, 1]), [[-1.0, 5], [7, -7]], [[0.0, 1], [7, -7]]),
        (sets.GroupBall(4), [[[3.0, 0], [4, 0.5]]], [[[2.4, 0], [3.2, 0]]]),
        (sets.HalfSpace([1, 1], 1), [[2.0, 1], [0, 0]], [[1.0, 0], [0, 0]]),
        (sets.Hyperplane([1, 1], 1), [[0.0, 0]], [[0.5, 0.5]]),
        (sets.Slab([0, 2], -2, 2), [[5.0, 5], [5, -5]], [[5.0, 1], [5, -1]]),
        (sets.AffineSubspace([[1.0, 1], [2, 2]], [1.0, 2]), [[0.0, 0]], [[0.5, 0.5]]),
        (sets.SecondOrderCone(), [[3.0, 4, 0], [3, 4, -9], [3, 4, 6]], [[1.5, 2, 2.5], [0, 0, 0], [3, 4, 6]]),
        (sets.NuclearBall(2), [[[0.0, 3], [2, 0]]], [[[0.0, 1.5], [0.5, 0]]]),
        (sets.DoseVolume(1, 0.25), [[5.0, 3, 0.5, 2]], [[5.0, 1, 0.5, 1]]),
        (sets.LevelSet(lambda x: x.square().sum(1) - 1), [[2.0, 0], [0, 0]], [[1.25, 0], [0, 0]]),
        (sets.LevelSet(lambda x: x.abs().sum(1) - 1), [[3.0, 0]], [[1.0, 0]]),
        (sets.LevelSet(lambda x: x.abs().sum(1) + 1), [[0.0, 0]], [[0.0, 0]]),
    ],
)
def test_projection(S, x, expected):
    assert_close(S.project(torch.tensor(x)), torch.tensor(expected))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(st.integers(-20, 20), min_size=1, max_size=30), st.floats(0.01, 100), st.floats(-30, 30))
def test_thresholds_with_ties_match_a_root_finder(values, mass, guess):
    row = torch.tensor([values], dtype=torch.float64)
    root = brentq(lambda t: np.maximum(np.array(values) - t, 0).sum() - mass, -200, 20, xtol=1e-13)
    for level in (
        _by_sorting(row, mass),
        _by_newton(row, mass, None),
        _by_newton(row, mass, row.new_full((1, 1), guess)),
    ):
        assert float(level) == pytest.approx(root, abs=1e-10)


def test_a_level_sets_distance_is_the_lower_bound():
    disc = sets.LevelSet(lambda x, r: x.square().sum(1) - r**2, lambda x, r: 2 * x, args=(1.0,))
    assert not disc.exact
    assert_close(disc.distance(torch.tensor([[2.0, 0], [0.5, 0]])), torch.tensor([0.75, 0]))


def test_equivalent_uniform_dose_is_the_power_mean():
    dose = torch.tensor([[1.0, 7.0]])
    assert sets.EquivalentUniformDose(5.001, 2).contains(dose)
    assert not sets.EquivalentUniformDose(4.999, 2).contains(dose)


def test_gradients_at_special_points():
    ball, x = sets.Ball(0, 1), torch.zeros(1, 2)
    assert_close(torch.autograd.functional.jacobian(ball.project, x).squeeze(), torch.eye(2))
    assert not torch.autograd.functional.jacobian(ball.distance, x + 0.1).any()
    tied = (2 * torch.eye(3, dtype=torch.float64))[None].requires_grad_()
    assert torch.autograd.gradcheck(sets.NuclearBall(3).project, tied)


@pytest.mark.host
def test_a_numpy_radius_keeps_float32():
    x = torch.randn(2, 5, requires_grad=True)
    p = sets.Ball(np.zeros(5), np.float64(0.5)).project(x)
    assert p.dtype == torch.autograd.grad(p.sum(), x)[0].dtype == torch.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box(1, 0), "empty"),
        (lambda: sets.Box(torch.zeros(2), torch.tensor([1.0, -1])), "empty"),
        (lambda: sets.Box(torch.zeros(2), torch.ones(3)), r"\(2,\).*\(3,\)"),
        (lambda: sets.Box(math.inf), "empty"),
        (lambda: sets.Box(0, torch.tensor([1.0, 1, -1])), "empty at entry 2"),
        (lambda: sets.Box(torch.tensor([[0.0, 0], [0, 0], [0, 2]]), 1), r"index \(2, 1\).*sample 2"),
        (lambda: sets.Slab([1.0, 1], torch.tensor([0.0, 2, 3]), 1), "empty in sample 1"),
        (lambda: sets.HalfSpace([0.0, 0], torch.tensor([1.0, -1])), "empty in sample 1"),
        (lambda: sets.Ball(0, torch.tensor([1.0, math.nan, -1, -5])), "is -1 in sample 2"),
        (lambda: sets.Simplex(torch.tensor([1.0, math.inf])), "inf in sample 1"),
        (lambda: sets.AffineSubspace(torch.ones(2, 2), torch.tensor([[1.0, 1], [0, 1]])), "empty in sample 1"),
        (lambda: sets.Ball(0, -1), "radius must not be negative, but is -1"),
        (lambda: sets.L1Ball(torch.tensor([1.0, -2])), "radius must not be negative, but is -2"),
        (lambda: sets.L1Ball(torch.ones(2, 2)), r"radius.*\(B,\)"),
        (lambda: sets.Simplex(-1), "total"),
        (lambda: sets.Slab([1.0], 2, 1), "empty"),
        (lambda: sets.HalfSpace([0.0, 0], -1), "empty"),
        (lambda: sets.AffineSubspace([[1.0, 1], [1, 1]], [0.0, 1]), "empty"),
        (lambda: sets.PositiveSemidefinite().project(torch.zeros(3, 3)), r"square.*\(3, 3\)"),
        (lambda: sets.PositiveSemidefinite().project(torch.zeros(1, 2, 3)), r"square.*\(1, 2, 3\)"),
        (lambda: sets.Product([sets.Box(0)], [1, 2]), "a size for each"),
        (lambda: sets.Product([sets.Box(0)], [0]), "positive integer"),
        (lambda: sets.Product([sets.Box(0)] * 2, [1, 2]).project(torch.zeros(1, 4)), r"add up to 3.*\(1, 4\)"),
        (lambda: sets.Product([sets.Box(torch.zeros(3))] * 2, [1, 2]).project(torch.zeros(1, 3)), r"lower has shape"),
        (lambda: sets.DoseVolume(1, 2), "fraction"),
        (lambda: sets.EquivalentUniformDose(1, 0.5), "exponent"),
        (lambda: sets.Box(0, 1).project(torch.zeros(3)), r"x\[None\]"),
        (lambda: sets.Point(torch.zeros(2, device="meta")).project(torch.zeros(1, 2)), "meta.*cpu"),
        (lambda: sets.Custom(lambda x: x[0]).project(torch.zeros(2, 3)), r"\(2, 3\).*\(3,\)"),
        (lambda: sets.LevelSet(lambda x: x.sum()).project(torch.zeros(2, 3)), "one value a sample"),
    ],
)
@pytest.mark.host
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
def test_a_ball_projects_long_samples_alike_with_and_without_a_graph(unit, dtype):
    center, offset = unit * torch.randn(2, 4, 1200, dtype=dtype)
    offset[3] = 0
    ball, x = sets.Ball(center, unit * torch.tensor([3.0, 90.0, torch.inf, 1.0])), center + offset
    found = ball.project(x)
    assert torch.equal(found[1:], x[1:])
    assert_close(found, ball.project(x.requires_grad_()).detach(), rtol=0, atol=1e-6 * unit)


@pytest.mark.parametrize("S", [sets.L1Ball, sets.Simplex])
def test_a_point_just_outside_is_projected_to_within_its_own_rounding(S):
    x = torch.randn(32, 512).abs() * (1e-6 + (torch.rand(32, 512) < 0.03))
    mass = x.sum(1) - 1e-4
    assert_close(S(mass).project(x), S(mass.double()).project(x.double()).float(), rtol=1e-6, atol=1e-8)
