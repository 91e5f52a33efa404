"""Score the restorers on JPEG files, with nothing given, as `torchsfp restore` takes them."""

import statistics
import tempfile
from itertools import product
from pathlib import Path

import torch
from measure import arguments, print_table
from PIL import Image

from torchsfp.imaging import Restorer, psnr, restore_jpeg
from torchsfp.io import list_images, read_image


def scores(original, quality, net, folder):
    """Return the PSNR of the file, of the classical restorer, and of the network without its tables and with them."""
    path = Path(folder) / "photo.jpg"
    with Image.open(original) as image:
        image.save(path, quality=quality)
    y, device = read_image(path).tensor(), next(net.parameters()).device
    results = y, restore_jpeg(path, restorer=Restorer()), net(y.to(device)), restore_jpeg(path, restorer=net)
    return [float(psnr(x.cpu().mul(255).round() / 255, read_image(original).tensor())) for x in results]


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    network, rows = Restorer.pretrained().to(options.device), []
    with tempfile.TemporaryDirectory() as temporary, torch.no_grad():
        for name, level in product(("classic5", "colour"), (10, 30, 75)):
            found = [scores(file, level, network, temporary) for file in list_images(options.data / name)]
            rows.append((f"{name}, {level}", *(f"{statistics.mean(row):.2f}" for row in zip(*found, strict=True))))
    print_table(
        ["dB at this quality", "the file", "classical", "pretrained, from the pixels alone", "pretrained"], rows
    )
