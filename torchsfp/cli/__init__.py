"""This package is the command line. Each command imports torch only when it runs, so that `--help` answers at once."""

import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from torchsfp import __version__
from torchsfp.cli.compare import compare
from torchsfp.cli.demo import demo
from torchsfp.cli.messages import EXPECTED_ERRORS, complain
from torchsfp.cli.restore import restore
from torchsfp.cli.train import train

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)
for command in (restore, train, compare, demo):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchsfp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Restore photos and train restorers by split feasibility methods, and compare such methods."""


def main() -> None:
    # As an exception, a request to stop lets a half-written file be removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: complain(message, "warning")
    try:
        app(prog_name="torchsfp")
    except EXPECTED_ERRORS as error:
        if os.environ.get("TORCHSFP_TRACEBACK"):
            raise
        complain(error)
        sys.exit(1)
