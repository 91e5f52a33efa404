"""Split one problem's rows over processes: torchrun --standalone --nproc-per-node 2 examples/sharded.py"""

import torch
import torch.distributed as dist
from common import arguments, save
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp import operators, sets

options = arguments(__doc__)
dist.init_process_group("gloo")
columns = 200 if options.quick else 20_000
truth = torch.rand(1, columns)  # The same on every rank, like the sets.
own_rows = torch.randn(columns // 10, columns, generator=torch.Generator().manual_seed(1 + dist.get_rank()))
A = operators.ShardedRows(own_rows)
solution = sfp.solve(sfp.Problem(A, sets.Box(0, 1), sets.Point(A(truth))), history=True)
if dist.get_rank() == 0:
    print(solution)
    plt.semilogy(solution.history)
    plt.gca().set(xlabel="iteration", ylabel="residual", title=f"rows on {dist.get_world_size()} processes")
    save(options, "sharded")
dist.destroy_process_group()
