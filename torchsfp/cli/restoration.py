"""Restoring files."""

import sys
from datetime import timedelta
from itertools import chain, count
from pathlib import Path
from typing import cast

import torch
import torch.distributed as dist
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from torchsfp.cli.destinations import Destinations
from torchsfp.cli.messages import EXPECTED_ERRORS, complain
from torchsfp.cli.reconstruction import Reconstruction
from torchsfp.imaging import Poisson, Restorer, kernels, psnr, ssim
from torchsfp.imaging.files import Picture, check_writable, read_image, read_kernel, read_mask, write_image
from torchsfp.imaging.files.k_space import holds_k_space
from torchsfp.imaging.files.matrices import with_zero_first
from torchsfp.imaging.files.read import MAX_PIXELS
from torchsfp.imaging.files.write import ARRAY_SUFFIXES
from torchsfp.imaging.gaps import measured_entries
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.photo import restore_photo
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


class Restoration:
    """What to undo in each photo, and with what."""

    def __init__(
        self,
        kernel: Path | None,
        gaussian: float | None,
        mask: Path | None,
        bayer: str | None,
        scale: int,
        noise: float | Tensor | Poisson | None,
        clip: bool,
        model: str,
        method: str | None,
        ensemble: bool,
        device: str | None,
    ) -> None:
        self.device, self.scale, self.noise = choose_device(device), scale, noise
        self.bayer, self.ensemble, self.clip = None if bayer is None else Bayer(bayer), ensemble, clip
        blur = read_kernel(kernel) if kernel is not None else None if gaussian is None else kernels.gaussian(gaussian)
        self.kernel = None if blur is None else blur.to(self.device)
        self.mask = None if mask is None else read_mask(mask).to(self.device)
        self.restorer = choose_restorer(model, method).to(self.device)
        self.shipped = model == "pretrained" and method is None

    def __call__(self, source: Path, destinations: Destinations) -> None:
        target, reference = destinations.target(source), destinations.reference_of(source)
        if holds_k_space(source):
            self._reconstruction(source)(source, target, reference, destinations)
        else:
            self._restore(source, target, reference)

    def _reconstruction(self, source: Path) -> Reconstruction:
        is_number = self.noise is None or isinstance(self.noise, float)
        if self.kernel is not None or self.bayer is not None or self.scale > 1 or not is_number:
            raise ValueError(
                f"{source} holds k-space: leave out --kernel, --gaussian, --bayer, --scale, --poisson and noise maps"
            )
        restorer = Restorer.pretrained("mri").to(self.device) if self.shipped else self.restorer
        mask = None if self.mask is None else with_zero_first(self.mask.cpu())
        return Reconstruction(restorer, mask, cast(float | None, self.noise), self.ensemble, self.device)

    @torch.no_grad()
    def _restore(self, source: Path, target: Path, reference: Path | None) -> None:
        picture = read_image(source)
        self._check(source, target, picture)
        sharp = None if reference is None else read_image(reference)
        size = (self.scale * picture.colour.shape[0], self.scale * picture.colour.shape[1])
        if sharp is not None and sharp.colour.shape[:2] != size:
            rows, columns = sharp.colour.shape[:2]
            raise ValueError(
                f"{reference} is {columns}×{rows}, but must have the size of the result, {size[1]}×{size[0]}"
            )
        photos = chain([picture.tensor()], picture.further_bands())
        names = (f"{source}" if picture.bands is None else f"{source}, part {i}" for i in count(1))
        picture = picture.with_colour(*map(self._restored, photos, names))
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
        for name, values in (("mask", self.mask), ("noise map", self.noise)):
            if isinstance(values, Tensor) and values.shape[-2:] != (height, width):
                rows, columns = values.shape[-2:]
                raise ValueError(
                    f"the {name} is {columns}×{rows}, but {source} is {width}×{height}: they must have one size"
                )
        if self.bayer is not None and picture.bands is not None:
            raise ValueError(f"{source} has several bands, so it is no mosaic: leave out --bayer")
        if not self.clip and (picture.colour.dtype.kind != "f" or target.suffix.lower() not in ARRAY_SUFFIXES):
            raise ValueError(
                f"--no-clip needs floats to exceed white in: {source} and {target} must be .tif or .npy of them"
            )

    def _restored(self, photo: Tensor, name: str) -> Tensor:
        def tell(noise: Noise) -> None:
            if self.noise is None:
                print(f"{name}: found {noise.description()}", flush=True)

        photo = photo.to(self.device)
        holes: Operator = Identity() if self.mask is None else Mask(self.mask)
        try:
            if self.bayer is not None:
                photo = photo.expand(-1, 3, -1, -1)
                holes = mosaic_as_mask(self.bayer if self.mask is None else holes @ self.bayer, photo)
            image = restore_photo(
                photo,
                self.restorer,
                self.kernel,
                mask=measured_entries(photo, holes),
                scale=self.scale,
                noise=self.noise,
                ensemble=self.ensemble,
                clip=self.clip,
                found=tell,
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
