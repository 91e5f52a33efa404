"""Make a table to send us from a GPU: unrolled methods eager, compiled and as a CUDA graph, and the solvers."""

import argparse
import platform
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from families import families
from measure import print_table, timed
from projection import with_torchsfp

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels


def as_cuda_graph(work):
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):  # Libraries make their plans and workspaces at first use, which a capture forbids.
            work()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        result = work()
    return lambda: graph.replay() or result


def unrolled(device, quick):
    """Functions of no arguments, by name, from the same data on every device."""
    torch.manual_seed(0)
    works, iterations = {}, 2 if quick else 16
    for m, n, batch in [(10, 20, 4)] if quick else [(10, 20, 4), (240, 1024, 256)]:
        A, x = (torch.randn(m, n) / n**0.5).to(device), torch.rand(batch, n).to(device)
        problem = sfp.Problem(operators.Matrix(A, norm=2.0), sets.Box(0, 1), sets.Point(x @ A.T))
        for name in ("byrne", "tan-qin-wang-3"):
            works[f"{name}, {m} × {n}, batch {batch}"] = partial(sfp.preset(name, iterations=iterations), problem)
    if not quick:
        blur, photos = operators.Blur(kernels.gaussian(2.0).to(device)), torch.rand(8, 3, 256, 256).to(device)
        works["pretrained, 8 colour photos"] = partial(Restorer.pretrained().to(device), blur(photos), blur, 0.01)
    return works


def solvers(device, quick):
    torch.manual_seed(0)
    batch = 4 if quick else 256
    A, x = torch.randn(240, 1024).to(device), (torch.randn(batch, 1024) * (torch.rand(batch, 1024) < 0.03)).to(device)
    fits = sets.Point(x @ A.T)
    return {
        "solve, sparse recovery": partial(sfp.solve, sfp.Problem(A, sets.L1Ball(x.abs().sum(1)), fits)),
        "minimize, ℓ1": partial(sfp.minimize, sfp.objectives.L1(), sfp.Problem(A, Q=fits)),
        **{f"project, {name}": partial(with_torchsfp, case, device) for name, case in families(batch).items()},
    }


def cell(prepare, work, expected):
    """Milliseconds and the error against the CPU. A failure goes into the table too, since that is what we ask for."""
    try:
        seconds, found = timed(prepare(work))
    except Exception as error:
        return f"failed: {type(error).__name__}: {str(error).partition(chr(10))[0][:80]}"
    return f"{1e3 * seconds:.3g} ({float((found.cpu() - expected).abs().max()):.0e})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cpu tries everything but the CUDA graphs")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and no tests, to check that it works")
    options = parser.parse_args()
    device = torch.device(options.device)
    if device.type == "cuda" and not torch.cuda.is_available():
        print("No CUDA device was found, so nothing was run. `make bench-gpu DEVICE=cpu` tries the rest on the CPU.")
        return
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", "-k", device.type, "--tb=short"]
    outcome = "not run" if options.quick else subprocess.run(command, cwd=Path(__file__).parents[1]).returncode
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.processor() or "CPU"
    print(f"\n{hardware}; torch {torch.__version__}; torchsfp {sfp.__version__}; the tests' exit status: {outcome}\n")
    modes = {"eager": lambda work: work, "compiled": lambda work: torch.compile(lambda: work(), fullgraph=True)}
    modes |= {"CUDA graph": as_cuda_graph} if device.type == "cuda" else {}
    rows, on_cpu = [], unrolled("cpu", options.quick)
    with torch.no_grad():
        for name, work in unrolled(device, options.quick).items():
            torch.compiler.reset()
            seconds, expected = timed(on_cpu[name])
            rows.append((name, 1e3 * seconds, *(cell(prepare, work, expected) for prepare in modes.values())))
    print_table(["ms (largest difference from the CPU)", "CPU", *modes], rows)
    rows, on_cpu = [], solvers("cpu", options.quick)
    for name, work in solvers(device, options.quick).items():
        (slow, expected), (seconds, found) = timed(on_cpu[name], 3), timed(work, 3)
        rows.append((name, 1e3 * slow, 1e3 * seconds, torch.equal(found.status.cpu(), expected.status)))
    print_table(["to a tolerance", "CPU, ms", f"{device}, ms", "same statuses"], rows)


if __name__ == "__main__":
    main()
