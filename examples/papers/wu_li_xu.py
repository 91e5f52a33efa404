"""Wu, Li and Xu (2024): x in the unit disc with Ax = 0 and x = x - sin(x)/2, on many random matrices at once."""

import torch
from experiment import arguments, beside, print_table, run_until, save
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp import sets

options = arguments(__doc__)
draws, limit = (5, 50) if options.quick else (101, 3000)
A, x0, x1 = torch.randn(draws, 2, 2), torch.rand(draws, 2), torch.rand(draws, 2)
problem = sfp.Problem(A, sets.Ball(0, 1), sets.Point(0), fixed_point=lambda x: x - x.sin() / 2)
rows = []
# `wu-li-xu-1` warns that its published values lie outside its theorem. The paper's baseline `qu-xiu` takes no
# fixed-point map, and 0 is the only solution without it too.
for name in ("wu-li-xu-1", "wu-li-xu-2", "ceng", "qu-xiu"):
    posed = sfp.Problem(A, problem.C, problem.Q) if name == "qu-xiu" else problem
    counts, curve = run_until(sfp.preset(name), posed, lambda x, _: x.norm(dim=1), 1e-5, limit, x0, x1)
    plt.semilogy(curve.median(1).values[:300], label=name)
    rows.append((name, *beside(counts.sort().values[[draws // 2, -1]], [None] * 2)))
counts = sfp.solve(problem, x0=x1, rtol=0, atol=5e-6).iterations  # ‖x - Tx‖ is about ‖x‖/2.
rows.append(("default", int(counts.median()), int(counts.max())))
print_table(["iterations to ‖x‖ < 1e-5 (published as a figure)", f"median of {draws}", "most"], rows)
plt.gca().set(xlabel="iteration", ylabel="median ‖x‖", ylim=(1e-6, 1))
plt.legend()
save(options, "wu-li-xu")
