"""The ``mphase`` command. Heavy imports wait until a command runs, so that ``--help`` is instant."""

from __future__ import annotations

import io
import sys
from typing import Annotated

import typer

from ..support.startup import keep_freed_memory, process
from ..support.version import __version__
from .decode import decode, demo
from .doctor import doctor
from .export import export, report
from .predict import predict
from .update import update

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich")
for _command in (demo, decode, update, report, export, predict, doctor):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mphase_gpu {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the recurring phases (regimes) of a time series. Start with `mphase demo`."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a file's name may hold what the terminal cannot show
    process.is_the_command = True
    keep_freed_memory()
    app(prog_name="mphase")
