"""Seeded images of the kinds that people restore, (1, C, H, W) in [0, 1], and the ways in which they are degraded."""

from dataclasses import dataclass

import numpy as np
import stacks
import torch
from line_art import Page
from PIL import Image

from torchsfp.imaging import kernels
from torchsfp.io import list_images
from torchsfp.operators import Blur

SIDE = 224
FOLDERS = "set11", "classic5", "colour", "set7"


def tensor_of(image):
    return torch.from_numpy(np.atleast_3d(image).astype(np.float32)).permute(2, 0, 1)[None] / 255


def any_photo(rng, data):
    paths = [path for folder in FOLDERS for path in list_images(data / folder)]
    image = Image.open(paths[rng.integers(len(paths))])
    return image.convert("RGB" if image.mode == "RGB" else "L")


def part_of(image, rng):
    left, top = (int(rng.integers(length - SIDE + 1)) for length in image.size)
    return tensor_of(image.crop((left, top, left + SIDE, top + SIDE)))


def photo(rng, data):
    return part_of(any_photo(rng, data), rng)


def thumbnail(rng, data):
    method = rng.choice([Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BOX])
    return tensor_of(any_photo(rng, data).resize((int(rng.integers(32, 97)),) * 2, method))


def drawn(draw):
    def scene(rng, _):
        draw(page := Page(rng))
        return part_of(page.image.reduce(page.fine).convert("RGB" if page.coloured else "L"), rng)

    return scene


def stars(rng, _):
    points = (rng.random((SIDE, SIDE)) < 10 ** rng.uniform(-3.3, -2)) * rng.pareto(1.5, (SIDE, SIDE)).clip(0, 10)
    light = Blur(kernels.gaussian(rng.uniform(0.4, 1.0)))(torch.from_numpy(points).float()[None, None]).relu()
    return rng.choice([0.0, 0.02, 0.1]) + 0.9 * light / light.max()


def cells(rng, _):
    draw = stacks.cells if rng.random() < 0.6 else stacks.filaments
    light = draw((12, SIDE, SIDE), torch.Generator().manual_seed(int(rng.integers(2**31)))).mean(0)[None, None]
    return rng.choice([0.0, 0.05]) + 0.9 * light / light.max()


KINDS = {
    "photos": photo,
    "print": drawn(Page.print),
    "charts": drawn(Page.chart),
    "codes": drawn(Page.code),
    "thumbnails": thumbnail,
    "stars": stars,
    "cells": cells,
}
CONDITIONS = "clean", "noisy", "exact kernel", "inexact kernel", "sharp, kernel to be found"


@dataclass
class Shot:
    truth: torch.Tensor
    y: torch.Tensor
    kernel: torch.Tensor | None
    description: str


def with_noise(x, rng, levels):
    level, generator = rng.choice(levels), torch.Generator().manual_seed(int(rng.integers(2**31)))
    if level and rng.random() < 0.3:
        gain = level**2 / float(x.mean())
        return gain * torch.poisson(x.relu() / gain, generator), f"photon noise of {level}"
    return x + level * torch.randn(x.shape, generator=generator), f"noise of {level}"


def blur_and_kernel(rng, error, small):
    """The true blur and the kernel that is stated for it, whose size is off by this factor."""
    kind, size = rng.choice(["Gaussian", "defocus", "shake"]), rng.uniform(1, 1.4 if small else 2)
    if kind == "shake":
        blur = kernels.shake(2 * round(4 * size) + 1, torch.Generator().manual_seed(int(rng.integers(2**31))))
        return blur, blur if error == 1 else kernels.resampled(blur, (error, error)), kind
    make, size = (kernels.gaussian, size) if kind == "Gaussian" else (kernels.defocus, 2 * size)
    return make(size), make(error * size), kind


def shot(kind, condition, seed, data):
    """Draw a scene, degrade it, and round it as a file does: to 16 bits for stars and cells, and else to 8."""
    rng = np.random.default_rng([list(KINDS).index(kind), CONDITIONS.index(condition), seed])
    white = 65535 if kind in ("stars", "cells") else 255
    y = truth = (white * KINDS[kind](rng, data)).round() / white
    kernel, words = None, []
    if condition.endswith("exact kernel"):
        error = rng.choice([0.8, 1.1, 1.25]) if condition == "inexact kernel" else 1
        blur, kernel, name = blur_and_kernel(rng, error, kind == "thumbnails")
        y, noise = with_noise(Blur(blur, "reflect")(truth), rng, [0, 0.002, 0.01, 0.03])
        words = [f"{name} stated {error} times as wide" if error != 1 else name, noise]
    elif condition == "noisy":
        y, *words = with_noise(truth, rng, [0.005, 0.01, 0.01, 0.02, 0.05, 0.1])
    y = (white * y.clamp(0, 1)).round() / white
    return Shot(truth, y, kernel, ", ".join([f"{kind} {seed}", condition, *words]))
