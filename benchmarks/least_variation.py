"""Time total variation on measured scans, against PyProximal's and deepinv's primal–dual methods."""

import statistics
from functools import partial

import numpy as np
import scans
import torch
from measure import arguments, interleaved, print_table, timed

import torchsfp as sfp
from torchsfp import operators
from torchsfp.imaging import total_variation

MOST_ITERATIONS, PEER_ITERATIONS = 2000, 4000
OBJECTIVE_SLACK, MISFIT_SLACK = 1.01, 1.02


def ours(scan, iterations=MOST_ITERATIONS):
    return sfp.minimize(sfp.objectives.TotalVariation(), scan.problem, rtol=1e-3, max_iterations=iterations)


class Stacked:
    """K = (c·A, ∇) on flat vectors, with c such that both parts have the same norm, and the proximal maps for it."""

    def __init__(self, scan):
        self.zero, self.gradient = 0 * scan.A.adjoint(scan.y), operators.Gradient()
        self.A = scan.A.bind(self.zero)
        self.c = 8**0.5 / float(self.A.norm_bound(self.zero))
        self.y, self.radius = self.c * scan.y, self.c * scan.share * float(scan.y.norm())

    def forward(self, x):
        x = x.reshape(self.zero.shape)
        return torch.cat([self.c * self.A(x).flatten(), self.gradient(x).flatten()])

    def split(self, v):
        return v[: self.y.numel()].reshape(self.y.shape), v[self.y.numel() :].reshape(1, 2, *self.zero.shape[1:])

    def adjoint(self, v):
        data, differences = self.split(v)
        return (self.c * self.A.adjoint(data) + self.gradient.adjoint(differences)).flatten()

    def dual_prox(self, v, step):
        data, differences = self.split(v)
        data = data - step * self.y
        lengths = (differences * differences.conj()).real.sum(1, keepdim=True).sqrt()
        return torch.cat(
            [
                (data * (1 - step * self.radius / data.norm()).relu()).flatten(),
                (differences / lengths.clamp(min=1)).flatten(),
            ]
        )

    def prox(self, x):
        return x if x.is_complex() else x.relu()


def with_pyproximal(scan, ratio, iterations, callback=None):
    import pylops
    import pyproximal

    K = Stacked(scan)

    def on_arrays(function):
        return lambda v, *rest: function(torch.from_numpy(v), *map(float, rest)).numpy()

    class Unmeasured(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

    f, g, x = Unmeasured(), Unmeasured(), K.zero.flatten().numpy()
    f.prox, g.proxdual = (lambda v, _: on_arrays(K.prox)(v)), on_arrays(K.dual_prox)
    A = pylops.FunctionOperator(
        on_arrays(K.forward), on_arrays(K.adjoint), K.y.numel() + 2 * x.size, x.size, dtype=x.dtype
    )
    return pyproximal.optimization.primaldual.PrimalDual(
        f, g, A, x, ratio / 4, 1 / (4 * ratio), niter=iterations, callback=callback
    )


def with_deepinv(scan, ratio, iterations):
    import deepinv

    K, fit, prior = Stacked(scan), deepinv.optim.DataFidelity(), deepinv.optim.Prior()
    fit.prox_conjugate, prior.prox = (
        (lambda v, *_, gamma, **__: K.dual_prox(v[0], gamma)[None]),
        (lambda x, *_, **__: K.prox(x)),
    )
    x = K.zero.flatten()[None]
    steps = {"stepsize": ratio / 4, "stepsize_dual": 1 / (4 * ratio), "max_iter": iterations}
    start = {"est": (x, x, 0 * K.forward(x)[None])}
    maps = {"K": lambda v: K.forward(v)[None], "K_adjoint": lambda v: K.adjoint(v[0])[None]}
    return deepinv.optim.PDCP(data_fidelity=fit, prior=prior, custom_init=lambda *_: start, **maps, **steps)(
        x, deepinv.physics.LinearPhysics()
    )


def needed(scan, ratio, is_good, most):
    """The iterations after which the primal–dual method is first as good, with steps τ/σ = ratio²."""
    count = 0

    def callback(x):
        nonlocal count
        count += 1
        if count % 10 == 0 and is_good(torch.from_numpy(x)):
            raise StopIteration

    try:
        with_pyproximal(scan, ratio, most, callback)
    except StopIteration:
        return count
    return np.inf


def race(name, scan, ratios):
    best = ours(scan, PEER_ITERATIONS)

    def is_good(x):
        x = x.reshape(best.x.shape)
        fits = (scan.A(x) - scan.y).norm() <= MISFIT_SLACK * scan.share * scan.y.norm()
        return fits and total_variation(x) <= OBJECTIVE_SLACK * best.objective

    own, counts = next(n for n in range(10, PEER_ITERATIONS, 10) if is_good(ours(scan, n).x)), {}
    for ratio in ratios:
        counts[ratio] = needed(scan, ratio, is_good, min([PEER_ITERATIONS, *counts.values()]))
    tuned, plain = min(counts, key=counts.get), needed(scan, 1.0, is_good, PEER_ITERATIONS)
    works = {peer: partial(peer, scan, tuned, counts[tuned]) for peer in (with_pyproximal, with_deepinv)}
    times = interleaved({ours: partial(ours, scan, own), **works}, 1.0)
    seconds, faster = times[ours], min(works, key=times.get)
    untuned = timed(partial(faster, scan, 1.0, min(plain, PEER_ITERATIONS)), 1)[0] / seconds
    return name, own, seconds, counts[tuned], times[faster] / seconds, f"{'> ' * (plain == np.inf)}{untuned:.1f}"


def main():
    options = arguments(__doc__, data=True)
    folder, device = options.data / "ct", options.device
    groups = {f"0{i}a": [scans.ct(folder / f"0{i}a.npz", device=device)] for i in range(1, 8)}
    groups |= {
        f"ta to td, {arc}°": [scans.ct(folder / f"t{c}.npz", arc, device) for c in "abcd"] for arc in (90, 60, 30)
    }
    groups["coils"], rows = [scans.mri(options.data / "mri" / "coils.npy", device)], []
    for name, group in groups.items():
        seconds, solutions = zip(*(timed(partial(ours, scan), 1) for scan in group), strict=True)
        score = statistics.mean(scan.score(s.x) for scan, s in zip(group, solutions, strict=True))
        solved = f"{sum(int(s.solved) for s in solutions)} of {len(group)}"
        rows.append((name, solved, max(int(s.iterations) for s in solutions), statistics.mean(seconds), f"{score:.3f}"))
    print_table(["scan", "solved", "iterations", "seconds", "score"], rows)
    races = {f"0{i}a": (0.002, 0.003, 0.001, 0.005, 0.0005, 0.01, 0.0003) for i in range(1, 8)} | {
        "coils": (3, 1, 2, 10, 0.5)
    }
    if device != "cpu":
        return
    header = ["to equal quality", "iterations", "seconds", "peer's, tuned", "speed-up over tuned steps", "over τ = σ"]
    print_table(header, [race(name, groups[name][0], ratios) for name, ratios in races.items()])


if __name__ == "__main__":
    with torch.no_grad():
        main()
