"""``mphase export`` and ``mphase report``: files and pages of stocks that are decoded already."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ..support.startup import lasting_imports
from . import options as flag
from .terminal import MOST_LISTED, SOME_FAILED, complain, plain_errors, progress_bar, say
from .workers import ready_workers

Folder = Annotated[Path, typer.Argument(help="A folder that mphase decode made.", metavar="DIR")]
Names = Annotated[list[str] | None, typer.Argument(help="Stocks; by default, all.", metavar="[NAME...]")]


def _write(folder: Path, names: list[str], backend: str, workers: int | None, as_json: bool, with_pages: bool) -> None:
    ready_workers(list(map(Path, names)) if names else [folder], workers)
    with plain_errors(as_json), progress_bar("Drawing" if with_pages else "Exporting") as progress:
        with lasting_imports():
            from ..runs import commands
            from ..runs.session import Plan

        stocks, warnings = commands.export(names, Plan(folder, backend, workers=workers), progress, with_pages)
    failed = complain(stocks, warnings)
    written = [path for stock in stocks if (path := stock["page" if with_pages else "folder"])]
    if as_json:
        typer.echo(json.dumps({"out": str(folder), "failed": failed, "warnings": warnings, "stocks": stocks}, indent=1))
    elif len(written) <= MOST_LISTED:
        say("\n".join(written))
    elif with_pages:
        say(f"{len(written):,} pages, linked from {folder / 'index.html'}")
    else:
        say(f"The files of {len(written):,} stocks are in {folder}.")
    if failed:
        raise typer.Exit(SOME_FAILED)


def export(folder: Folder, names: Names = None, workers: flag.Workers = None, as_json: flag.Json = False) -> None:
    """Write the usual files of stocks from the folder's store. Later updates keep them current."""
    _write(folder, names or [], "auto", workers, as_json, with_pages=False)


def report(
    folder: Folder,
    names: Names = None,
    backend: flag.Backend = "auto",
    workers: flag.Workers = None,
    as_json: flag.Json = False,
) -> None:
    """Make the pages of stocks that are already decoded."""
    _write(folder, names or [], backend, workers, as_json, with_pages=True)
