"""This module reads what the options say of the blur: a photo's kernel, one to be found, or a stack's."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.imaging.deblurring.blind import found_kernel
from torchsfp.imaging.deblurring.blind.support import centred, magnified
from torchsfp.imaging.kernels import gaussian, gaussian_kernel, resampled
from torchsfp.io import Picture, read_kernel, read_pictures
from torchsfp.io.read import has_image_content
from torchsfp.io.tiff.calibration import Calibration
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
    def of(picture: Picture, path: Path) -> "PointSpread":
        # Some programs call plain pages channels or times. A few of those may really be, but many are depth.
        if len(picture.axes) == 1 and len(picture.colour) > FEW_CHANNELS:
            picture = replace(picture, axes="Z")
        if "Z" not in picture.axes or picture.length("T") > 1 or min(picture.length("C"), picture.colour.shape[-1]) > 1:
            raise ValueError(
                f"the kernel {path} has {picture.description()}: it must be one volume, or one for each channel"
            )
        kernels = torch.cat([picture.tensor(part)[0] for part in picture.parts(3)])
        if not kernels.isfinite().all() or not (kernels.sum((1, 2, 3)) > 0).all():
            raise ValueError(f"the kernel {path} must be finite, and its weights must sum to more than 0")
        return PointSpread(kernels, picture.calibration)

    def for_each_part(self, stack: Picture, name: str) -> list[Tensor]:
        """Return the kernel of each volume of a stack, on the stack's grid."""
        if "Z" not in stack.axes:
            raise ValueError(
                f"{name} has {stack.description()} but no depth, and the kernel is 3-D: if those are slices, say so in "
                "the file, as under Image, Properties in ImageJ"
            )
        channels = [part.channel for part in stack.parts(3)]
        if len(self.kernels) not in (1, max(channels) + 1):
            raise ValueError(f"the kernel has {len(self.kernels)} channels, but {name} has {max(channels) + 1}")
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
        return [kernels[channel if len(kernels) > 1 else 0] for channel in channels]


@dataclass(kw_only=True)
class Blurs:
    flat: Tensor | None = None
    volume: PointSpread | None = None
    layered: PointSpread | None = None
    """A kernel in three planes, which beside a photo are colours, and beside a stack are slices."""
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
        picture = read_pictures(kernel)[0] if has_image_content(kernel) else None
        if picture is not None and picture.axes:
            return Blurs(volume=PointSpread.of(picture, kernel), **options)
        layered = None
        if picture is not None and picture.planar and ((planes := picture.samples()) != planes[..., :1]).any():
            slices = Picture(np.moveaxis(planes, -1, 0)[..., None], axes="Z", calibration=picture.calibration)
            layered = PointSpread.of(slices, kernel)
        return Blurs(flat=read_kernel(kernel), layered=layered, **options)

    @property
    def given(self) -> bool:
        return self.finds or self.flat is not None or self.volume is not None

    def found_in(self, photo: Tensor, seen: Tensor | None, scale: int, name: str) -> Tensor | None:
        """Find a photo's kernel, on the grid of the result. It is `None` if there is no telling."""
        try:
            kernel = found_kernel(photo, seen, self.size, name)
        except ValueError as error:
            raise ValueError(f"{name}: --kernel-{error}") from error
        if kernel is None:
            return None
        side = len(kernel)
        print(f"{name}: found " + (f"a blur of {side}×{side} pixels" if side > 1 else "no blur"), flush=True)
        return centred(magnified(kernel, scale)) if side > 1 and scale > 1 else kernel

    def of_volumes(self, picture: Picture) -> PointSpread | None:
        """Return the 3-D kernel, if the picture is to be deconvolved by one."""
        return self.volume or (self.layered if picture.axes else None)
