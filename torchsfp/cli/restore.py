"""`torchsfp restore`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchsfp.cli.options import Device, Photons, map_file, stated_noise


def restore(
    photo: Annotated[Path, Argument(help="A photo, a file of k-space (.npy or fastMRI's HDF5), or a folder.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write, or for a folder, the folder.")],
    kernel: Annotated[Path | None, Option(help="The blur, as an image, .npy or text.")] = None,
    gaussian: Annotated[float | None, Option(metavar="SIGMA", help="A Gaussian blur, in pixels.")] = None,
    mask: Annotated[Path | None, Option(help="An image, black where pixels or frequencies are missing.")] = None,
    bayer: Annotated[
        str | None, Option(metavar="RGGB|BGGR|GRBG|GBRG", help="The photo is a mosaic with this top left corner.")
    ] = None,
    scale: Annotated[int, Option(metavar="N", help="Enlarge N times.")] = 1,
    noise: Annotated[
        str | None,
        Option(
            metavar="SIGMA|FILE",
            help="The noise's standard deviation, white being 1, or a map of it. [default: found from the photo]",
        ),
    ] = None,
    poisson: Photons = None,
    clip: Annotated[bool, Option("--clip/--no-clip", help="Without it, an image of floats may exceed white.")] = True,
    model: Annotated[str | None, Option(help="classical, pretrained, or a model file. [default: pretrained]")] = None,
    method: Annotated[
        str | None, Option(help="A preset such as byrne, to run with no prior in a model's place.")
    ] = None,
    ensemble: Annotated[
        bool, Option("--ensemble", help="Average over the eight flips and turns: a little better, 8 times as slow.")
    ] = False,
    device: Device = None,
    reference: Annotated[Path | None, Option(help="The sharp photo or folder, to print PSNR and SSIM.")] = None,
    force: Annotated[bool, Option("--force", help="Replace outputs that exist.")] = False,
) -> None:
    """Remove noise and blur, fill missing pixels or colours, enlarge, or reconstruct k-space.

    With no options, it removes a photo's noise.
    """
    if kernel is not None and gaussian is not None:
        raise ValueError("--kernel and --gaussian both name the blur: pass one")
    if method is not None and model not in (None, "classical"):
        raise ValueError("--method runs on the classical constraints with no prior: leave out --model")
    if ensemble and (method is not None or model == "classical"):
        raise ValueError("--ensemble averages a trained network: leave out --method and --model classical")
    if not 1 <= scale <= 16:
        raise ValueError(f"--scale must be from 1 to 16, but is {scale}")
    if gaussian is not None and not 0 < gaussian <= 500:
        raise ValueError(f"--gaussian must be above 0 and at most 500 pixels, but is {gaussian}")
    stated = stated_noise(noise, poisson)
    if isinstance(stated, list) and len(stated) > 1:
        raise ValueError(f"--noise must be one number, with a decimal point, but is {noise}")

    from torchsfp.cli.destinations import Destinations
    from torchsfp.cli.restoration import Restoration, restore_all
    from torchsfp.imaging.files.k_space import holds_k_space

    model_file = None if model in (None, "classical", "pretrained", "sensing", "mri") else Path(str(model))
    destinations = Destinations(photo, output, reference, [kernel, mask, model_file, map_file(noise)], force)
    if isinstance(stated, list) and not 0 <= stated[0] <= 1 and not all(map(holds_k_space, destinations.photos)):
        raise ValueError(f"--noise must be from 0 to 1, but is {noise}: divide a level of 8-bit pixels by 255")
    level = stated[0] if isinstance(stated, list) else stated
    restoration = Restoration(
        kernel, gaussian, mask, bayer, scale, level, clip, model or "pretrained", method, ensemble, device
    )
    if not restore_all(restoration, destinations):
        raise typer.Exit(1)
