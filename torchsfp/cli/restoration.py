"""Restoring files."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import Tensor

from torchsfp.cli.destinations import Destinations
from torchsfp.cli.messages import EXPECTED_ERRORS, complain
from torchsfp.imaging import Restorer, kernels, psnr, ssim
from torchsfp.imaging.files import check_writable, read_image, read_kernel, read_mask, write_image
from torchsfp.imaging.files.read import MAX_PIXELS
from torchsfp.imaging.photo import restore_photo
from torchsfp.methods.presets import preset
from torchsfp.operators import Bayer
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
        noise: float | None,
        model: str,
        method: str | None,
        ensemble: bool,
        device: str | None,
    ) -> None:
        self.device, self.scale, self.noise = choose_device(device), scale, noise
        self.bayer, self.ensemble = None if bayer is None else Bayer(bayer), ensemble
        blur = read_kernel(kernel) if kernel is not None else None if gaussian is None else kernels.gaussian(gaussian)
        self.kernel = None if blur is None else blur.to(self.device)
        self.mask = None if mask is None else read_mask(mask).to(self.device)
        self.restorer = choose_restorer(model, method).to(self.device)

    @torch.no_grad()
    def __call__(self, source: Path, target: Path, reference: Path | None) -> None:
        picture = read_image(source)
        check_writable(target, picture)
        height, width = picture.colour.shape[:2]
        if self.scale**2 * height * width > MAX_PIXELS:
            raise ValueError(
                f"{source} would grow past the limit of {MAX_PIXELS // 10**6} megapixels: lower --scale, or crop it"
            )
        if self.mask is not None and self.mask.shape != (height, width):
            rows, columns = self.mask.shape
            raise ValueError(f"the mask is {columns}×{rows}, but {source} is {width}×{height}: they must have one size")
        sharp = None if reference is None else read_image(reference)
        if sharp is not None and sharp.colour.shape[:2] != (size := (self.scale * height, self.scale * width)):
            rows, columns = sharp.colour.shape[:2]
            raise ValueError(
                f"{reference} is {columns}×{rows}, but must have the size of the result, {size[1]}×{size[0]}"
            )
        try:
            photo, mask = picture.tensor().to(self.device), self.mask
            if self.bayer is not None:
                photo = photo.expand(-1, 3, -1, -1)
                filters = self.bayer.mask_for(photo).mask
                mask = filters if mask is None else filters & mask
            image = restore_photo(
                photo, self.restorer, self.kernel, mask=mask, scale=self.scale, noise=self.noise, ensemble=self.ensemble
            )
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from error
        if not image.isfinite().all():
            raise FloatingPointError(f"{source}: the result is not finite, and was not written: try --model classical")
        picture = picture.with_colour(image)
        del photo, image
        target.parent.mkdir(parents=True, exist_ok=True)
        write_image(target, picture)
        if sharp is None:
            print(f"wrote {target}", flush=True)
        else:
            print(f"wrote {target}: {scores(*torch.broadcast_tensors(picture.tensor(), sharp.tensor()))}", flush=True)


def restore_all(restoration: Restoration, destinations: Destinations) -> bool:
    """Restore this rank's share of the photos, and return whether every rank restored all of its own."""
    with process_group(torch.device("cpu"), timedelta(days=7)) as (rank, ranks):
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        console, failures = Console(stderr=True, soft_wrap=True), torch.zeros(())
        hidden = rank > 0 or not destinations.is_folder
        with Progress(*columns, console=console, disable=hidden, redirect_stdout=sys.stdout.isatty()) as bar:
            for photo in bar.track(destinations.photos[rank::ranks], description="restoring"):
                try:
                    restoration(photo, destinations.target(photo), destinations.reference_of(photo))
                except EXPECTED_ERRORS as error:
                    complain(error)
                    failures += 1
        if ranks > 1:  # torchrun stops every rank when one fails, so none may exit before all have finished.
            dist.all_reduce(failures)
    return not failures
