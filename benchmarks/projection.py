"""Time `Projection` against Moreau's and ProxQP's layers, and measure its first call and its memory."""

import statistics
import warnings
from functools import partial
from unittest.mock import patch

import torch
from families import families
from layer_peers import moreau_layer, proxqp_layer, with_daqp
from measure import arguments, first_calls, in_new_process, interleaved, peak_megabytes, print_table, timed

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import kernels
from torchsfp.io import sample_photo

RIGHT = 1e-2
"""A peer's setting counts as right if no entry is further than this from the exact answer."""


def stated(case, dtype=torch.float64, layout="dense", device=None):
    """u and the problem. The layout of a shared matrix may be "sparse"."""
    u, A, lower, upper = (torch.tensor(v, dtype=dtype, device=device) for v in case[:4])
    A = A.to_sparse() if layout == "sparse" and A.ndim == 2 else A
    return u, sfp.Problem(A, sets.Box(case.x_lower, case.x_upper), sets.Box(lower, upper))


def own_layer(case, device="cpu"):
    layer = sfp.nn.Projection(stated(case, device=device)[1], on_failure="raise")
    return lambda u, *_: layer(u)


def both_passes(layer, u, *data):
    x = layer(u.clone().requires_grad_(), *data)
    x.square().sum().backward()
    return x.detach()


def with_torchsfp(case, device):
    u, problem = stated(case, device=device)
    solution = sfp.project(u.requires_grad_(), problem)
    solution.x.square().sum().backward()
    return solution


def race(case, device):
    """For each layer, the seconds when it is kept and when it is built for the call, and its largest error."""
    builders = {name: partial(moreau_layer, case, name) for name in ("active_set", "ipm")}
    builders |= {"ProxQP": partial(proxqp_layer, case), "ours": partial(own_layer, case, device)}
    runs, errors, exact = {}, {}, with_daqp(case)
    for name, build in builders.items():
        data = [torch.tensor(v, device=device if name == "ours" else "cpu") for v in case[:4]]
        runs[name, "kept"] = partial(both_passes, build(), *data)
        runs[name, "built"] = lambda build=build, data=data: both_passes(build(), *data)
        errors[name] = float((runs[name, "kept"]().cpu() - exact).abs().max())
    return interleaved(runs), errors


def compare_families(device, batch):
    rows = []
    for name, case in families(batch).items():
        # ProxQP takes half of the cores that it sees, and leaves PyTorch with as few.
        with patch("os.cpu_count", return_value=2 * torch.get_num_threads()):
            seconds, errors = race(case, device)
        right = [method for method in ("active_set", "ipm") if errors[method] < RIGHT]
        best, own = min(right, key=lambda method: seconds[method, "kept"]), seconds["ours", "kept"]
        built = min(seconds[method, "built"] for method in right) / seconds["ours", "built"]
        ratios = seconds[best, "kept"] / own, built, seconds["ProxQP", "kept"] / own
        rows.append((name, 1e3 * own, *ratios, best.replace("_", " "), errors["ours"], errors[best]))
    means = (statistics.geometric_mean(row[k] for row in rows) for k in range(1, 5))
    header = [f"batch of {batch}", "ms", "speed-up over Moreau", "both built for the call", "over ProxQP"]
    print_table([*header, "Moreau's solver", "error", "Moreau's"], [*rows, ("geometric mean", *means, "", "", "")])


def polytope(n, device, batch=256):
    """n variables in [-2, 2], n/2 equations with a right-hand side per sample, and n/2 inequalities."""
    torch.manual_seed(0)
    A, G = torch.randn(2, n // 2, n, dtype=torch.float64).to(device)
    b = (torch.rand(batch, n // 2, dtype=torch.float64).to(device) * 2 - 1).requires_grad_()
    h = (G @ torch.linalg.pinv(A)).abs().sum(1)  # Every b in [-1, 1] is then feasible.
    u, weights = 2 * torch.randn(2, batch, n, dtype=torch.float64).to(device)
    return A, b, G, h, u.requires_grad_(), weights


def with_gradients(x, weights, *inputs):
    return x.detach(), torch.cat([g.flatten(1) for g in torch.autograd.grad((x * weights).sum(), inputs)], 1)


def ours(A, b, G, h, u, weights, **options):
    # New copies of the matrices, so that every call pays for its factorisation.
    problem = sfp.Problem([A.clone(), G.clone()], sets.Box(-2, 2), [sets.Point(b), sets.Box(upper=h)])
    solution = sfp.project(u, problem, **options)
    return *with_gradients(solution.x, weights, u, b), solution


def blurred_image(device, **options):
    torch.manual_seed(0)
    clean = sample_photo().tensor()[:, 1:2, 100:356, 128:384].to(device)
    blur = operators.Blur(kernels.gaussian(2.0).to(device))
    fits = sets.Ball(blur(clean) + 0.01 * torch.randn_like(clean), 0.0105 * 256)
    fits = sets.Point(blur(clean)) if options else fits  # A ball would be met exactly, and end the run.
    u = (clean + 0.2 * torch.randn_like(clean)).requires_grad_()
    solution = sfp.project(u, sfp.Problem(blur, sets.Box(0, 1), fits), **options)
    return *with_gradients(solution.x, clean, u), solution


def large(name, device, iterations):
    """With `iterations`, a tolerance of 0 keeps both passes going for that long."""
    warnings.simplefilter("ignore", RuntimeWarning)
    options = {"rtol": 0, "max_iterations": iterations} if iterations else {}
    data = polytope(1000, device, 8 if iterations else 256) if name.startswith("1000") else None
    before = peak_megabytes()
    seconds, (*_, solution) = timed(lambda: ours(*data, **options) if data else blurred_image(device, **options), 1)
    counts = f"{int(solution.solved.sum())} of {len(solution.x)}"
    return name, counts, int(solution.iterations.max()), seconds, peak_megabytes() - before


def main():
    device = arguments(__doc__).device
    for batch in (128, 1):
        compare_families(device, batch)
    first_calls(partial(with_torchsfp, families(1)["safety filter"], "cpu"))
    names = ("1000 variables", "256 × 256 image, blur constraint")
    rows = [in_new_process(large, name, device, count) for name in names for count in (None, 50, 500)]
    print_table(["problem", "solved", "iterations", "seconds", "peak MB added"], rows)


if __name__ == "__main__":
    main()
