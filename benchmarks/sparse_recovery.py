"""Recover sparse x from Ax = b and ‖x‖₁, every sample to 1e-4 relative, in float64, with all set-up timed."""

import contextlib
import logging

import numpy as np
import torch
from measure import arguments, print_table, timed

import torchsfp as sfp
from torchsfp import sets

ACCURACY, BATCH, ALONE = 1e-4, 256, 16
SIZES = [(120, 512), (240, 1024), (512, 2048), (1024, 4096), (2048, 4096)]


def instance(m, n, batch=BATCH, dtype=torch.float64):
    """A Gaussian matrix, and signals with m/8 non-zeros in [-2, 2]."""
    torch.manual_seed(0)
    A, support = torch.randn(m, n), torch.rand(batch, n).argsort(1)[:, : m // 8]
    x = torch.zeros(batch, n).scatter(1, support, 4 * torch.rand(support.shape) - 2)
    A, x = A.to(dtype), x.to(dtype)
    return A, x @ A.T, x.abs().sum(1), x


def error(found, x):
    return float(((torch.as_tensor(found).cpu() - x).norm(dim=-1) / x.norm(dim=-1)).max())


def ours(A, b, radius):
    """A is copied, so that no call finds a factorisation of an earlier one."""
    return sfp.solve(sfp.Problem(A.clone(), sets.L1Ball(radius), sets.Point(b)), rtol=1e-5).x


def with_spgl1(A, b, radius, tolerance):
    import spgl1

    with contextlib.redirect_stdout(None):  # It prints remarks.
        return spgl1.spg_lasso(A, b, radius, opt_tol=tolerance)[0]


def with_suppy(A, b, radius, iterations):
    from spgl1 import oneprojector
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection, CustomProjection

    ball = CustomProjection(lambda x: oneprojector(x, 1, radius).astype(x.dtype))
    method, x = CQAlgorithm(A, ball, BoxProjection(b, b), 1.9 / squared_norm(A)), np.zeros_like(A[0])
    for _ in range(iterations):  # `solve` would add a proximity, which costs as much as the step.
        x, _ = method.step(x)
    return x


def with_fista(A, b, radius, iterations):
    import pylops
    import pyproximal

    fit = pyproximal.L2(Op=pylops.MatrixMult(A, dtype=A.dtype), b=b)
    ball, x0 = pyproximal.L1Ball(A.shape[1], radius), np.zeros_like(A[0])
    return pyproximal.optimization.primal.ProximalGradient(
        fit, ball, x0, tau=1 / squared_norm(A), niter=iterations, acceleration="fista"
    )


def squared_norm(A):
    return float(np.linalg.eigvalsh(A @ A.T)[-1])


def peer_time(peer, settings, A, b, radius, x, count):
    """Seconds a problem and the error, at the cheapest of the peer's settings that is accurate enough."""
    for setting in settings:

        def work(setting=setting):
            return np.stack([peer(A.numpy(), b[i].numpy(), float(radius[i]), setting) for i in range(count)])

        if error(work(), x[:count]) <= ACCURACY:
            break
    seconds, found = timed(work, 3 if count == ALONE else 1)
    return seconds / count, error(found, x[:count])


def own_times(A, b, radius, x, device, count):
    """Seconds a problem and the error, in a batch and alone."""
    A, b, radius = A.to(device), b.to(device), radius.to(device)
    together, found = timed(lambda: ours(A, b, radius), 9)
    alone, each = timed(lambda: torch.stack([ours(A, b[i], float(radius[i])) for i in range(count)]))
    return (together / len(b), error(found, x)), (alone / count, error(each, x[:count]))


def share_in_products(*problem):
    with torch.profiler.profile() as profile:
        seconds, _ = timed(lambda: ours(*problem), 1)
    names = ("aten::mm", "aten::bmm", "aten::mv", "aten::addmm", "mkldnn::_linear_pointwise")
    return f"{sum(event.cpu_time_total for event in profile.key_averages() if event.key in names) / 1e6 / seconds:.0%}"


def main():
    device = arguments(__doc__).device
    logging.disable(logging.WARNING)  # spgl1 remarks on its line searches.
    tolerances, counts = [10.0**-k for k in range(2, 9)], [round(50 * 1.25**k) for k in range(20)]
    data = instance(240, 1024)
    results = dict(zip(("torchsfp, batch of 256", "torchsfp, alone"), own_times(*data, device, ALONE), strict=True))
    narrow = instance(240, 1024, dtype=torch.float32)
    results["torchsfp, the batch in float32"] = own_times(*narrow, device, 1)[0]
    results["spgl1"] = peer_time(with_spgl1, tolerances, *data, ALONE)
    results["spgl1 in float32"] = peer_time(with_spgl1, tolerances, *narrow, ALONE)
    results["SupPy, CQ"] = peer_time(with_suppy, counts, *data, 4)
    results["pyproximal, FISTA"] = peer_time(with_fista, counts, *data, 4)
    rows = [(name, 1e3 * seconds, results["spgl1"][0] / seconds, worst) for name, (seconds, worst) in results.items()]
    print_table(["240 × 1024", "ms a problem", "speed-up over spgl1", "largest error"], rows)
    rows = []
    for m, n in SIZES:
        data = instance(m, n)
        (together, worst), (alone, _) = own_times(*data, device, 4)
        slow, _ = peer_time(with_spgl1, tolerances, *data, 4)
        share = share_in_products(*data[:3]) if device == "cpu" else ""
        rows.append((f"{m} × {n}", 1e3 * slow, 1e3 * together, slow / together, slow / alone, worst, share))
    print_table(["size", "spgl1, ms", "batch, ms", "speed-up", "speed-up alone", "largest error", "in products"], rows)


if __name__ == "__main__":
    main()
