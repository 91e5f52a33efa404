"""Fine-tune on pairs with column stripes, and measure how long a run waits for 12-megapixel files."""

import os
import tempfile
from pathlib import Path

import photos
import torch
from measure import arguments, print_table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.functional import interpolate

from torchsfp.imaging import Restorer, psnr
from torchsfp.io import Picture, read_image, write_image
from torchsfp.training import train

FILES, STEPS = 80, 300
"""Decoded, the files take 2.9 GB, so they do not stay in memory."""


def striped(x):
    return (x + 0.04 * torch.randn(x.shape[-1], device=x.device) + 0.01 * torch.randn_like(x)).clamp(0, 1)


def stripes(data, folder, device):
    for name in ("clean", "striped"):
        (folder / name).mkdir()
    for path in sorted((data / "train400").iterdir())[:40]:
        x = read_image(path).tensor()
        write_image(folder / "clean" / path.name, Picture.of(x))
        write_image(folder / "striped" / path.name, Picture.of(striped(x)))
    start = Restorer.pretrained().to(device)
    options = {"degraded": folder / "striped", "start_from": start, "steps": 100, "device": device, "progress": False}
    tuned = train(folder / "clean", folder / "stripes", **options)
    pairs = [(x, striped(x)) for x in photos.images(data / "set7", device)]
    with torch.no_grad():
        scores = [torch.cat([psnr(f(y), x) for x, y in pairs]).mean() for f in (lambda y: y, start, tuned)]
    print_table(
        ["set7 with stripes", "input", "pretrained", "after 100 steps"], [("dB", *(f"{s:.2f}" for s in scores))]
    )


def waiting(data, folder, device):
    """The files are links to a few enlarged photos with noise, so that they take as long to decode as a camera's."""
    rows = []
    for suffix in ("jpg", "png"):
        (large := folder / suffix).mkdir()
        for i, path in enumerate(sorted((data / "train_colour").iterdir())[:4]):
            x = interpolate(read_image(path).tensor(), (3000, 4000), mode="bicubic")
            write_image(large / f"{i}.{suffix}", Picture.of(x + 0.01 * torch.randn_like(x)))
        for i in range(4, FILES):
            os.link(large / f"{i % 4}.{suffix}", large / f"{i}.{suffix}")
        shares = []
        for workers in (0, 1):
            train(
                large, run := folder / f"{suffix}{workers}", steps=STEPS, workers=workers, device=device, progress=False
            )
            waits = EventAccumulator(str(run)).Reload().Scalars("train/seconds waiting for data")[1:]
            seconds = waits[-1].wall_time - waits[0].wall_time
            shares.append(f"{sum(wait.value for wait in waits) / seconds:.1%} of {seconds / len(waits):.2f} s")
        rows.append((suffix.upper(), *shares))
    print_table(["a step's wait for 12-megapixel files", "no worker", "one worker"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as name:
        stripes(options.data, Path(name), options.device)
        waiting(options.data, Path(name), options.device)
