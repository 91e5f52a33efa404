"""Run the tests on a GPU and print the tables to send us. Each part has its own process, and under eight minutes.

It needs neither the peers nor a network, and the package need not be installed.
"""

import argparse
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
PART_SECONDS = 470
TESTS = {
    "test-solvers": ["tests/solvers", "tests/problem", "tests/kernels"],
    "test-imaging": ["tests/imaging"],
    "test-rest": [
        "tests",
        *(f"--ignore=tests/{name}" for name in ("solvers", "problem", "kernels", "imaging")),
    ],
}
TABLES = ("projection", "solve", "unrolled", "training")
PARTS = (*TESTS, "test-devices", *TABLES)


def command(part, options):
    if part in TABLES:
        flags = ["--quick"] * options.quick + [f"--release={options.release}"] * bool(options.release)
        return ["benchmarks/gpu_tables.py", part, f"--device={options.device}", *flags]
    workers = ["-n", "auto", "--maxprocesses", "8"] if find_spec("xdist") else []
    pytest = ["-m", "pytest", "-q", "--tb=line", "-rfE", *workers]
    if part in TESTS:
        return [*pytest, f"--device={options.device}", *TESTS[part]]
    return [*pytest, "-m", "other_device", "-k", options.device, "tests/devices"]


def run(part, options):
    """Return how the part ended, and its seconds."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
    environment |= {} if part in TABLES else {"OMP_NUM_THREADS": "2", "CUBLAS_WORKSPACE_CONFIG": ":4096:8"}
    print(f"\n## {part}\n", flush=True)
    start = time.perf_counter()
    try:
        arguments = [sys.executable, "-u", *command(part, options)]
        outcome = (
            "failed" if subprocess.run(arguments, cwd=ROOT, env=environment, timeout=PART_SECONDS).returncode else "ok"
        )
    except subprocess.TimeoutExpired:
        outcome = "out of time"
    return outcome, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--device", default="cuda", help="cpu tries the scripts, without graphs or kernels")
    parser.add_argument(
        "--release", type=Path, help="a folder with the `torchsfp` of a release, to time beside this one"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes and no tests, to check that it works")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: the parts are {', '.join(PARTS)}")
    if options.release is not None:
        options.release = options.release.resolve()
        if not (options.release / "torchsfp").is_dir():
            parser.error(f"{options.release} has no folder torchsfp")
    on_cuda = torch.device(options.device).type == "cuda"
    if on_cuda and not torch.cuda.is_available():
        print("No CUDA device was found, so nothing was run. `--device cpu` tries the tables on the CPU.")
        return 0
    card = torch.cuda.get_device_name(options.device) if on_cuda else "No GPU"
    print(f"{card}; {os.cpu_count()} CPU cores; torch {torch.__version__}")
    outcomes = {
        part: run(part, options) for part in options.parts or (PARTS if on_cuda and not options.quick else TABLES)
    }
    print("\n| part | outcome | seconds |\n| --- | --- | --- |")
    for part, (outcome, seconds) in outcomes.items():
        print(f"| {part} | {outcome} | {seconds:.0f} |")
    return int(any(outcome != "ok" for outcome, _ in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
