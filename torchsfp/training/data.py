"""Batches that depend on the seed and the step alone, so that a resumed or distributed run sees the same ones."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms import v2

from torchsfp.imaging.files import list_images, read_image
from torchsfp.training.degradations import Batch
from torchsfp.training.draws import uniform
from torchsfp.training.measurements import Measurements
from torchsfp.training.settings import Settings

CACHED_PIXELS = 500_000_000
VALIDATION_BATCHES = 16


@contextmanager
def seeded(*key: object) -> Iterator[None]:
    """Seed the CPU's global generator from a key, and put it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int.from_bytes(hashlib.sha256(repr(key).encode()).digest()[:4]))
        yield


class Patches:
    """The images under a folder, split for training and validation. Those that fit in 2 GB stay in memory."""

    def __init__(self, folder: Path, settings: Settings, measurements: Measurements) -> None:
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder: name a folder of images to train on")
        self.settings, self.measurements = settings, measurements
        self.cache: dict[Path, Tensor] = {}
        self.in_colour: set[Path] = set()
        paths, pixels, digest = [], 0, hashlib.sha256()
        for path in list_images(folder, recursive=True):
            try:
                image = self.read(path)
                if min(image.shape[-2:]) < settings.patch_size:
                    raise ValueError(f"{path} is smaller than a patch of {settings.patch_size} pixels")
            except (ValueError, OSError) as error:
                warnings.warn(f"left out of training: {error}", stacklevel=2)
                continue
            paths.append(path)
            if settings.colour and len(image) == 3 and (image != image[0]).any():
                self.in_colour.add(path)
            digest.update(_with_channels(image, 1).numpy().tobytes())
            if (pixels := pixels + image.numel()) <= CACHED_PIXELS:
                self.cache[path] = image
        if len(paths) < 2:
            raise ValueError(f"{folder} has {len(paths)} usable images, but training and validation need two or more")
        self.fingerprint = digest.hexdigest()
        with seeded(settings.seed, "split"):
            shuffled = [paths[i] for i in torch.randperm(len(paths))]
        held_out = min(max(1, round(settings.validation_share * len(paths))), len(paths) - 1)
        self.validation_paths, self.training_paths = shuffled[:held_out], shuffled[held_out:]
        self.training_colour, self.validation_colour = (
            [path for path in part if path in self.in_colour] for part in (self.training_paths, self.validation_paths)
        )

    def read(self, path: Path) -> Tensor:
        if path in self.cache:
            return self.cache[path]
        return read_image(path).tensor()[0]

    def training_batch(self, step: int) -> Batch:
        with seeded(self.settings.seed, "train", step):
            return self._draw(self.training_paths, self.training_colour, step, self.settings.batch_size)

    def validation_batches(self) -> list[Batch]:
        with seeded(self.settings.seed, "validate"):
            count = max(VALIDATION_BATCHES, len(self.measurements.tasks))
            return [self._draw(self.validation_paths, self.validation_colour, i, 4) for i in range(count)]

    def _draw(self, paths: list[Path], coloured: list[Path], step: int, count: int) -> Batch:
        def crop(shape: tuple[int, ...]) -> Tensor:
            return self._crop(coloured if coloured and shape[0] == 3 else paths, count, shape)

        return self.measurements.draw(crop, step, bool(coloured))

    def _crop(self, paths: list[Path], count: int, shape: tuple[int, ...]) -> Tensor:
        channels, height, width = shape
        crop = v2.RandomCrop((height, width), pad_if_needed=True, padding_mode="reflect")
        augment = v2.Compose([crop, v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
        picked, side = [paths[i] for i in torch.randint(len(paths), (count,))], max(height, width)
        images = [_varied(self.read(path), side) if path in self.in_colour else self.read(path) for path in picked]
        chosen = [_mirrored(image, side // 2) for image in images]
        patches = [_with_channels(augment(image), channels) for image in chosen]
        # Stronger contrast stands in for the sharp graphics and highlights that a folder of photos has few of.
        adjust = v2.functional.adjust_contrast
        return torch.stack(
            [adjust(p.mT if uniform(0, 1) < 0.5 and height == width else p, uniform(0.8, 1.4)) for p in patches]
        )


def _varied(image: Tensor, side: int) -> Tensor:
    """A part of a colour photo, often shrunk, since a JPEG has chroma at half resolution; in other, bolder colours."""
    extent = min(round(side * max(1.0, uniform(0.6, 2.2))), *image.shape[-2:])
    if extent >= side:
        image = v2.functional.resize(v2.RandomCrop(extent)(image), [side, side], v2.InterpolationMode.BICUBIC)
    if uniform(0, 1) < 0.5:
        image = image[torch.randperm(3)]
    return torch.lerp(image.mean(0, keepdim=True), image, max(1.0, uniform(0.4, 2.0)))


def _with_channels(image: Tensor, channels: int) -> Tensor:
    converted: Tensor = v2.functional.rgb_to_grayscale(image) if channels == 1 else image.expand(channels, -1, -1)
    return converted.clamp(0, 1)


def _mirrored(image: Tensor, side: int) -> Tensor:
    """The image beside its reflections, until both of its sides exceed `side`."""
    for dim in (-2, -1):
        while image.shape[dim] <= side:
            image = torch.cat([image, image.flip(dim)], dim)
    return image
