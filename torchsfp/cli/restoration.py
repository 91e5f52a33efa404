"""This module restores the files that `torchsfp restore` is given."""

import sys
from datetime import timedelta
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import torch.distributed as dist
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from torchsfp.cli.blurs import Blurs
from torchsfp.cli.destinations import Destinations
from torchsfp.cli.messages import EXPECTED_ERRORS, complain
from torchsfp.cli.reconstruction import Reconstruction
from torchsfp.imaging import Poisson, Restorer, psnr, ssim
from torchsfp.imaging.deblurring.photo import restore_photo
from torchsfp.imaging.deblurring.tiles import Track, with_progress_bar
from torchsfp.imaging.measurement.gaps import measured_entries
from torchsfp.imaging.noise import Noise
from torchsfp.io import Picture, check_writable, read_image, read_mask, write_image
from torchsfp.io.matrices import with_zero_first, write_kernel
from torchsfp.io.picture import Array
from torchsfp.io.read import MAX_PIXELS
from torchsfp.io.scans import holds_k_space
from torchsfp.io.stacks import Stack, check_holds_stacks, read_stack, stack_type, write_stack
from torchsfp.io.write import ARRAY_SUFFIXES
from torchsfp.methods.presets import preset
from torchsfp.operators import Bayer, Identity, Mask, Operator
from torchsfp.operators.mosaic import mosaic_as_mask
from torchsfp.ranks import choose_device, process_group


def choose_restorer(model: str, method: str | None = None) -> Restorer:
    if method is not None:
        return Restorer(method=preset(method))
    if model == "classical":
        return Restorer()
    name = "photos" if model == "pretrained" else model
    return Restorer.pretrained(name) if model in ("pretrained", "sensing", "mri") else Restorer.load(model)


def scores(image: Tensor, reference: Tensor) -> str:
    similarity = f", SSIM {float(ssim(image, reference)):.4f}" if min(image.shape[-2:]) >= 11 else ""
    channels = "the grey channel" if image.shape[1] == 1 else "the R, G and B channels together"
    return f"PSNR {float(psnr(image, reference)):.2f} dB{similarity} (over {channels}, on the range 0 to 1)"


def read_reference(path: Path, stack: Stack) -> Array:
    if stack_type(path) is None or (truth := read_stack(path).samples).shape != stack.samples.shape:
        raise ValueError(f"{path} must be a stack of the result's shape, {stack.samples.shape}")
    return truth


def correlation(found: Array, truth: Array) -> float:
    """Return the correlation of two stacks. It is their score, since a stack has no white to measure a PSNR by."""
    a, b = (samples.astype(np.float32) - np.float32(samples.mean(dtype=np.float64)) for samples in (found, truth))
    return float(np.mean(a * b, dtype=np.float64) / max(a.std(dtype=np.float64) * b.std(dtype=np.float64), 1e-300))


def has_own_units(path: Path) -> bool:
    """Tell whether a file has no white: k-space, or a stack of other numbers than unsigned integers."""
    return holds_k_space(path) or ((dtype := stack_type(path)) is not None and dtype.kind != "u")


