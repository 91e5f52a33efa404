"""A network learns to solve  min ½xᵀdiag(q)x + pᵀx  subject to  Ax = b, Gx ≤ h, -2 ≤ x ≤ 2,  as a function of b."""

import torch
from common import arguments, print_table, save
from matplotlib import pyplot as plt
from torch import nn

import torchsfp as sfp
from torchsfp import sets

options = arguments(__doc__)
torch.set_default_dtype(torch.float64)
n, m = 30, 10
q, p, (A, G) = 0.2 + torch.rand(n), torch.randn(n), torch.randn(2, m, n)
h = (G @ torch.linalg.pinv(A)).abs().sum(1)  # Every b in [-1, 1] is then feasible.


def constraints(b):
    return sfp.Problem([A, G], sets.Box(-2, 2), [sets.Point(b), sets.Box(upper=h)])


def cost(x):
    return (q * x.square() / 2 + p * x).sum(1).mean()


def report(name, x, b):
    violation = torch.cat([(x @ A.T - b).abs(), x @ G.T - h, x.abs() - 2], 1).max()
    return name, float(cost(x)), float(violation)


net, projection = nn.Sequential(nn.Linear(m, 64), nn.GELU(), nn.Linear(64, n)), sfp.nn.Projection(on_failure="raise")
test, optimizer = 2 * torch.rand(256, m) - 1, torch.optim.Adam(net.parameters(), 1e-2)
with torch.no_grad():
    rows = [report("untrained", projection(net(test), constraints(test)), test)]
costs = []
for _ in range(3 if options.quick else 200):
    b = 2 * torch.rand(64, m) - 1
    optimizer.zero_grad()
    loss = cost(projection(net(b), constraints(b)))
    loss.backward()
    optimizer.step()
    costs.append(loss.item())
with torch.no_grad():
    rows.append(report("trained", projection(net(test), constraints(test)), test))
    best = torch.zeros(len(test), n)
    for _ in range(3 if options.quick else 100):  # Projected gradient descent finds the optimum.
        best = projection(best - (q * best + p), constraints(test))
    rows.append(report("optimum", best, test))
print_table(["on test data", "cost", "largest violation"], rows)
plt.plot(costs, label="the network, on each batch")
plt.axhline(rows[-1][1], color="black", linestyle=":", label="the optimum, on test data")
plt.gca().set(xlabel="training step", ylabel="cost")
plt.legend()
save(options, "constrained_network")
