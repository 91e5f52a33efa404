"""Options that several commands share."""

from typing import Annotated

from typer import Option

Device = Annotated[str | None, Option(help="cpu, cuda, cuda:1, ... [default: a GPU if there is one]")]