class Restoration:
    """This knows what to undo in each file, and holds the restorers that do it."""

    def __init__(
        self,
        blurs: Blurs,
        mask: Path | None,
        bayer: str | None,
        scale: int,
        noise: float | Tensor | Poisson | None,
        clip: bool | None,
        model: str | None,
        method: str | None,
        ensemble: bool,
        device: str | None,
    ) -> None:
        self.device, self.blurs, self.scale, self.noise = choose_device(device), blurs, scale, noise
        self.bayer, self.ensemble, self.clip = None if bayer is None else Bayer(bayer), ensemble, clip
        self.mask = None if mask is None else read_mask(mask).to(self.device)
        self.restorer = choose_restorer(model or "pretrained", method).to(self.device)
        self.for_volumes = Restorer() if model is None and method is None and not ensemble else self.restorer
        self.shipped = model in (None, "pretrained") and method is None

    @torch.no_grad()
    def __call__(self, source: Path, destinations: Destinations) -> None:
        target, reference = destinations.target(source), destinations.reference_of(source)
        if holds_k_space(source):
            self._reconstruction(source)(source, target, reference, destinations)
        elif stack_type(source) is not None:
            self._restore_stack(source, target, reference, iter if destinations.is_folder else with_progress_bar)
        else:
            self._restore(source, target, reference, destinations.kernel_target(source))

    def _reconstruction(self, source: Path) -> Reconstruction:
        is_number = self.noise is None or isinstance(self.noise, float)
        if self.blurs.given or self.bayer is not None or self.scale > 1 or not is_number:
            raise ValueError(
                f"{source} holds k-space: leave out --kernel, --gaussian, --bayer, --scale, --poisson and noise maps"
            )
        restorer = Restorer.pretrained("mri").to(self.device) if self.shipped else self.restorer
        mask = None if self.mask is None else with_zero_first(self.mask.cpu())
        return Reconstruction(restorer, mask, cast(float | None, self.noise), self.ensemble, self.device)

    def _restore(self, source: Path, target: Path, reference: Path | None, kernel_target: Path | None) -> None:
        if self.blurs.volume is not None or self.blurs.spacing is not None:
            raise ValueError(f"{source} is no stack of slices: leave out --spacing, and pass a 2-D kernel")
        picture = read_image(source)
        self._check(source, target, picture)
        sharp = None if reference is None else read_image(reference)
        size = (self.scale * picture.colour.shape[0], self.scale * picture.colour.shape[1])
        if sharp is not None and sharp.colour.shape[:2] != size:
            rows, columns = sharp.colour.shape[:2]
            raise ValueError(
                f"{reference} is {columns}×{rows}, but must have the size of the result, {size[1]}×{size[0]}"
            )
        photo, seen = self._measured(picture.tensor())
        kernel = self.blurs.of_photo(photo, seen, self.scale, str(source))
        photos = chain([(photo, seen)], map(self._measured, picture.further_bands()))
        names = (f"{source}" if picture.bands is None else f"{source}, part {i}" for i in count(1))
        restored = partial(self._restored, tables=picture.tables, clip=self._clip(picture.colour))
        picture = picture.with_colour(
            *(restored(*part, kernel, name) for part, name in zip(photos, names, strict=False))
        )
        if kernel_target is not None:
            kernel_target.parent.mkdir(parents=True, exist_ok=True)
            write_kernel(kernel_target, torch.ones(1, 1) if kernel is None else kernel)
            print(f"wrote {kernel_target}", flush=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        write_image(target, picture)
        if sharp is None:
            print(f"wrote {target}", flush=True)
        else:
            print(f"wrote {target}: {scores(*torch.broadcast_tensors(picture.tensor(), sharp.tensor()))}", flush=True)

    def _check(self, source: Path, target: Path, picture: Picture) -> None:
        check_writable(target, picture)
        height, width = picture.colour.shape[:2]
        if self.scale**2 * height * width > MAX_PIXELS:
            raise ValueError(
                f"{source} would grow past the limit of {MAX_PIXELS // 10**6} megapixels: lower --scale, or crop it"
            )
        self._check_maps(source, height, width)
        if self.bayer is not None and picture.bands is not None:
            raise ValueError(f"{source} has several bands, so it is no mosaic: leave out --bayer")
        if self.clip is False and (picture.colour.dtype.kind != "f" or target.suffix.lower() not in ARRAY_SUFFIXES):
            raise ValueError(
                f"--no-clip needs floats to exceed white in: {source} and {target} must be .tif or .npy of them"
            )

    def _check_maps(self, source: Path, height: int, width: int) -> None:
        for name, values in (("mask", self.mask), ("noise map", self.noise)):
            if isinstance(values, Tensor) and values.shape[-2:] != (height, width):
                rows, columns = values.shape[-2:]
                raise ValueError(
                    f"the {name} is {columns}×{rows}, but {source} is {width}×{height}: they must have one size"
                )

    def _restore_stack(self, source: Path, target: Path, reference: Path | None, track: Track) -> None:
        """Restore each volume of a stack under a 3-D kernel, or else each slice as a photo."""
        if self.blurs.finds or self.bayer is not None or self.scale > 1:
            raise ValueError(f"{source} is a stack: leave out --kernel auto, --bayer and --scale")
        check_holds_stacks(target)
        stack, spread = read_stack(source), self.blurs.of_stacks()
        self._check_maps(source, stack.length("Y"), stack.length("X"))
        truth = None if reference is None else read_reference(reference, stack)
        values = np.empty(stack.samples.shape, np.float32)
        if spread is None:
            restored = partial(self._restored, found=None, clip=self._clip(stack.samples))
            for index in track(list(stack.parts(2))):
                part = self._measured(stack.tensor(index))
                values[index] = restored(*part, self.blurs.flat, str(source))[0, 0].numpy(force=True)
        else:
            kernels, spacing = spread.for_each_part(stack, str(source)), self.blurs.spacing or stack.calibration.spacing
            for number, (index, kernel) in enumerate(zip(stack.parts(3), kernels, strict=True), 1):
                name = f"{source}, volume {number} of {len(kernels)}" if len(kernels) > 1 else str(source)
                volume = self._restored(
                    *self._measured(stack.tensor(index)), kernel, name, spacing=spacing, track=track, clip=self.clip
                )
                values[index] = volume[0, 0].numpy(force=True)
        stack = stack.with_values(values, str(source), floats=self.clip is False)
        target.parent.mkdir(parents=True, exist_ok=True)
        write_stack(target, stack)
        score = "" if truth is None else f": correlation {correlation(stack.samples, truth):.4f}"
        print(f"wrote {target}{score}", flush=True)

    def _clip(self, samples: Array) -> bool | None:
        """Force the range of unsigned integers, which can hold nothing beyond it."""
        return True if self.clip is None and samples.dtype.kind == "u" else self.clip

    def _measured(self, photo: Tensor) -> tuple[Tensor, Tensor | None]:
        """Move the photo to the device, give a mosaic its three channels, and say which pixels were measured."""
        photo = photo.to(self.device)
        holes: Operator = Identity() if self.mask is None else Mask(self.mask)
        if self.bayer is not None:
            photo = photo.expand(-1, 3, -1, -1)
            holes = mosaic_as_mask(self.bayer if self.mask is None else holes @ self.bayer, photo)
        return photo, measured_entries(photo, holes)

    def _restored(self, photo: Tensor, seen: Tensor | None, kernel: Tensor | None, name: str, **options: Any) -> Tensor:
        # As in `deblur`, a photo with too few edges is left alone, unless its noise is stated.
        stated = 0.0 if self.blurs.finds and kernel is None and self.noise is None else self.noise

        def tell(noise: Noise) -> None:
            if stated is None:
                print(f"{name}: found {noise.description()}", flush=True)

        options.setdefault("found", tell)
        try:
            image = restore_photo(
                photo,
                self.restorer if photo.ndim == 4 else self.for_volumes,
                None if kernel is None else kernel.to(self.device),
                mask=seen,
                scale=self.scale,
                noise=stated,
                estimated=self.blurs.finds,
                circular=self.blurs.circular,
                ensemble=self.ensemble,
                **options,
            )
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
        if not image.isfinite().all():
            raise FloatingPointError(f"{name}: the result is not finite, and was not written: try --model classical")
        return image


def restore_all(restoration: Restoration, destinations: Destinations) -> bool:
    """Restore this rank's share of the photos, and return whether every rank restored all of its own."""
    with process_group(torch.device("cpu"), timedelta(days=7)) as (rank, ranks):
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console, failures = Console(stderr=True, soft_wrap=True), torch.zeros(())
        hidden = rank > 0 or not destinations.is_folder
        with Progress(*columns, console=console, disable=hidden, redirect_stdout=sys.stdout.isatty()) as bar:
            for photo in bar.track(destinations.photos[rank::ranks], description="restoring"):
                try:
                    restoration(photo, destinations)
                except EXPECTED_ERRORS as error:
                    complain(error)
                    failures += 1
        if ranks > 1:  # torchrun stops every rank when one fails, so none may exit before all have finished.
            dist.all_reduce(failures)
    return not failures
