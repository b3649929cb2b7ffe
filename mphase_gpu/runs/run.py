"""One run of the command: from inputs to stocks, and from stocks to a finished folder."""

from __future__ import annotations

import errno
import os
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..estimator.decoder import PhaseDecoder, settings_of
from ..market.given import Given
from ..market.recipe import Recipe
from ..market.sources import Source
from ..reading.containers.formats import SUFFIXES, is_table_file, stem
from ..reading.joining import concat_hint, files_below
from ..reading.partitions import by_symbol_key, is_store
from ..support.checks import require
from .output.folder import RECORD, RUN_FILES, Folder, folder_names
from .stocks import Job, Outcome, Stock, decode_stocks
from .workers import Workers

_MOST_PAGES = 20
Inputs = Sequence[Path] | Callable[[Recipe], Given]  # files and folders, or what reads a caller's frames
Report = tuple[list[dict[str, Any]], list[str]]  # on each stock of a run, and warnings on the whole


def list_files(inputs: Sequence[Path], out: Path | None = None, nested: bool = False) -> list[Path]:
    files = []
    for given in inputs:
        path = Path(os.path.abspath(given))
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, "No such file or folder", str(given))
        found = [path]
        if path.is_dir():
            found = files_below(path) if nested else list(filter(is_table_file, sorted(path.iterdir())))
            if out and path.resolve() == out.resolve():
                found = [each for each in found if each.name not in RUN_FILES and not (each.parent / RECORD).exists()]
            if not found:
                advice = "" if nested else " --concat searches subfolders too, and joins their files by symbol."
                raise ValueError(f"{given} holds no file ending in {', '.join(SUFFIXES)}.{advice}")
        files += found
    return list(dict.fromkeys(files))


def with_stores(recipe: Recipe, inputs: Inputs) -> Recipe:
    """A partitioned store is joined with no flag."""
    return replace(recipe, concat=True) if not callable(inputs) and any(map(is_store, inputs)) else recipe


def stocks_of(files: list[Path], recipe: Recipe, symbol: str | None) -> list[Stock]:
    if recipe.joint:
        return [Stock(f"{len(files)} files jointly" if len(files) > 1 else stem(files[0]), "joint", tuple(files))]
    if recipe.concat and symbol in (own := by_symbol_key(files)):
        return [Stock(symbol, folder_names([symbol], [symbol])[0], tuple(own[symbol]), symbol)]
    if recipe.concat and own and not symbol:  # each worker reads only its own stocks
        return [
            Stock(name, safe, tuple(own[name])) for name, safe in zip(own, folder_names([*own], [*own]), strict=True)
        ]
    if recipe.concat:
        name = symbol or f"{len(files):,} joined files"
        return [Stock(name, folder_names([name], [name])[0], tuple(files), symbol)]
    names = [symbol if symbol and len(files) == 1 else stem(path) for path in files]
    folders = folder_names(names, list(map(str, files)))
    clash = {name for name, count in Counter(names).items() if count > 1}
    shown = [folder if name in clash else name for name, folder in zip(names, folders, strict=True)]
    return [Stock(name, folder, (path,), symbol) for name, folder, path in zip(shown, folders, files, strict=True)]


def stocks_in(inputs: Inputs, recipe: Recipe, plan: Plan) -> tuple[list[Stock], list[Path]]:
    """And the files among the inputs."""
    if not callable(inputs):
        files = list_files(inputs, plan.out, recipe.concat)
        return stocks_of(files, recipe, plan.symbol), files
    given = {key: source for key, source in inputs(recipe).items() if plan.symbol in (None, str(key))}
    if not given:
        raise ValueError("The prices hold no stock" + f" named {plan.symbol!r}" * bool(plan.symbol) + ".")
    if recipe.joint:
        sources = [source for source in given.values() if isinstance(source, Source)]
        if errors := [error for error in given.values() if isinstance(error, Exception)]:
            raise errors[0]
        frames = {name: rows for source in sources for name, rows in source.frames.items()}
        return [Stock("joint", "joint", (), given=sources[0].with_frames(frames))], []
    names = list(map(str, given))
    return [
        Stock(name, folder, (), name, source, key if isinstance(key, int) else None)
        for name, folder, (key, source) in zip(names, folder_names(names, names), given.items(), strict=True)
    ], []


def note_troubles(folder: Folder, outcomes: list[Outcome], split_up: Sequence[str] = (), afresh: bool = False) -> bool:
    """Keeps why each stock failed or waits, until a run gets through with it. Returns whether that changed."""
    earlier = folder.remembered().get("troubles", {})
    done = {*split_up, *(outcome.stock.folder for outcome in outcomes)}
    # A failed file that is no stock is forgotten: tomorrow's has another name.
    troubles = {
        name: trouble
        for name, trouble in earlier.items()
        if name not in done and (trouble["status"] == "waiting" or (not afresh and (folder.path / name).exists()))
    }
    for stock, status, error, remarks in ((each.stock, each.status, each.error, each.remarks) for each in outcomes):
        if error or status == "waiting":
            files = " ".join(path.name for path in stock.paths[:20])
            troubles[stock.folder] = {
                "name": stock.name,
                "key": stock.key,
                "status": status,
                "error": error or remarks[0],
                "input": files,
            }
    if troubles != earlier:
        folder.remember(troubles=troubles or None)
    return troubles != earlier


