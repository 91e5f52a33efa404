"""The examples share this command line and these pictures."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib import cbook
from matplotlib import pyplot as plt

from torchsfp.imaging import Restorer, psnr
from torchsfp.io import read_image, sample_photo


def arguments(description, **paths):
    """--quick and --output, and an optional path for each keyword, whose value is its help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="the folder for pictures")
    for name, meaning in paths.items():
        parser.add_argument(f"--{name}", type=Path, help=meaning)
    torch.manual_seed(0)
    return parser.parse_args()


def grey_photo(path=None, size=None):
    """(1, 1, H, W) from a file, or the square portrait that Matplotlib ships."""
    image = sample_photo().tensor()[..., :512, :] if path is None else read_image(path).tensor()
    image = image.mean(1, keepdim=True)
    return image if size is None else torch.nn.functional.interpolate(image, size, mode="area")


def head_slice(size):
    """(1, 1, size, size) from the MRI slice that Matplotlib ships."""
    with cbook.get_sample_data("s1045.ima.gz") as file:
        head = torch.from_numpy(np.frombuffer(file.read(), ">u2").astype(np.float32)).reshape(1, 1, 256, 256)
    return torch.nn.functional.interpolate(head / head.max(), size, mode="area")


def save(options, name):
    options.output.mkdir(parents=True, exist_ok=True)
    plt.tight_layout()
    plt.savefig(options.output / f"{name}.png", dpi=110)
    plt.close()
    print(f"wrote {options.output / name}.png\n")


def show_images(options, name, images, columns=4):
    """Save a dict of grey or colour images in [0, 1], under their titles."""
    columns = min(columns, len(images))
    rows = -(-len(images) // columns)
    axes = plt.subplots(rows, columns, figsize=(3 * columns, 3.2 * rows), squeeze=False)[1].flatten()
    for ax in axes:
        ax.axis("off")
    for ax, (title, image) in zip(axes, images.items(), strict=False):
        pixels = image.detach().squeeze()
        ax.imshow(pixels.permute(1, 2, 0).clamp(0, 1) if pixels.ndim == 3 else pixels, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize="medium")
    save(options, name)


@torch.no_grad()
def show_restorations(options, name, clean, A, images):
    """Save `images` beside what total variation and the shipped network make of noiseless measurements."""
    net = Restorer.pretrained(name)
    images = images | {"total variation": Restorer()(A(clean), A, 0.0), net.method.name: net(A(clean), A, 0.0)}
    titled = {f"{title}, {float(psnr(x, clean)):.1f} dB": x for title, x in images.items()}
    print(*titled, sep="\n")
    show_images(options, f"{name}_network", {"truth": clean} | titled)


def print_table(header, rows):
    cells = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in (header, *rows)]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    for name, *rest in cells:
        print(name.ljust(first), *map(str.rjust, rest, others), sep="  ")
    print()
