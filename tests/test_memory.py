"""Memory as the count of live tensors, which unlike a peak is the same on every run."""

import gc

import pytest
import torch
from catalogue import feasible_data, l1_problem

import torchsfp as sfp
from torchsfp import sets


def live_tensors():
    gc.collect()
    return sum(type(item) is torch.Tensor for item in gc.get_objects())


@pytest.mark.parametrize(
    "run", [lambda u, problem, **options: sfp.solve(problem, "dang", x0=u, **options), sfp.project]
)
def test_a_long_run_holds_no_more_than_a_short_one(run):
    counts, calls = [], iter(range(10**6))

    def clip(x):
        if next(calls) in (100, 1000):
            counts.append(live_tensors())
        return x.clamp(0, 1)

    A = torch.randn(20, 20, dtype=torch.float64).cumsum(0).cumsum(1)
    problem = sfp.Problem(A, sets.Custom(clip), sets.Point(A @ torch.rand(20).round().double()))
    run(A[0], problem, rtol=0, max_iterations=1000)
    assert counts[1] <= counts[0] + 30


def test_training_steps_leave_nothing_behind():
    net, counts = sfp.preset("tan-qin-wang-3", iterations=3, learnable=True), []
    optimizer = torch.optim.Adam(net.parameters())
    for step in range(50):
        optimizer.zero_grad()
        net(l1_problem(*feasible_data())).sum().backward()
        optimizer.step()
        counts += [live_tensors()] if step in (5, 49) else []
    assert counts[1] <= counts[0]
