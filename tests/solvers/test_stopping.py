"""The tolerance at its very edge: a point just inside passes, and one just outside does not."""

import math

import pytest
import torch

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.linalg import length
from torchsfp.solvers.first_order.stalls import StallDetector
from torchsfp.solvers.run.tolerance import Tolerance, Violation

RTOL = 1e-4


def row(*values):
    return torch.tensor([values], dtype=torch.float64)


def pixels(error):
    x = torch.full((1, 1, 2, 2), 3.0, dtype=torch.float64)
    x[..., 0, 0] = -error
    return x


# A problem and a point for each error, the options, and the largest error that the manual allows.
EDGES = {
    "a bound and its terms": (lambda e: (sfp.Problem(row(2, 0), Q=sets.Point(row(6))), row(3 + e / 2, 50)), {}, 12),
    "a given atol": (
        lambda e: (sfp.Problem(row(2, 0), Q=sets.Point(row(6))), row(3 + e / 2, 50)),
        {"atol": 5 * RTOL},
        11,
    ),
    "the distance to a ball": (
        lambda e: (sfp.Problem(torch.eye(2).double(), sets.Box(), sets.Ball(row(0, 0), 5)), row(5 + e, 0)),
        {},
        5.5,
    ),
    "terms that cancel": (
        lambda e: (sfp.Problem(row(1, -1), Q=sets.Point(row(2))), row(102 + e, 100)),
        {},
        4,
    ),
    "an entry bounded by 0": (
        lambda e: (sfp.Problem(row(0, 0, 0, 0), sets.Box(0), sets.Box()), row(-e, 6, 0, 0)),
        {},
        0.03,
    ),
    "a narrow box at 0": (
        lambda e: (sfp.Problem(row(0, 0), sets.Box(0, row(0.002, 9)), sets.Box()), row(-e, 6)),
        {},
        0.002,
    ),
    "a narrow box below 0": (
        lambda e: (sfp.Problem(row(0, 0), sets.Box(row(-0.002, 0), row(0, 9)), sets.Box()), row(e, 6)),
        {},
        0.002,
    ),
    "a bound that is 0 but for rounding": (
        lambda e: (sfp.Problem(torch.eye(2).double(), Q=sets.Point(row(1e4, 1e-14))), row(1e4, e)),
        {},
        100 / 2**0.5,
    ),
    "an unknown operator's terms that cancel": (
        lambda e: (
            sfp.Problem(operators.Function(torch.diff), Q=sets.Point(row(0.01, 1e4))),
            row(-e + 7, 7.01, 1e4 + 7.01),
        ),
        {"atol": 5 * RTOL},
        19.01,
    ),
    "a pixel": (lambda e: (sfp.Problem(operators.Identity(), Q=sets.Box(0)), pixels(e)), {}, 0.15 * 3**0.5),
    "an entry beside a large one": (
        lambda e: (sfp.Problem(torch.eye(2).double(), Q=sets.Point(row(1e4, 3))), row(1e4, 3 + e)),
        {},
        6,
    ),
    "an unknown operator's terms": (
        lambda e: (sfp.Problem(operators.Function(lambda x: 2 * x), Q=sets.Point(row(1e4, 6))), row(5e3, 3 + e / 2)),
        {"atol": 5 * RTOL},
        11,
    ),
    "the second of two operators": (
        lambda e: (
            sfp.Problem([row(1e3, 1e3), torch.diag(row(1, 2)[0])], sets.Box(), [sets.Box(), sets.Point(row(1e4, 6))]),
            row(1e4, 3 + e / 2),
        ),
        {},
        12,
    ),
    "a half-space beside a large entry": (
        lambda e: (sfp.Problem(row(0, 0), sets.HalfSpace(row(0, 7), 21.0), sets.Box()), row(1e4, 3 + e)),
        {},
        6,
    ),
    "a fixed point": (
        lambda e: (sfp.Problem(row(0, 0), Q=sets.Box(), fixed_point=lambda x: x.clamp(max=3)), row(-1e4, 3 + e)),
        {},
        6,
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_the_edge_of_the_tolerance(name):
    build, options, allowed = EDGES[name]
    problem, x = build(0)[0], torch.cat([build(share * allowed * RTOL)[1] for share in (0, 0.98, 1.02)])
    assert sfp.solve(problem, x0=x, rtol=RTOL, max_iterations=0, **options).solved.tolist() == [True, True, False]
    assert sfp.solve(problem, x0=x[1:2], rtol=RTOL, max_iterations=0, **options).solved


def test_the_distance_allowed_follows_each_sets_own_scale():
    C, Q = sets.Ball(row(0, 0), 2), sets.Point(row(3, 4))
    problem, start = sfp.Problem(2 * torch.eye(2).double(), C, Q, fixed_point=torch.relu).bind(row(0, 50))
    tolerance = Tolerance.of(problem, start, RTOL, None)
    for x, size in ((row(6, 8), 10), (row(0, 0), 0)):
        floor = max(size, 2e-3)  # A thousandth of the start, once that is in C.
        sizes = torch.cat([length(v) for v in (*problem.points(x), x)])
        allowed = tolerance.scales.atol + tolerance.scales.slope * tolerance.reach(x)
        expected = [0.1 * floor + size, 5 + 2 * size, 0.1 * floor + size]
        assert (allowed[0] / RTOL + sizes).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-5), (torch.float64, 1e-8)])
def test_the_default_rtol(dtype, rtol):
    problem, x = sfp.Problem(row(1, 1).to(dtype), Q=sets.Point(1.0)).bind(None)
    assert Tolerance.of(problem, x, None, None).rtol == rtol


def test_every_set_counts_and_the_residual_is_the_largest_distance():
    problem = sfp.Problem(row(1, 0), [sets.Box(upper=1), sets.Box(lower=-1)], sets.Box(upper=0.5))
    found = sfp.solve(problem, x0=row(0.9, -3), max_iterations=0)
    assert (bool(found.solved), float(found.residual)) == (False, 2.0)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_lengths_beyond_the_range_of_their_squares(size):
    x = torch.tensor([[3.0, 4.0], [3 * size, 4 * size]])
    assert length(x).tolist() == pytest.approx([5, 5 * size], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("residuals", "excesses", "moves", "expected"),
    [
        ((1, 0.995), (9, 9), (5e-4, 5e-5), (True, True)),
        ((1, 2), (9, 9), (5e-4, 5e-5), (True, True)),
        ((1, 0.98), (9, 9), (5e-4, 5e-5), (False, False)),
        ((1, 1), (9, 8), (5e-4, 5e-5), (False, False)),
        ((1, 1), (math.inf, math.inf), (2e-3, 5e-5), (True, False)),
        ((1, 1), (9, 9), (5e-4, 2e-4), (True, False)),
        ((1, 1), (9, 9), (2e-5, 5e-5), (True, False)),
    ],
)
def test_a_run_rests_when_nothing_falls_and_its_moves_are_small_and_shrinking(residuals, excesses, moves, expected):
    x = row(10, 0)
    stalls = StallDetector.of(x)
    for residual, excess, move in zip(residuals, excesses, moves, strict=True):
        stalls.record(Violation(row(residual)[0], row(excess)[0]))
        found = stalls.close_window(x := x + row(0, move), 1e-5)
    assert tuple(map(bool, found)) == expected
