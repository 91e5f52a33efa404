"""The benchmarks share these helpers for arguments, timing, memory and tables."""

import argparse
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch


def arguments(description: str | None, *, data: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="where torchsfp runs")
    if data:
        parser.add_argument("data", type=Path, help="the data folder that docs/performance.md describes")
    return parser.parse_args()


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median seconds of `work`, and its result. With several repeats, one more call warms up."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        result = work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[-repeats:]), result


def interleaved(works: dict[Any, Callable[[], Any]], seconds: float = 0.1, rounds: int = 5) -> dict[Any, float]:
    """The median seconds of each work. They take turns, so that a machine whose speed drifts favours none."""
    first = {name: timed(work, 1)[0] for name, work in works.items()}
    times: dict[Any, list[float]] = {name: [time] for name, time in first.items()}
    for _ in range(rounds):
        for name, work in works.items():
            if first[name] < 10 * seconds:
                times[name].append(timed(work, min(max(int(seconds / first[name]), 1), 20))[0])
    return {name: statistics.median(found) for name, found in times.items()}


def in_new_process(work: Callable[..., Any], *args: Any, frugal: bool = True) -> Any:
    """Run `work` where peak memory starts afresh. A `frugal` allocator hands freed blocks back at once, but is slow."""
    settings = {"MALLOC_MMAP_THRESHOLD_": "65536"} if frugal else {}
    with patch.dict(os.environ, settings), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def first_calls(work: Callable[[], Any]) -> None:
    """Print the seconds of a call in a new process with no compiled code, and in the process after it."""
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        times = [in_new_process(_once, work, frugal=False) for _ in range(2)]
    print_table(["the first call after installing, s", "the first call of a later process, s"], [times])


def _once(work: Callable[[], Any]) -> float:
    return timed(work, 1)[0]


def peak_megabytes() -> float:
    """The process's peak resident memory, or the GPU's peak if one is in use."""
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 1e6
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak too.
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        return (f"{value:.0f}" if 1000 <= value < 1e6 else f"{value:.3g}") if isinstance(value, float) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(cell, row)), "|")
    print(flush=True)
