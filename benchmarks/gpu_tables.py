"""These are the tables of `gpu.py`. Each figure is a ratio to a baseline in the same run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from families import families
from measure import print_table, timed
from projection import both_passes, own_layer
from torch.profiler import ProfilerActivity, profile

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels


def held_layers(device, batch):
    """For each family, the seconds of a held `Projection` forward and backward, and its x."""
    found = {}
    for name, case in families(batch).items():
        layer, u = own_layer(case, device), torch.tensor(case.u, device=device)
        both_passes(layer, u)  # A layer keeps its preparation from the second call on.
        found[name] = timed(partial(both_passes, layer, u), 3)
    return found


def released_seconds(folder, device, batch):
    code = (
        f"import json, gpu_tables as t; print(json.dumps([s for s, _ in t.held_layers({device!r}, {batch}).values()]))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(Path(__file__).resolve().parent)])}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment))


def projection(options):
    batch, rows = 4 if options.quick else 4096, []
    here, there = held_layers("cpu", batch), held_layers(options.device, batch)
    released = options.release and released_seconds(options.release, options.device, batch)
    for i, (name, (seconds, x)) in enumerate(there.items()):
        slow, expected = here[name]
        over_release = released[i] / seconds if released else "no --release"
        rows.append((name, 1e3 * seconds, slow / seconds, over_release, float((x.cpu() - expected).abs().max())))
    cpu = f"speed-up over {torch.get_num_threads()} CPU threads"
    print_table([f"batch of {batch}, both passes", "ms", cpu, "over the release", "largest difference"], rows)


def sparse_signals(m, n, batch, device):
    torch.manual_seed(0)
    A, x = torch.randn(m, n) / m**0.5, torch.randn(batch, n) * (torch.rand(batch, n) < m / n / 8)
    return A.to(device), (x @ A.T).to(device), x.abs().sum(1).to(device)


def solve(options):
    m, n, batch = (12, 30, 4) if options.quick else (120, 512, 64)
    A, b, radius = sparse_signals(m, n, batch, options.device)
    rows = []
    for title, C in (("ℓ1 ball", sets.L1Ball(radius)), ("box", sets.Box(-1, 1))):
        problem = sfp.Problem(A, C, sets.Point(b))
        for name, job in (
            ("solve, tan-qin-wang-3", partial(sfp.solve, problem, "tan-qin-wang-3", max_iterations=2000)),
            ("solve, the default", partial(sfp.solve, problem)),
            (
                "project",
                partial(sfp.project, torch.ones(batch, n, device=options.device), problem, max_iterations=2000),
            ),
        ):
            problem.capturable = False
            slow, expected = timed(job, 3)
            problem.capturable = None
            seconds, found = timed(job, 3)
            same = int((found.status == expected.status).sum())
            rows.append((f"{name}, {title}", int(found.iterations.max()), 1e3 * seconds, slow / seconds, same))
    print_table(
        [f"{m} × {n}, batch {batch}", "iterations", "ms", "speed-up over the eager loop", "same statuses"], rows
    )


@torch.no_grad()
def unrolled(options):
    (m, n, batch), iterations = ((12, 30, 4), 2) if options.quick else ((240, 1024, 4096), 16)
    A, b, _ = sparse_signals(m, n, batch, options.device)
    problem, rows = sfp.Problem(operators.Matrix(A, norm=3.2), sets.Box(-1, 1), sets.Point(b)), []
    for name, pairs in (("byrne", 1), ("tan-qin-wang-3", 2))[: 1 if options.quick else 2]:
        net = sfp.preset(name, iterations=iterations)
        products, _ = timed(lambda count=pairs * iterations: [(b @ A @ A.T).shape for _ in range(count)])
        slow, expected = timed(partial(net, problem))
        net.compile()
        first, _ = timed(partial(net, problem), 1)
        seconds, x = timed(partial(net, problem))
        rows.append((name, first, 1e3 * seconds, slow / seconds, seconds / products, float((x - expected).abs().max())))
    header = [
        "seconds to compile",
        "compiled, ms",
        "speed-up over eager",
        "over its products alone",
        "largest difference",
    ]
    print_table([f"{iterations} iterations at {m} × {n}, batch {batch}", *header], rows)
    rows, shape = [], (1, 1, 32, 32) if options.quick else (8, 3, 256, 256)
    blur = operators.Blur(kernels.gaussian(2.0))
    y = blur(torch.rand(shape))
    slow, expected = timed(partial(Restorer.pretrained(), y, blur, 0.01), 3)
    restorer = Restorer.pretrained().to(options.device)
    seconds, x = timed(partial(restorer, y.to(options.device), blur.to(options.device), 0.01))
    row = (f"photos {shape}", 1e3 * seconds, slow / seconds, float((x.cpu() - expected).abs().max()))
    print_table(["`Restorer.pretrained()`", "ms", "speed-up over the CPU", "largest difference"], [row])


def training(options):
    """Two runs of different lengths differ by their later steps alone, without the set-up and the validation."""
    torch.manual_seed(0)
    images = list(torch.nn.functional.interpolate(torch.rand(16, 1, 16, 16), 128, mode="bicubic").clamp(0, 1))
    sizes = {"batch_size": 1, "patch_size": 16, "iterations": 1, "widths": (2,)} if options.quick else {}
    short, long = (1, 3) if options.quick else (20, 120)

    def train(steps):
        with tempfile.TemporaryDirectory() as folder:
            sfp.training.train(images, folder, steps=steps, device=options.device, progress=False, **sizes)

    def busy_seconds(steps):
        if torch.device(options.device).type != "cuda":
            return 0.0
        with profile(activities=[ProfilerActivity.CUDA]) as profiled:
            train(steps)
        return sum(event.self_device_time_total for event in profiled.key_averages()) / 1e6

    train(short)
    seconds = (timed(partial(train, long), 1)[0] - timed(partial(train, short), 1)[0]) / (long - short)
    busy = (busy_seconds(2 * short) - busy_seconds(short)) / short
    print_table(["a training step, ms", "the GPU is idle for"], [(1e3 * seconds, f"{1 - busy / seconds:.0%}")])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (projection, solve, unrolled, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--release")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    tables[given.table](given)
