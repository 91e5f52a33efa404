"""Captured iterations give the eager loop's results. On the stand-in, a recorder takes the CUDA graph's place."""

import copy
import warnings

import pytest
import torch
from catalogue import (
    DIRECT_METHODS,
    OBJECTIVES,
    OPERATORS,
    SETS,
    feasible_data,
    l1_problem,
    make_method,
    problem_with_operator,
    problem_with_set,
)
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, capture, methods, objectives, operators, sets
from torchsfp.solvers.first_order import replay

pytestmark = [pytest.mark.other_device, pytest.mark.filterwarnings("error:.*could not be captured")]
READ_ON_THE_HOST = ("NuclearBall", "PositiveSemidefinite", "Rank", "NuclearNorm")
USERS_CODE = ("Custom", "LevelSet", "EquivalentUniformDose", "FixedPoints", "Function", "Function, derived")


@pytest.fixture
def graphs(wide, monkeypatch):
    """The graphs that have been captured."""
    made, build = [], capture.Captured
    monkeypatch.setattr(capture, "Captured", lambda *arguments: made.append(build(*arguments)) or made[-1])
    monkeypatch.setattr(replay, "_FAILED", set())
    if wide.type != "cuda":
        from devices.recorder import record

        monkeypatch.setattr(capture, "recorder_for", lambda x: None if x.is_cpu else record)
    return made


def eager_and_captured(run, problem, *others, device):
    problem, *others = (copy.deepcopy(item).to(device) for item in (problem, *others))
    problem.capturable = False
    eager = run(problem, *others)
    problem.capturable = None
    return eager, run(problem, *others)


def slow_problem(dtype=torch.float64):
    """The columns differ so much in size that no method ends soon."""
    A, x = torch.randn(8, 12, dtype=dtype) * torch.logspace(-2, 0, 12) / 4, torch.rand(3, 12, dtype=dtype)
    return sfp.Problem(A, sets.Ball(0, x.norm(dim=1)), sets.Point(x @ A.T))


@pytest.mark.parametrize("name", [name for name in DIRECT_METHODS if name != "Superiorized"])
def test_every_method_has_the_same_iterates(wide, graphs, name):
    """The learned values repeat, and the safeguard is captured with them."""
    method = make_method(name, iterations=8, learnable=True).double()
    for parameter in method.learned.parameters():
        parameter.data.uniform_(-0.05, 0.05)
    eager, captured = eager_and_captured(
        lambda p, m: sfp.solve(p, m, rtol=0, max_iterations=99), slow_problem(), method, device=wide
    )
    assert len(graphs) == 1
    assert captured.iterations.tolist() == eager.iterations.tolist() == [99] * 3
    assert_close(captured.x.cpu(), eager.x.cpu(), rtol=0, atol=1e-8)
    assert abs(captured.products - eager.products) <= 0.15 * eager.products


@pytest.mark.parametrize(
    ("build", "name"), [(problem_with_set, s) for s in SETS] + [(problem_with_operator, A) for A in OPERATORS]
)
@pytest.mark.usefixtures("short_loops")
def test_every_set_and_operator_is_captured_unless_it_cannot_be(wide, graphs, build, name, tune):
    tune("first_order", block=2)
    problem, x0 = build(name)
    problem = sfp.Problem(problem.operators[0], list(problem.C), [problem.Q[0], sets.Point(7.0)])  # It never ends.
    eager, captured = eager_and_captured(
        lambda p, x: sfp.solve(p, methods.CQ(step=0.01), x0=x, max_iterations=13), problem, x0, device=wide
    )
    assert len(graphs) == (name not in READ_ON_THE_HOST + USERS_CODE)
    assert_close(captured.x.cpu(), eager.x.cpu())


@pytest.mark.parametrize("method", [None, "dang"])
def test_each_sample_keeps_the_point_and_the_verdict_that_it_ended_with(wide, graphs, method):
    A = torch.randn(10, 16, dtype=torch.float64) * torch.logspace(-0.3, 0, 16) / 4
    x = torch.rand(6, 16, dtype=torch.float64)
    radius = x.norm(dim=1) * torch.tensor([1, 1.2, 3, 0.1, 1, torch.nan])
    problem = sfp.Problem(A, [sets.Ball(0, radius)], sets.Box(x @ A.T - 1e-3, x @ A.T + 1e-3))
    eager, captured = eager_and_captured(
        lambda p: sfp.solve(p, method, rtol=1e-5, max_iterations=1500), problem, device=wide
    )
    assert graphs
    assert captured.status.tolist() == eager.status.tolist()
    assert {Status.SOLVED, Status.NOT_FINITE} < set(captured.status.tolist())
    solved = captured.solved.cpu()
    assert ((captured.iterations - eager.iterations).cpu()[solved].abs() <= 25).all()
    again = sfp.solve(problem, x0=captured.x.cpu(), rtol=1e-5, max_iterations=0)
    assert again.solved.tolist() == solved.tolist()
    assert_close(again.residual[solved], captured.residual.cpu()[solved])


def test_finished_samples_are_dropped_once_few_are_left(wide, graphs, monkeypatch):
    monkeypatch.setattr(replay, "LEAST_DROPPED", 0)
    A = torch.randn(4, 12).double() * torch.tensor([1, 1, 1, 0.2]).reshape(4, 1, 1)
    problem = sfp.Problem(A, Q=sets.Point(A.sum(2)))
    eager, captured = eager_and_captured(
        lambda p: sfp.solve(p, methods.CQ(step=0.02), rtol=1e-4, max_iterations=600), problem, device=wide
    )
    assert [len(graph.buffers[0]) for graph in graphs] == [4, 1]
    assert captured.status.tolist() == eager.status.tolist()
    assert_close(captured.x.cpu(), eager.x.cpu(), rtol=0, atol=1e-2)


