"""`torchsfp restore`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from torchsfp.cli.options import Device


def restore(
    photo: Annotated[Path, Argument(help="A photo, or a folder of photos.")],
    output: Annotated[Path, Option("--output", "-o", help="The file to write, or for a folder, the folder.")],
    kernel: Annotated[Path | None, Option(help="The blur, as an image, .npy or text.")] = None,
    gaussian: Annotated[float | None, Option(metavar="SIGMA", help="A Gaussian blur, in pixels.")] = None,
    mask: Annotated[Path | None, Option(help="An image that is black where pixels are missing.")] = None,
    bayer: Annotated[
        str | None, Option(metavar="RGGB|BGGR|GRBG|GBRG", help="The photo is a mosaic with this top left corner.")
    ] = None,
    scale: Annotated[int, Option(metavar="N", help="Enlarge N times.")] = 1,
    noise: Annotated[
        float | None, Option(help="The noise's standard deviation, white being 1. [default: estimated]")
    ] = None,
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
    """Remove blur and noise, fill missing pixels or colours, or enlarge."""
    if kernel is not None and gaussian is not None:
        raise ValueError("--kernel and --gaussian both name the blur: pass one")
    if method is not None and model not in (None, "classical"):
        raise ValueError("--method runs on the classical constraints with no prior: leave out --model")
    if ensemble and (method is not None or model == "classical"):
        raise ValueError("--ensemble averages a trained network: leave out --method and --model classical")
    if all(option is None for option in (kernel, gaussian, mask, bayer, noise)) and scale == 1:
        raise ValueError("nothing says what to undo: pass --kernel, --gaussian, --mask, --bayer, --scale or --noise")
    if not 1 <= scale <= 16:
        raise ValueError(f"--scale must be from 1 to 16, but is {scale}")
    if gaussian is not None and not 0 < gaussian <= 500:
        raise ValueError(f"--gaussian must be above 0 and at most 500 pixels, but is {gaussian}")
    if noise is not None and not 0 <= noise <= 1:
        raise ValueError(f"--noise must be from 0 to 1, but is {noise}: divide a level of 8-bit pixels by 255")

    from torchsfp.cli.destinations import Destinations
    from torchsfp.cli.restoration import Restoration, restore_all

    model_file = None if model in (None, "classical", "pretrained") else Path(str(model))
    destinations = Destinations(photo, output, reference, [kernel, mask, model_file], force)
    restoration = Restoration(
        kernel, gaussian, mask, bayer, scale, noise, model or "pretrained", method, ensemble, device
    )
    if not restore_all(restoration, destinations):
        raise typer.Exit(1)
