"""Run as a script, this file is one rank of its own test."""

import sys

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets


def results(wrap):
    torch.manual_seed(0)
    A = torch.randn(11, 20, dtype=torch.float64)
    b = (torch.rand(3, 20, dtype=torch.float64) @ A.T).requires_grad_()
    problem = sfp.Problem(wrap(A), sets.Box(0, 1), sets.Point(b))
    unrolled = sfp.preset("tan-qin-wang-1", iterations=5, initial=0.01)(problem)
    with torch.no_grad():
        named, default = (sfp.solve(problem, method) for method in ("lopez", None))
    assert default.solved.all()
    return unrolled.detach(), torch.autograd.grad(unrolled.sum(), b), named.x, default.x


@pytest.mark.slow
def test_two_ranks_give_the_single_process_answer(torchrun, tmp_path):
    run = torchrun(__file__, tmp_path)
    assert run.returncode == 0, run.stderr
    expected = results(lambda A: operators.Function(lambda x: x @ A.T, input_shape=(20,)))
    for rank in (0, 1):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected, rtol=0, atol=1e-6)


def test_it_asks_for_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        operators.ShardedRows(torch.eye(2))


if __name__ == "__main__":
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.save(
        results(lambda A: operators.ShardedRows(A[7:].to_sparse() if rank else A[:7])), f"{sys.argv[1]}/{rank}.pt"
    )
    dist.destroy_process_group()
