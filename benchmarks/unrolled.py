"""Time an unrolled iteration against its products alone, and measure checkpointing, training and compiling."""

import copy

import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from sparse_recovery import instance

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import kernels
from torchsfp.io import sample_photo

TABLE_2 = [f"tan-qin-wang-{i}" for i in (1, 2, 3, 4)] + [
    "shehu-gibali",
    "dong-liu-yao-1",
    "dong-liu-yao-2",
    "shehu-dong-liu",
]


@torch.no_grad()
def overhead(device, iterations=30):
    """On the 512 × 512 deblurring of Tan, Qin and Wang, in float64 as there."""
    clean = sample_photo().tensor()[:, 1:2, :512].double().to(device)
    A = operators.Blur(kernels.gaussian(2.0, 9).to(device))
    b, bound, rows = A(clean), A.bind(clean), []
    problem = sfp.Problem(A, sets.Box(0, 1), sets.Point(b))
    for name in TABLE_2:
        method = sfp.preset(name, iterations=iterations)
        costs = [
            sfp.solve(problem, method, x0=b, max_iterations=k, history=True).products - k for k in (1, iterations + 1)
        ]
        products = (costs[1] - costs[0]) / iterations
        pair, _ = timed(lambda: [bound.adjoint(bound(b)).shape for _ in range(iterations)])
        whole, _ = timed(lambda method=method: method(problem, b))
        rows.append((name, products, 1e3 * whole / iterations, whole / (pair * products / 2)))
    print_table(["512 × 512 deblurring", "products", "ms an iteration", "over its products alone"], rows)


def small_problems(device, iterations=1000):
    """Where Python and the launch of each operation are all that an iteration costs."""
    A, b = torch.randn(10, 20, device=device), torch.randn(4, 10, device=device)
    problem, step = sfp.Problem(A, sets.Box(0, 1), sets.Point(b)), 1 / float(A.norm()) ** 2

    def by_hand():
        x = b.new_zeros(4, 20)
        for _ in range(iterations):
            x = (x - step * ((x @ A.T - b) @ A)).clamp(0, 1)

    rows = []
    for name in ("byrne", "tan-qin-wang-3"):
        method = sfp.preset(name, iterations=iterations)
        own, line = timed(lambda method=method: method(problem), 9)[0], timed(by_hand, 9)[0]
        rows.append((name, 1e6 * own / iterations, own / line))
    print_table(["10 × 20, batch 4", "µs an iteration", "over a hand-written CQ line"], rows)


def loss(net, A, b, radius, x):
    return (net(sfp.Problem(operators.Matrix(A, norm=48.0), sets.L1Ball(radius), sets.Point(b))) - x).square().mean()


def training_memory(device, iterations, checkpoint, steps):
    data = [t.to(device) for t in instance(240, 1024)]
    loss(sfp.preset("dang", iterations=1, learnable=True, checkpoint=True).to(device), *data).backward()
    net = sfp.preset("dang", iterations=iterations, learnable=True, checkpoint=checkpoint).to(device)
    optimizer, before = torch.optim.Adam(net.parameters(), 0.01), peak_megabytes()
    for _ in range(steps):
        optimizer.zero_grad()
        loss(net, *data).backward()
        optimizer.step()
    return iterations, "yes" if checkpoint else "no", steps, peak_megabytes() - before


def compiling(device):
    A, b, radius, x = (t.to(device) for t in instance(240, 1024))
    rows = []
    for title, C in (("ℓ1 ball", lambda: sets.L1Ball(radius)), ("box", lambda: sets.Box(-2, 2))):
        net = sfp.preset("tan-qin-wang-3", iterations=8, learnable=True, initial=1e-4).to(device)

        def error(net, C=C):
            return (net(sfp.Problem(A, C(), sets.Point(b))) - x).square().mean()

        forms = net, copy.deepcopy(net)
        forms[1].compile()
        for mode, run in (
            ("training", lambda f, error=error: error(f).backward()),
            ("inference", torch.no_grad()(error)),
        ):
            first, _ = timed(lambda run=run, forms=forms: run(forms[1]), 1)
            eager, compiled = (timed(lambda f=f, run=run: run(f), 9)[0] for f in forms)
            rows.append((f"{title}, {mode}", first, 1e3 * eager, 1e3 * compiled, eager / compiled))
    print_table(["8 iterations of tan-qin-wang-3", "seconds to compile", "eager, ms", "compiled, ms", "speed-up"], rows)


if __name__ == "__main__":
    device = arguments(__doc__).device
    small_problems(device)
    overhead(device)
    settings = (100, False, 1), (100, True, 1), (16, False, 5), (16, False, 50)
    rows = [in_new_process(training_memory, device, *setting) for setting in settings]
    print_table(["iterations of dang", "checkpointed", "training steps", "peak MB added"], rows)
    compiling(device)
