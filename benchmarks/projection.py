"""`project`, forward and backward with its set-up, against ProxQP's layer; and its memory against its iterations."""

import statistics
import warnings
from functools import partial

import numpy as np
import torch
from families import families
from measure import arguments, in_new_process, peak_megabytes, print_table, timed

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import kernels
from torchsfp.imaging.files import sample_photo


def with_torchsfp(case, device):
    u, A, lower, upper = (torch.tensor(v, device=device) for v in case[:4])
    solution = sfp.project(
        u.requires_grad_(), sfp.Problem(A, sets.Box(case.x_lower, case.x_upper), sets.Box(lower, upper))
    )
    solution.x.square().sum().backward()
    return solution


def with_proxqp(case):
    """Equations and inequalities go in separately, and the bounds on x as further rows if there are any."""
    from proxsuite.torch.qplayer import QPFunction

    u, A, lower, upper = (torch.tensor(v) for v in case[:4])
    (batch, n), equal = u.shape, (lower == upper).all(0)
    eye = torch.eye(n, dtype=u.dtype)
    rows, low, high = A[..., ~equal, :], lower[:, ~equal], upper[:, ~equal]
    if np.isfinite([case.x_lower, case.x_upper]).any():
        rows = torch.cat([rows, eye.expand(*A.shape[:-2], n, n)], -2)
        low, high = (
            torch.cat([v, u.new_full((batch, n), end)], 1) for v, end in ((low, case.x_lower), (high, case.x_upper))
        )
    equations = (A[..., equal, :], lower[:, equal]) if equal.any() else (u.new_empty(0), u.new_empty(0))
    x = QPFunction(eps=1e-8, omp_parallel=True)(
        eye, -u.requires_grad_(), *equations, rows, low.clamp(min=-1e20), high.clamp(max=1e20)
    )[0]
    x.square().sum().backward()
    return x.detach()


def with_daqp(case):
    """An exact active-set solver, in a loop and forward only."""
    import daqp

    n, found = case.u.shape[1], []
    for i, u in enumerate(case.u):
        lower, upper = np.r_[[case.x_lower] * n, case.y_lower[i]], np.r_[[case.x_upper] * n, case.y_upper[i]]
        A, kinds = case.A if case.A.ndim == 2 else case.A[i], np.where(lower == upper, 5, 0).astype(np.intc)
        found.append(daqp.solve(np.eye(n), -u, np.ascontiguousarray(A), upper, lower, kinds, primal_tol=1e-11)[0])
    return torch.from_numpy(np.array(found))


def compare_families(device):
    rows = []
    for name, case in families().items():
        seconds, solution = timed(partial(with_torchsfp, case, device))
        (slow, theirs), (looped, x) = timed(partial(with_proxqp, case), 3), timed(partial(with_daqp, case), 1)
        errors = (float((found.detach().cpu() - x).abs().max()) for found in (solution.x, theirs))
        rows.append(
            (name, int(solution.solved.sum()), 1e3 * seconds, 1e3 * slow, slow / seconds, *errors, 1e3 * looped)
        )
    rows.append(("geometric mean", "", "", "", statistics.geometric_mean(row[4] for row in rows), "", "", ""))
    print_table(
        ["batch of 128", "solved", "ms", "ProxQP, ms", "speed-up", "error", "ProxQP's", "DAQP forward, ms"], rows
    )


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
    compare_families(device)
    names = ("1000 variables", "256 × 256 image, blur constraint")
    rows = [in_new_process(large, name, device, count) for name in names for count in (None, 50, 500)]
    print_table(["problem", "solved", "iterations", "seconds", "peak MB added"], rows)


if __name__ == "__main__":
    main()
