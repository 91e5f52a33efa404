"""Score deconvolved volumes against Richardson–Lucy at the count that the truth shows to be best."""

import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from stacks import (
    cells,
    correlation,
    decibels,
    filaments,
    hairlines,
    photographed,
    richardson_lucy,
    smooth_cells,
    widefield,
)

from torchsfp import cli
from torchsfp.imaging import deblur, gaussian_kernel
from torchsfp.imaging.deblurring.point_spread import ready_point_spread

MOST_ITERATIONS = 1000
KERNELS = {"widefield": widefield(), "confocal": gaussian_kernel((2.5, 1.3, 1.3))}


def best_count(iterates, score):
    """The best score, its count and the seconds until then. It gives up once the score has long been falling."""
    best, seconds = (-np.inf, 0, 0.0), 0.0
    for count in range(1, MOST_ITERATIONS + 1):
        start = time.perf_counter()
        x = next(iterates)
        seconds += time.perf_counter() - start
        best = max(best, (score(x), count, seconds))
        if count > 1.3 * best[1] + 10:
            break
    return best


def command(*words):
    sys.argv = ["torchsfp", "restore", *map(str, words)]
    return timed(lambda: cli.app(standalone_mode=False), 1)[0], peak_megabytes()


def bars(data, folder):
    paths = [data / "volumes" / "bars" / f"{name}.tif" for name in ("data", "kernel", "actual")]
    stack, kernel, truth = (torch.from_numpy(tifffile.imread(path)) for path in paths)
    command(paths[0], "--kernel", paths[1], "--border", "circular", "-o", folder / "bars.tif")
    centred = ready_point_spread(kernel / kernel.sum(), stack.shape, True)
    rows = [("the input", correlation(stack, truth), "")]
    for name, given in (("as it is", kernel), ("centred as ours is", centred)):
        score, count, _ = best_count(richardson_lucy(stack, given, circular=True), lambda x: correlation(x, truth))
        rows.append((f"Richardson–Lucy, with the kernel {name}", score, count))
    rows.append(("torchsfp restore", correlation(torch.from_numpy(tifffile.imread(folder / "bars.tif")), truth), ""))
    print_table(["bars", "correlation", "best count"], rows)


def simulated(device):
    rows = []
    for draw, name, photons in product((cells, smooth_cells, filaments, hairlines), KERNELS, (30, 1000)):
        counts, truth, kernel = (v.to(device) for v in (*photographed(draw, KERNELS[name], photons), KERNELS[name]))
        seconds, x = timed(lambda counts=counts, kernel=kernel: deblur(counts, kernel, dims=3), 1)
        score, count, theirs = best_count(richardson_lucy(counts, kernel), lambda x, truth=truth: decibels(x, truth))
        scores = (f"{value:.2f}" for value in (decibels(counts, truth), decibels(x, truth), score))
        rows.append((f"{draw.__name__.replace('_', ' ')}, {name}, {photons} photons", *scores, count, theirs / seconds))
    print_table(["PSNR", "the input", "torchsfp", "Richardson–Lucy", "its best count", "speed-up"], rows)


def large(folder, device):
    piece = photographed(cells, KERNELS["widefield"], 1000, (64, 128, 128))[0].numpy().astype(np.uint16)
    tifffile.imwrite(psf := folder / "psf.tif", KERNELS["widefield"].numpy())
    rows = []
    for side in (256, 512):
        tifffile.imwrite(stack := folder / "stack.tif", np.tile(piece, (1, side // 128, side // 128)))
        words = stack, "--kernel", psf, "-o", folder / "out.tif", "--force", "--device", device
        rows.append((f"64 × {side} × {side}", *in_new_process(command, *words, frugal=False)))
    print_table(["from file to file", "seconds", "peak MB"], rows)


@torch.no_grad()
def main():
    options = arguments(__doc__, data=True)
    with tempfile.TemporaryDirectory() as folder:
        bars(options.data, Path(folder))
        simulated(options.device)
        large(Path(folder), options.device)


if __name__ == "__main__":
    main()
