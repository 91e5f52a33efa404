"""The papers' theorems, as properties of random feasible problems."""

from itertools import islice, pairwise

import pytest
import torch
from catalogue import METHODS, feasible_data, l1_problem, make_method
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import methods, sets

ALTERNATED = [name for name in sfp.presets() if isinstance(make_method(name).inertia, methods.Alternated)]


def ball_problem(relaxed=False):
    """Eight problems, and a solution of each."""
    A, x = torch.randn(4, 8, dtype=torch.float64) / 4, torch.randn(8, 8, dtype=torch.float64)
    radius = 1.2 * x.norm(dim=1)
    C = sets.LevelSet(lambda v: v.square().sum(1) - radius**2, lambda v: 2 * v) if relaxed else sets.Ball(0, radius)
    return sfp.Problem(A, C, sets.Ball(x @ A.T, 0.1)), x


@pytest.mark.parametrize("relaxed", [False, True], ids=["exact", "level set"])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_converges(name, relaxed):
    problem, x = ball_problem(relaxed and name != "DouglasRachford")
    x0, method = 3 * torch.randn_like(x), make_method(name)
    if name == "wu-li-xu-2":  # Its anchor pulls x off the solutions with a weight of 1/n, so that is its rate.
        history = sfp.solve(problem, method, x0=x0, rtol=1e-6, max_iterations=300, history=True).history
        assert (history[300] < 0.01 * history[0]).all()
        assert (300 * history[300] <= 1.1 * 100 * history[100]).all()
    else:
        assert sfp.solve(problem, method, x0=x0, rtol=1e-3).solved.all()


@pytest.mark.parametrize("relaxed", [False, True], ids=["exact", "level set"])
@pytest.mark.parametrize("name", ALTERNATED)
def test_even_iterates_are_fejer_monotone(name, relaxed):
    problem, solution = ball_problem(relaxed)
    # x₂ is the first iterate. The theorems hold once an adaptive step has settled, which takes a few.
    even = islice(make_method(name).iterates(problem, 3 * torch.randn_like(solution)), 4, 120, 2)
    distances = [(x - solution).norm(dim=1) for x in even]
    assert all((after <= before + 1e-12).all() for before, after in pairwise(distances))


@pytest.mark.parametrize("scale", [0.1, 1, 30])
@pytest.mark.parametrize(
    ("rule", "floor"),
    [
        (methods.Adaptive(initial=0.3, mu=0.1), lambda L: min(0.3, 0.1 / L)),
        (methods.AdaptivePolyak(initial=0.3, delta=0.3), lambda L: min(0.3, 0.15 / L)),
        (methods.Armijo(gamma=1.0, shrink=0.5, mu=0.5), lambda L: min(1, 0.25 / L)),
        (methods.Polyak(rho=2.0), lambda L: 1 / L),
    ],
)
def test_steps_keep_their_lower_bounds(rule, floor, scale):
    steps = []

    class Recording(methods.CQ):
        def search(self, *arguments):
            step, probes = super().search(*arguments)
            steps.append(step)
            return step, probes

    A, b, radius = feasible_data()
    Recording(step=rule, iterations=25)(l1_problem(scale * A, scale * b, radius))
    assert torch.stack(steps).min() >= floor(float(torch.linalg.matrix_norm(scale * A, 2)) ** 2) * (1 - 1e-9)


def test_halpern_approaches_the_solution_nearest_the_anchor():
    (A, b, _), u = feasible_data(m=3), 2 * torch.randn(3, 9, dtype=torch.float64)
    nearest = u - (u @ A.T - b) @ torch.linalg.pinv(A).T
    method = methods.CQ(anchor=methods.Halpern(point=u), iterations=4000)
    assert_close(method(sfp.Problem(A, Q=sets.Point(b))), nearest, rtol=0, atol=0.01)


@pytest.mark.parametrize("name", ["censor", "chen", "zhang-li", None])
def test_many_sets(name):
    A, x = torch.randn(2, 4, 8, dtype=torch.float64) / 4, torch.rand(3, 8, dtype=torch.float64)
    C, Q = [sets.Box(0, 1), sets.Ball(x, 0.8)], [sets.Ball(x @ part.T, 0.2) for part in A]
    found = sfp.solve(sfp.Problem(list(A), C, Q), name, x0=5 * torch.randn_like(x), rtol=1e-6).x
    points = [found, found, *(found @ part.T for part in A)]
    assert all(S.contains(v, atol=1e-4).all() for S, v in zip(C + Q, points, strict=True))


@pytest.mark.parametrize("name", ["ceng", "wu-li-xu-1", None])
def test_a_fixed_point_map(name):
    A, x = torch.randn(3, 8, dtype=torch.float64) / 4, torch.rand(3, 8, dtype=torch.float64)
    problem = sfp.Problem(A, Q=sets.Ball(x @ A.T, 0.1), fixed_point=torch.relu)
    found = sfp.solve(problem, name and make_method(name), x0=-5 * x, rtol=1e-4)
    assert found.solved.all()
    assert found.x.min() > -1e-3


def test_superiorization_lowers_the_objective_of_a_solution():
    A, b, _ = feasible_data()
    problem, x0 = sfp.Problem(A, Q=sets.Ball(b, 0.01)), 3 * torch.randn(3, 9, dtype=torch.float64)

    def objective(x):
        return x.square().sum(1)

    for base in (methods.CQ(iterations=300), methods.DouglasRachford(iterations=300)):
        steered = methods.Superiorized(base, objective, decay=0.9)(problem, x0)
        assert problem.Q[0].contains(steered @ A.T, atol=1e-4).all()
        assert (objective(steered) < 0.8 * objective(base(problem, x0))).all()
