"""Measure time and memory against the batch, the pixels and the iterations, and on a 24-megapixel photo."""

import sys
import tempfile
from pathlib import Path

import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from sparse_recovery import instance

import torchsfp as sfp
from torchsfp import cli, sets
from torchsfp.imaging import Restorer, deblur, kernels
from torchsfp.io import Picture, sample_photo, write_image


def recovery(device, batch, **options):
    A, b, radius, _ = (t.to(device) for t in instance(240, 1024, batch, torch.float32))
    return lambda: sfp.solve(sfp.Problem(A, sets.L1Ball(radius), sets.Point(b)), **options)


def iterations(device, count):
    return recovery(device, 256, method="byrne", rtol=0, max_iterations=count)


def enlarged(*size):
    return torch.nn.functional.interpolate(sample_photo().tensor(), size, mode="bilinear")


def classical(device, side, restorer=None):
    photo, kernel = enlarged(side, side)[:, :1].to(device), kernels.gaussian(2.0).to(device)
    return lambda: deblur(photo, kernel, restorer=restorer)


def pretrained(device, side):
    return classical(device, side, Restorer.pretrained().to(device))


@torch.no_grad()
def added_memory(build, device, size):
    for warm_up in (recovery, classical, pretrained):
        warm_up(device, 16)()
    work, before = build(device, size), peak_megabytes()
    work()
    return peak_megabytes() - before


def command(*words):
    sys.argv = ["torchsfp", *words]
    seconds, _ = timed(lambda: cli.app(standalone_mode=False), 1)
    return seconds, peak_megabytes()


@torch.no_grad()
def main():
    device, rows = arguments(__doc__).device, []
    for title, build, sizes in (
        ("sparse recovery: batch", recovery, (256, 2560)),
        ("classical deblurring: side", classical, (400, 1265)),
        ("pretrained deblurring: side", pretrained, (400, 1265)),
        ("byrne: iterations", iterations, (10, 1000)),
    ):
        times = [timed(build(device, size), 3)[0] for size in sizes]
        memory = [in_new_process(added_memory, build, device, size) for size in sizes]
        rows.append((f"{title} {sizes[0]} to {sizes[1]}", *times, times[1] / times[0], *memory))
    print_table(["", "seconds", "then", "ratio", "peak MB added", "then"], rows)
    with tempfile.TemporaryDirectory() as folder:
        write_image(photo := Path(folder, "photo.jpg"), Picture.of(enlarged(4000, 6000)))
        words = "restore", str(photo), "-o", f"{folder}/out.png", "--gaussian", "2", "--force", "--device", device
        rows = [
            (model, *in_new_process(command, *words, "--model", model, frugal=False))
            for model in ("pretrained", "classical")
        ]
    print_table(["24 megapixels in colour", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