def test_sets_that_take_turns(wide, graphs):
    problem = slow_problem()
    problem = sfp.Problem(problem.operators[0], [problem.C[0], sets.Box(0, 1), sets.L1Ball(9)], problem.Q[0])
    method = sfp.preset("dang", sets="cyclic")
    eager, captured = eager_and_captured(lambda p: sfp.solve(p, method, max_iterations=185), problem, device=wide)
    assert graphs
    assert_close(captured.x.cpu(), eager.x.cpu())


@pytest.mark.parametrize("name", ["Box", "L1Ball", "Ball"])
def test_project_and_its_gradient(wide, graphs, name):
    def run(problem, u):
        solution = sfp.project(u.requires_grad_(), problem)
        assert solution.solved.all()
        return [t.cpu() for t in (solution.x, *solution.multipliers, *torch.autograd.grad(solution.x[:, 0].sum(), u))]

    blur, C = operators.Blur(torch.rand(3, 3).double() / 4), SETS[name]((2, 1, 6, 6)).double()
    y = blur(C.project(torch.rand(2, 1, 6, 6).double()))
    problem = sfp.Problem(blur, C, sets.Box(y - 0.02, y + 0.02))
    assert_close(*eager_and_captured(run, problem, torch.randn(2, 1, 6, 6).double(), device=wide))
    assert graphs


@pytest.mark.parametrize("name", ["L1", "TotalVariation", "Quadratic", "NuclearNorm", "Custom"])
def test_minimize_through_restarts_and_halperns_rule(wide, graphs, name, tune):
    tune("first_order", first_anchored=70)
    build, shape = OBJECTIVES[name]
    A = operators.Matrix(torch.randn(5, 7)) if len(shape) == 2 else operators.Blur(torch.rand(2, 2))
    problem = sfp.Problem(A, sets.Ball(0, 9), sets.Ball(A(torch.rand(shape)), 0.05)).double()
    eager, captured = eager_and_captured(lambda p, g: sfp.minimize(g, p), problem, build().double(), device=wide)
    assert bool(graphs) == (name not in READ_ON_THE_HOST + USERS_CODE)
    assert captured.solved.all()
    assert_close(captured.objective.cpu(), eager.objective.cpu(), rtol=1e-6, atol=1e-7)


def test_an_unbounded_program_is_still_found_out(wide, graphs, monkeypatch, tune):
    monkeypatch.setattr(replay, "FIRST_BLOCK", 1)
    tune("first_order", first_window=60)
    problem = sfp.Problem(torch.tensor([[0.0, 1, 0], [0, 0, 1]]), Q=sets.Ball(0, 1)).to(wide)
    solution = sfp.minimize(objectives.Linear(torch.tensor([[1.0, 1, 0], [0, 1, 1]], device=wide)), problem)
    assert graphs
    assert solution.status.tolist() == [Status.UNBOUNDED, Status.SOLVED]


class Own(methods.Method):
    def update(self, model, w, it):
        return model.project(w - model.evaluate(w).gradient / (1 + 1 / it.n))


@pytest.mark.parametrize(
    "build",
    [Own, lambda: methods.CQ(inertia=lambda n: 0.2 / n), lambda: methods.CQ(anchor=methods.Viscosity(h=torch.sin))],
)
def test_a_users_code_is_captured_only_if_asked(wide, graphs, build):
    problem, method = slow_problem().to(wide), build()
    eager = sfp.solve(problem, method, max_iterations=70)
    assert not graphs
    method.capturable = True
    assert_close(sfp.solve(problem, method, max_iterations=70).x.cpu(), eager.x.cpu())
    assert graphs


def test_short_runs_line_searches_and_histories_are_not_captured(wide, graphs):
    problem = slow_problem().to(wide)
    assert sfp.solve(problem, "byrne", max_iterations=50).iterations.max() == 50
    assert sfp.solve(problem, "qu-xiu", max_iterations=70).iterations.max() == 70
    assert len(sfp.solve(problem, "byrne", max_iterations=70, history=True).history) == 71
    assert not graphs


def test_a_capture_that_fails_gives_one_warning_and_the_eager_result(wide, graphs):
    A, b, _ = feasible_data()
    problem = l1_problem(A, b, 0.5).to(wide)
    problem = sfp.Problem(problem.operators[0], sets.Custom(lambda x: x / max(1, float(x.norm()))), problem.Q[0])
    method = methods.CQ(step=0.01)
    eager = sfp.solve(problem, method, max_iterations=70)
    problem.capturable = True
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [sfp.solve(problem, method, max_iterations=70) for _ in range(2)]
    assert ["could not be captured" in str(warning.message) for warning in caught] == [True]
    assert_close([(s.x.cpu(), s.products) for s in found], [(eager.x.cpu(), eager.products)] * 2)
    assert torch.randn(2, device=wide).isfinite().all()


def test_the_host_only_queues_replays_and_reads_two_numbers_late(wide, graphs):
    if wide.type == "cuda":
        pytest.skip("only the stand-in counts")
    from devices.stand_in import reset_counts, state

    problem, counts = slow_problem().to(wide), []
    for iterations in (100, 300):
        reset_counts()
        assert sfp.solve(problem, "tan-qin-wang-3", rtol=0, max_iterations=iterations).iterations.min() == iterations
        counts.append((state.operations, state.downloaded))
    assert (counts[1][0] - counts[0][0]) / 200 < 3
    assert (counts[1][1] - counts[0][1]) / 20 <= 16