def split(outcome: Outcome, only_file: bool) -> list[Stock]:
    """No plain name holds a "+", so a file's symbols cannot collide with other files."""
    stock, symbols = outcome.stock, outcome.symbols
    name, folder = ("", "") if only_file else (f"{stock.name}+", f"{stock.folder}+")
    own = zip(symbols, folder_names(symbols, symbols), strict=True)
    return [Stock(name + symbol, folder + safe, stock.paths, symbol) for symbol, safe in own]


@dataclass(frozen=True)
class Plan:
    """How a run goes, as against what it computes."""

    out: Path
    symbol: str | None = None
    pages: bool | None = None
    overwrite: bool = False
    workers: int | None = None
    cluster: Any = None  # a Dask client, or a scheduler's address
    format: str | None = None

    def has_pages(self, n_stocks: int) -> bool:
        return n_stocks <= _MOST_PAGES if self.pages is None else self.pages


def run(
    inputs: Inputs, recipe: Recipe, model: PhaseDecoder, plan: Plan, progress: Callable[[int, int], object]
) -> Report:
    """Decode every input."""
    settings_of(model)
    recipe = with_stores(recipe, inputs)
    stocks, files = stocks_in(inputs, recipe, plan)
    require(plan.format in (None, "csv", "parquet"), "format", "'csv' or 'parquet'", plan.format)
    kept: dict[str, Any] = {}
    with suppress(FileNotFoundError):  # where nothing is said, a folder keeps what it was made with
        kept = {} if plan.overwrite else Folder.existing(plan.out).settings
    recipe = replace(recipe, deseasonalize=kept.get("deseasonalize")) if recipe.deseasonalize is None else recipe
    # Backends agree, so a run may be resumed on another.
    settings = recipe.to_dict() | {name: value for name, value in model.get_params().items() if name != "backend"}
    settings["transition"] = None if model.transition is None else np.asarray(model.transition, float).tolist()
    settings["format"] = plan.format or kept.get("format", "csv")
    folder = Folder(Path(os.path.abspath(plan.out)), settings, plan.overwrite)
    with folder.opened() as moved, ExitStack() as stack:
        pool = Workers(stack, model.backend, plan.workers, plan.cluster)
        pool.check(files, folder.path)
        earlier = set(os.listdir(folder.path))
        outcomes = [
            # A worker may die after it has written a result, which its successor then finds.
            replace(outcome, status="decoded")
            if outcome.status == "skipped" and outcome.stock.folder not in earlier
            else outcome
            for outcome in work_through(
                lambda some, total: pool.do(decode_stocks, some, Job(folder, recipe, model, plan.has_pages(total))),
                stocks,
                lambda outcome: split(outcome, len(files) == 1 or recipe.concat),
                progress,
            )
        ]
        moved += [sentence for outcome in outcomes for sentence in outcome.set_aside]
        note_troubles(folder, outcomes, afresh=True)
        warnings = pool.write_overview(folder, test_links=True)
    hint = [] if recipe.concat else concat_hint(files)
    return [describe(outcome, folder.record(outcome.stock.folder)) for outcome in outcomes], moved + warnings + hint


def work_through(
    do: Callable[[list[Stock], int], Generator[Outcome, None, None]],
    waiting: list[Stock],
    parts_of: Callable[[Outcome], list[Stock]],
    progress: Callable[[int, int], object],
) -> list[Outcome]:
    """``do`` is given the total too. A file of several symbols comes back unread, and its parts go in a new round."""
    outcomes: list[Outcome] = []
    while waiting:
        stocks, waiting, total = waiting, [], len(outcomes) + len(waiting)
        progress(len(outcomes), total)
        with closing(do(stocks, total)) as finished:
            for outcome in finished:
                if outcome.symbols:
                    waiting += parts_of(outcome)
                    total -= 1
                else:
                    outcomes.append(outcome)
                progress(len(outcomes), total + len(waiting))
    return sorted(outcomes, key=lambda outcome: outcome.stock.folder)


def describe(outcome: Outcome, record: dict[str, Any] | None) -> dict[str, Any]:
    stock = outcome.stock
    described: dict[str, Any] = {"name": stock.name, "status": outcome.status, "error": outcome.error}
    if record and not outcome.error:
        described |= {"folder": stock.folder, **record["summary"], "files": list(record["files"])}
        return described | {part: record[part] for part in ("findings", "notes", "warnings")}
    return described | {"notes": outcome.remarks, "warnings": []}
