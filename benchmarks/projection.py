"""`project`, forward and backward with its set-up, against cvxpylayers; and its memory against its iterations."""

import warnings

import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import kernels
from torchsfp.imaging.files import sample_photo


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


def peer(A, b, G, h, u, weights, **settings):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, point, rhs = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1]), cp.Parameter(len(A))
    constraints = [x >= -2, x <= 2, A.numpy() @ x == rhs, G.numpy() @ x <= h.numpy()]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints), [point, rhs], [x])
    return with_gradients(layer(u, b, solver_args=settings)[0], weights, u, b)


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
    data = polytope(100, "cpu")
    peer(data[0], data[1][:2], *data[2:4], data[4][:2], data[5][:2])  # Imports are not timed.
    runs = {
        "cvxpylayers": timed(lambda: peer(*data), 1),
        "cvxpylayers, eps = 1e-8": timed(lambda: peer(*data, eps=1e-8), 1),
    }
    (slow, _), (_, (x, gradient)) = runs.values()
    data, rows = polytope(100, device), []
    runs["torchsfp"] = timed(lambda: ours(*data))
    runs["torchsfp, rtol = 1e-5"] = timed(lambda: ours(*data, rtol=1e-5))
    for name, (seconds, (own, own_gradient, *_)) in runs.items():
        apart = (own_gradient.cpu() - gradient).norm(dim=1) / gradient.norm(dim=1)
        rows.append((name, seconds, slow / seconds, float((own.cpu() - x).abs().max()), float(apart.median())))
    print_table(["100 variables, batch 256", "seconds", "speed-up", "largest error of x", "median of gradient"], rows)
    names = ("1000 variables", "256 × 256 image, blur constraint")
    rows = [in_new_process(large, name, device, count) for name in names for count in (None, 50, 5000)]
    print_table(["problem", "solved", "iterations", "seconds", "peak MB added"], rows)


if __name__ == "__main__":
    main()
