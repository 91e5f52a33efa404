"""Learn the cost of a model-predictive controller from its actions alone (after Amos et al. 2018).

A cart on a rail must come to rest at 0, with limits on its force and its speed. At each moment a controller plans the
next steps by a quadratic program, and applies the first force. The learner knows the dynamics and the limits, and sees
only which force an expert applied in which state.
"""

import torch
from common import arguments, print_table, save
from matplotlib import pyplot as plt
from torch import nn

import torchsfp as sfp
from torchsfp import objectives, sets

options = arguments(__doc__)
torch.set_default_dtype(torch.float64)
HORIZON, MOST_FORCE, MOST_SPEED = 10, 1.0, 0.8
motion, push = torch.tensor([[1, 0.2], [0, 1]]), torch.tensor([[0.02], [0.2]])

# A plan is the position and the speed after each step, and then the forces. The first two rows take the present state.
eye, earlier = torch.eye(HORIZON), torch.ones(HORIZON - 1).diag(-1)
dynamics = torch.cat([torch.eye(2 * HORIZON) - earlier.kron(motion), -eye.kron(push)], 1)
limits = torch.tensor([torch.inf, MOST_SPEED] * HORIZON + [MOST_FORCE] * HORIZON)
layer = sfp.nn.Minimization(on_failure="raise")


def act(weights, states):
    """The first force of the best plan, for these weights on position and speed. The force's own weight is 1."""
    cost = objectives.Quadratic(torch.cat([weights.repeat(HORIZON), torch.ones(HORIZON)]).diag())
    start = nn.functional.pad(states @ motion.T, (0, 2 * HORIZON - 2))
    return layer(cost, sfp.Problem(dynamics, sets.Box(-limits, limits), sets.Point(start)))[:, 2 * HORIZON]


def drive(weights):
    states = [torch.tensor([[2.0, 0.0]])]
    for _ in range(40):
        states.append(states[-1] @ motion.T + act(weights, states[-1])[:, None] * push.T)
    return torch.cat(states)


expert, first = torch.tensor([8.0, 2.0]), torch.tensor([0.3, 6.0])
seen, unseen = (2 * torch.rand(2, 128, 2) - 1) * torch.tensor([1.5, MOST_SPEED])
actions = act(expert, seen) + 0.02 * torch.randn(128)
logs, history = nn.Parameter(first.log()), [first]
optimizer, steps = (
    torch.optim.LBFGS([logs], max_iter=1, max_eval=8, line_search_fn="strong_wolfe"),
    2 if options.quick else 12,
)


def loss():
    optimizer.zero_grad()
    (error := (act(logs.exp(), seen) - actions).square().mean().log()).backward()
    return error


for _ in range(steps):
    optimizer.step(loss)
    history.append(logs.detach().exp())

controllers = {"before": first, "learned": history[-1], "expert": expert}
errors = [float((act(w, unseen) - act(expert, unseen)).square().mean().sqrt()) for w in controllers.values()]
rows = [(name, *w.tolist(), error) for (name, w), error in zip(controllers.items(), errors, strict=True)]
print_table(["controller", "weight on position", "on speed", "error of the force in new states"], rows)
_, (left, *others) = plt.subplots(1, 3, figsize=(11, 3.2))
left.plot(torch.stack(history), label=["on position", "on speed"])
left.hlines(expert, 0, steps, "black", ":", label="the expert's")
left.set(xlabel="training step", ylabel="weight")
for (name, weights), style in zip(controllers.items(), ("C7-", "C2-", "k:"), strict=True):
    for ax, values, label in zip(others, drive(weights).T, ("position", "speed"), strict=True):
        ax.plot(values, style, label=name)
        ax.set(xlabel="time step", ylabel=label)
left.legend()
others[0].legend()
save(options, "learned_controller")
