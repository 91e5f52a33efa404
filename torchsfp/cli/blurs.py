"""This module reads what the options say of the blur: a photo's kernel, one to be found, or a stack's."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsfp.imaging.deblurring.blind import found_kernel
from torchsfp.imaging.deblurring.blind.support import centred, magnified
from torchsfp.imaging.kernels import gaussian, gaussian_kernel, resampled
from torchsfp.io import read_kernel
from torchsfp.io.calibration import Calibration
from torchsfp.io.stacks import Stack, read_stack, stack_type
from torchsfp.runtime import warn

FEW_CHANNELS = 4
"""A kernel's file with up to this many pages may hold channels. More pages are taken for depth."""
SAME_SIZE = 0.05
"""Voxels whose lengths differ by less than this share count as equal."""


@dataclass
class PointSpread:
    """This holds a microscope's 3-D kernels, of shape (channels or 1, d, h, w), and the size of their voxels."""

    kernels: Tensor
    calibration: Calibration = field(default_factory=Calibration)

    @staticmethod
    def read(path: Path) -> "PointSpread":
        stack = read_stack(path)
        # Some programs call plain pages channels or times. A few of those may really be, but many are depth.
        if stack.axes[1:] == "YX" and (stack.axes[0] == "S" or len(stack.samples) > FEW_CHANNELS):
            stack.axes = "ZYX"
        if "Z" not in stack.axes or stack.length("T") > 1 or (stack.length("C") > 1 and stack.length("S") > 1):
            raise ValueError(
                f"the kernel {path} has {stack.description()}: it must be one volume, or one for each channel"
            )
        kernels = torch.cat([stack.tensor(index)[0] for index in stack.parts(3)])
        if not kernels.isfinite().all() or not (kernels.sum((1, 2, 3)) > 0).all():
            raise ValueError(f"the kernel {path} must be finite, and its weights must sum to more than 0")
        return PointSpread(kernels, stack.calibration)

    def for_each_part(self, stack: Stack, name: str) -> list[Tensor]:
        """Return the kernel of each volume of a stack, on the stack's grid."""
        if "Z" not in stack.axes:
            raise ValueError(
                f"{name} has {stack.description()} but no depth, and the kernel is 3-D: if those are slices, say so in "
                "the file, as under Image, Properties in ImageJ"
            )
        axis = "C" if "C" in stack.axes else "S"
        if len(self.kernels) not in (1, stack.length(axis)):
            raise ValueError(f"the kernel has {len(self.kernels)} channels, but {name} has {stack.length(axis)}")
        kernels, own, other = self.kernels, self.calibration, stack.calibration
        if own.spacing and other.spacing and own.in_micrometres and other.in_micrometres:
            factors = [a / b for a, b in zip(own.spacing, other.spacing, strict=True)]
            if max(abs(factor - 1) for factor in factors) > SAME_SIZE:
                sizes = [" × ".join(f"{length:.3g}" for length in c.spacing or ()) for c in (own, other)]
                differ = f"the kernel's voxels are {sizes[0]} µm, and those of {name} are {sizes[1]} µm"
                if not 1 / 8 <= min(factors) <= max(factors) <= 4:
                    raise ValueError(f"{differ}: correct the one that is wrong")
                warn(f"{differ}, so the kernel was resampled")
                kernels = resampled(kernels, factors)
        return [kernels[index[stack.axes.index(axis)] if len(kernels) > 1 else 0] for index in stack.parts(3)]


@dataclass(kw_only=True)
class Blurs:
    flat: Tensor | None = None
    volume: PointSpread | None = None
    path: Path | None = None
    finds: bool
    size: int | None
    circular: bool
    spacing: list[float] | None

    @staticmethod
    def of(kernel: Path | None, widths: list[float] | None, **options: Any) -> "Blurs":
        if widths is not None and len(widths) == 3:
            return Blurs(volume=PointSpread(gaussian_kernel(widths)[None]), **options)
        if kernel is None:
            return Blurs(flat=None if widths is None else gaussian(widths[0]), **options)
        if stack_type(kernel) is not None:
            return Blurs(volume=PointSpread.read(kernel), **options)
        return Blurs(flat=read_kernel(kernel), path=kernel, **options)

    @property
    def given(self) -> bool:
        return self.finds or self.flat is not None or self.volume is not None

    def of_photo(self, photo: Tensor, seen: Tensor | None, scale: int, name: str) -> Tensor | None:
        """Return the kernel on the grid of the result. It is `None` if there is none, or none could be found."""
        if not self.finds:
            return self.flat
        try:
            kernel = found_kernel(photo, seen, self.size, name)
        except ValueError as error:
            raise ValueError(f"{name}: --kernel-{error}") from error
        if kernel is None:
            return None
        side = len(kernel)
        print(f"{name}: found " + (f"a blur of {side}×{side} pixels" if side > 1 else "no blur"), flush=True)
        return centred(magnified(kernel, scale)) if side > 1 and scale > 1 else kernel

    def of_stacks(self) -> PointSpread | None:
        """Return the 3-D kernel.

        An array (3, h, w), which beside a photo is a kernel in colour, is here three slices.
        """
        if self.path is None:
            return self.volume
        try:
            stack = read_stack(self.path)
        except ValueError:
            return None
        slices = stack.axes[1:] == "YX" and stack.length("X") > 1 and (stack.samples != stack.samples[:1]).any()
        return PointSpread.read(self.path) if slices else None
