"""Presets, overrides, and the values that the reference iterates do not pin."""

import itertools

import pytest
import torch
from catalogue import feasible_data, l1_problem, make_method
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import methods, operators, sets
from torchsfp.methods.presets import NOTES

RULES = [
    methods.CQ,
    methods.Extragradient,
    methods.ProjectionContraction,
    methods.DoubleGradient,
    methods.ProximityDescent,
]
PRODUCTS = {
    2: ["byrne", "yang", "lopez", "censor", "dang", "sahu", "shehu-dong-liu", "che", "ma-liu"],
    4: ["ceng", "kesornprom-1", "kesornprom-2", "zhang-ma-1", "zhang-ma-2", "dong-liu-yao-1", "dong-liu-yao-2"]
    + [f"tan-qin-wang-{i}" for i in (1, 2, 3, 4)]
    + ["qu-xiu", "shehu-gibali", "chen", "zhang-li"],
    6: ["wu-li-xu-1", "wu-li-xu-2"],
}


def count_products(method, scale, x0):
    calls = []

    def product(v):
        calls.append(1)
        return scale * v

    run = method.iterates(
        sfp.Problem(operators.Function(product, product, norm=scale), sets.Box(-9, 9), sets.Point(1)), x0
    )
    next(run)
    calls.clear()
    next(run)
    return len(calls)


@pytest.mark.parametrize(("count", "name"), [(count, name) for count, names in PRODUCTS.items() for name in names])
def test_products_per_iteration(count, name):
    """The operator is so small that a line search accepts its first trial."""
    assert count_products(make_method(name), 0.01, torch.zeros(1, 2)) == count
    assert sum(int(term.removesuffix("t")) for term in NOTES[name][2].split(" + ")) == count  # The manual's, at t = 1.


def test_a_line_search_has_a_bound_on_its_trials():
    method = methods.Extragradient(step=methods.Armijo(gamma=1e9, max_trials=5))
    assert count_products(method, 1.0, torch.zeros(1, 2)) == 2 + 2 * 5


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("dang", 0.3),
        ("sahu", 0.3),
        ("che", 0.5),
        ("ma-liu", 0.3),
        ("zhang-ma-1", 0.3),
        ("zhang-ma-2", 0.3),
        ("wu-li-xu-2", 0.2),
    ],
)
def test_the_caps_theta(name, theta):
    """With nothing to correct and a short Δ, an iteration is its extrapolation and its anchor."""
    problem = sfp.Problem(torch.ones(1, 1, dtype=torch.float64), Q=sets.Box())
    x0, x1 = torch.tensor([[0.0], [0.01]], dtype=torch.float64)
    x = make_method(name, iterations=1, anchor=None)(problem, x0, x1)
    assert float(x) == pytest.approx(0.01 * (1 + theta))


@pytest.mark.parametrize("name", ["qu-xiu", "shehu-gibali", "chen", "zhang-li"])
def test_the_line_searches_gamma_is_one(name):
    problem = sfp.Problem(torch.tensor([[0.1]], dtype=torch.float64), Q=sets.Point(1))
    assert float(make_method(name, iterations=1)(problem)) == pytest.approx(0.1 * (1 - 0.01))


@pytest.mark.filterwarnings("ignore::torchsfp.methods.ConvergenceWarning")
@pytest.mark.parametrize("rule", RULES)
def test_the_parts_combine(rule):
    problem = l1_problem(*feasible_data())
    start = sfp.solve(problem, max_iterations=0).residual
    inertias = [None, 0.2, methods.Alternated(0.1), methods.Capped(), methods.Restarted(), methods.TwoStep()]
    steps = [methods.ConstantStep(scale=0.5), methods.Armijo(), methods.Adaptive(), methods.AdaptivePolyak()]
    anchors = itertools.cycle([None, methods.Halpern(methods.Decay(0.01)), methods.Viscosity(methods.Decay(0.01))])
    for inertia, step in itertools.product(inertias, steps):
        method = rule(inertia=inertia, step=step, anchor=next(anchors))
        assert (sfp.solve(problem, method, max_iterations=60).residual < start / 3).all(), method


@pytest.mark.parametrize(
    "rule", [*RULES[:4], methods.RegularizedExtragradient, methods.TwoStepExtragradient, methods.DouglasRachford]
)
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_defaults_and_learned_values_are_free_of_scale(rule, scale):
    (A, b, radius), method = feasible_data(), rule(iterations=6, learnable=True)
    for parameter in method.parameters():
        parameter.data.uniform_(-0.2, 0.2)
    assert_close(method(l1_problem(scale * A, scale * b, radius)), method(l1_problem(A, b, radius)))


def test_overrides_reach_the_method_and_its_parts():
    method = sfp.preset("tan-qin-wang-3", beta=1.5, mu=0.2, theta=lambda n: 0.1 / n)
    assert (method.beta, method.step.mu, method.inertia.theta(2)) == (1.5, 0.2, 0.05)
    for i in (1, 2, 3, 4):
        assert sfp.solve(
            l1_problem(*feasible_data()), sfp.preset(f"tan-qin-wang-{i}", step=methods.Armijo(mu=0.1)), rtol=1e-3
        ).solved.all()


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("byrne", {"scale": 2.5}, r"scale = 2.5 is outside \(0, 2\)"),
        ("lopez", {"rho": 4}, r"\(0, 4\)"),
        ("tan-qin-wang-1", {"beta": 1.9}, "beta = 1.9"),
        ("tan-qin-wang-3", {"theta": 0.7}, r"theta = 0.7 is outside \[0, 0.6667\)"),
        ("tan-qin-wang-4", {"theta": 0.2}, r"\[-1, 0\]"),
        ("wu-li-xu-1", {}, "relaxation = 0.5"),
    ],
)
def test_parameters_outside_the_theorem_warn(name, overrides, message):
    with pytest.warns(methods.ConvergenceWarning, match=message):
        sfp.preset(name, **overrides)


def test_mistakes_get_a_remedy():
    with pytest.raises(ValueError, match="did you mean 'byrne'"):
        sfp.preset("bryne")
    with pytest.raises(TypeError, match=r"no parameter 'mue'.*\bmu\b"):
        sfp.preset("qu-xiu", mue=0.1)
    with pytest.raises(ValueError, match="'steps'"):
        sfp.preset("byrne", learnable=["steps"])
    with pytest.raises(ValueError, match=r"exact projections.*'byrne'"):
        methods.DouglasRachford()(sfp.Problem(torch.eye(2), Q=sets.LevelSet(lambda v: v.sum(1))))
