"""Several commands share these options."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

if TYPE_CHECKING:
    from torch import Tensor

    from torchsfp.imaging import Poisson

Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, ... [default: a GPU if there is one]")]
Photons = Annotated[
    str | None,
    Option(
        "--poisson",
        metavar="GAIN[,READ_NOISE[,OFFSET]]",
        help="The noise is that of counted photons, each of which adds GAIN, white being 1. It may read 1/30.",
    ),
]


def numbers(text: str) -> list[float] | None:
    """Parse numbers or fractions between commas. Return `None` if the text is something else."""
    try:
        parts = (part.partition("/") for part in text.split(","))
        return [float(above) / (float(below) if slash else 1) for above, slash, below in parts]
    except (ValueError, ZeroDivisionError):
        return None


def positive_numbers(text: str | None, option: str, counts: tuple[int, ...], most: float) -> list[float] | None:
    if text is None:
        return None
    if (values := numbers(text)) is None or len(values) not in counts:
        raise BadParameter(f"{text!r} is not {' or '.join(map(str, counts))} numbers between commas", param_hint=option)
    if not all(0 < value <= most for value in values):
        raise ValueError(f"{option} must be above 0 and at most {most:g}, but is {text}")
    return values


def map_file(noise: str | None) -> Path | None:
    """Return the file that --noise names, if it is not made of numbers."""
    return None if noise is None or numbers(noise) is not None else Path(noise)


def stated_noise(
    noise: str | None, poisson: str | None, own_units: bool = False
) -> "list[float] | Tensor | Poisson | None":
    """Parse --noise and --poisson into numbers, a map or a `Poisson`. White is 1, unless the data has `own_units`."""
    if noise is not None and poisson is not None:
        raise ValueError("--noise and --poisson both name the noise: pass one")
    if poisson is not None:
        from torchsfp.imaging import Poisson

        if (values := numbers(poisson)) is None or len(values) > 3:
            raise ValueError(f"--poisson must be GAIN, READ_NOISE and OFFSET or the first of them, but is {poisson!r}")
        if not own_units and any(abs(value) > 1 for value in values[1:]):
            raise ValueError(f"--poisson takes white to be 1, but is {poisson}: for 16-bit pixels, divide by 65535")
        return Poisson(*values)
    if (path := map_file(noise)) is None:
        return None if noise is None else numbers(noise)
    if not path.is_file():
        raise ValueError(f"--noise must be a number or the file of a map, but is {noise!r}, which is neither")
    from torchsfp.io import read_noise_map

    return read_noise_map(path)
