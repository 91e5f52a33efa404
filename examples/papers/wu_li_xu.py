"""Repeat Wu, Li and Xu's experiment (2024): x in the unit disc with Ax = 0 and x = x - sin(x)/2, on many matrices."""

from dataclasses import replace

from experiment import arguments, print_table, run_until, save, solve, with_published
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp.collection import load

options = arguments(__doc__)
draws, limit = (5, 50) if options.quick else (101, 3000)
case, rows = load("wu-fixed-point", batch=draws), []
without_map = replace(case, problem=sfp.Problem(case.problem.operators, case.problem.C, case.problem.Q))
# `wu-li-xu-1` warns that its published values lie outside its theorem. The paper's baseline `qu-xiu` takes no
# fixed-point map, and 0 is the only solution without it too.
for name in ("wu-li-xu-1", "wu-li-xu-2", "ceng", "qu-xiu"):
    posed = without_map if name == "qu-xiu" else case
    counts, curve = run_until(sfp.preset(name), posed, lambda x, _: x.norm(dim=1), 1e-5, limit)
    plt.semilogy(curve.median(1).values[:300], label=name)
    rows.append((name, *with_published(counts.sort().values[[draws // 2, -1]], [None] * 2)))
counts = solve(case, rtol=0, atol=5e-6).iterations  # ‖x - Tx‖ is about ‖x‖/2.
rows.append(("default", int(counts.median()), int(counts.max())))
print_table(["iterations to ‖x‖ < 1e-5 (published as a figure)", f"median of {draws}", "most"], rows)
plt.gca().set(xlabel="iteration", ylabel="median ‖x‖", ylim=(1e-6, 1))
plt.legend()
save(options, "wu-li-xu")
