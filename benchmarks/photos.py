"""The imaging benchmarks share these test cases."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchsfp.imaging import psnr
from torchsfp.io import read_image, read_kernel
from torchsfp.operators import Blur


@dataclass
class Case:
    y: torch.Tensor
    kernel: torch.Tensor
    clean: torch.Tensor
    noise: float | None = None

    def score(self, x: torch.Tensor) -> float:
        """PSNR; for a captured photo, without 6 pixels at each side."""
        inside = (..., slice(6, -6), slice(6, -6)) if self.noise is None else ...
        return float(psnr(x[inside], self.clean[inside]))


def images(folder: Path, device: str = "cpu") -> list[torch.Tensor]:
    return [read_image(path).tensor().to(device) for path in sorted(folder.glob("*.png"))]


def blurred(data: Path, folder: str, sigma: float, device: str = "cpu") -> list[Case]:
    """Each image under two measured kernels, with circular borders and known noise of sigma / 255."""
    generator, cases = torch.Generator().manual_seed(0), []
    for clean in images(data / folder, device):
        for name in ("levin2", "levin4"):
            kernel = torch.from_numpy(np.load(data / "kernels" / f"{name}.npy")).float().to(device)
            y = Blur(kernel)(clean) + sigma / 255 * torch.randn(clean.shape, generator=generator).to(device)
            cases.append(Case(y, kernel, clean, sigma / 255))
    return cases


def cropped(image: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """Return the part of an image that a blur with real borders leaves."""
    down, across = (side // 2 for side in kernel.shape)
    return image[..., down:-down, across:-across]


def shot(scene: torch.Tensor, kernel: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """Blur a scene with real borders, add noise of the cropped size, and round to 8 bits."""
    return (255 * (Blur(kernel, "valid")(scene) + noise).clamp(0, 1)).round() / 255


def captured(data: Path, device: str = "cpu") -> list[Case]:
    """Photos taken with real camera shake. Their noise is unknown."""
    cases = []
    for path in sorted((data / "captured").glob("photo*_kernel?.png")):
        kernel = read_kernel(path.with_name(path.name.split("_")[1])).to(device)
        y, clean = (read_image(p).tensor().to(device) for p in (path, path.with_stem(f"{path.stem}_sharp")))
        cases.append(Case(y, kernel, clean))
    return cases
