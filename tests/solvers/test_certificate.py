"""What counts as a proof of infeasibility, on multipliers whose gap and leak are known."""

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import sets
from torchsfp.solvers.run.certificates import judge
from torchsfp.solvers.run.tolerance import Tolerance
from torchsfp.solvers.run.uncertainty import Uncertainty

PROVED, LIKELY, PROMISING, NOTHING = [(True,) * (3 - k) for k in range(4)]


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def verdict(problem, x, propose, doubtful=True):
    bound, x = problem.bind(x)
    return judge(
        Tolerance.of(bound, x), Uncertainty.of(bound, x.dtype), x, propose, torch.tensor(doubtful).expand(len(x))
    )


def grade(found, sample=0):
    flags = [bool(flag[sample]) for flag in (found.proved, found.likely, found.promising)]
    assert flags == sorted(flags)
    return tuple(filter(None, flags))


def apart(gap, scale=1.0):
    """x = 1 and x = 1 + gap, with x free."""
    return sfp.Problem(scale * rows([1.0], [1.0]), Q=sets.Point(scale * rows([1.0, 1.0 + gap])))


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize(
    ("gap", "leak", "size", "expected"),
    [
        (1.0, 0.0, 1.0, PROVED),
        (1.0, 0.0, 0.0, PROVED),
        (1.0, 1e-12, 100.0, PROVED),
        (1.0, 1e-12, 1e7, PROMISING),  # It says nothing of solutions a million times as long.
        (1.0, 1e-8, 0.01, LIKELY),  # More than rounding.
        (1.0, 1e-7, 1.0, PROMISING),
        (1.0, 1e-7, 0.0, PROMISING),
        (1.0, 0.1, 100.0, NOTHING),
        (1e-12, 0.0, 1.0, PROVED),
        (1e-14, 0.0, 1.0, NOTHING),  # The gap is rounding.
        (1e-12, 0.0, 1e3, NOTHING),
        (-1.0, 0.0, 1.0, NOTHING),
    ],
)
def test_the_grades_of_a_proof(gap, leak, size, expected, scale):
    found = verdict(apart(gap, scale), rows([size]), lambda effort: [7 * rows([1 + leak, -1.0])])
    assert grade(found) == expected
    assert float(found.multipliers[0].norm()) == pytest.approx(1)


def test_a_tiny_column_is_no_rounding_error():
    """x₂ = 1e13 solves it."""
    problem = sfp.Problem(rows([1.0, 0.0], [1.0, 1e-13]), Q=sets.Point(rows([1.0, 2.0])))
    assert grade(verdict(problem, rows([1.5, 0.0]), lambda effort: [rows([1.0, -1.0])])) == LIKELY


def test_each_sample_is_judged_by_itself():
    y = rows([1.0, -1.0], [1 + 1e-8, -1.0], [1 + 1e-12, -1.0], [-1.0, 1.0])
    found = verdict(apart(1.0), rows([0.01]).expand(4, 1), lambda effort: [y])
    assert [grade(found, k) for k in range(4)] == [PROVED, LIKELY, PROVED, NOTHING]


def test_the_residuals_of_the_best_fit_are_a_proof():
    problem = sfp.Problem([rows([1.0])] * 2, Q=[sets.Point(rows([0.0])), sets.Point(rows([4.0]))], weights=[0.75, 0.25])
    assert grade(verdict(problem, rows([1.0]), lambda effort: None)) == PROVED


def test_a_second_set_c_has_its_own_multiplier():
    problem = sfp.Problem(rows([1e15]), [sets.Box(0, 1), sets.Box(2, 3)], sets.Box())
    assert grade(verdict(problem, rows([1.0]), lambda effort: [rows([0.0]), rows([-1.0])])) == PROVED


def test_only_doubtful_and_promising_samples_take_a_refined_proof():
    rough = rows([1.001, -1.0], [1.001, -1.0], [1.001, -1.0], [1.0, -1.0], [-1.0, 1.0])
    fine = rows([1.0, -1.0], [1.0, -1.0], [1.0001, -1.0], [1 + 1e-12, -1.0], [1.0, -1.0])
    doubtful = [True, False, True, True, True]
    found = verdict(apart(1.0), rows([1.0]).expand(5, 1), lambda effort: [fine if effort else rough], doubtful)
    assert [grade(found, k) for k in range(5)] == [PROVED, PROMISING, PROMISING, PROVED, NOTHING]
    expected = torch.nn.functional.normalize(torch.cat([fine[:1], rough[1:]]))
    assert_close(found.multipliers[0], expected, rtol=0, atol=1e-14)


def test_a_row_with_no_multiplier_excuses_no_leak():
    problem = sfp.Problem(rows([1.0], [1.0], [1.0]), Q=sets.Point(rows([1.0, 2.0, 1.0])))
    assert grade(verdict(problem, rows([0.01]), lambda effort: [rows([1 + 1e-8, -1.0, 0.0])])) == LIKELY
