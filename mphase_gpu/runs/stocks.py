"""A worker's job: read its own files, decode them, and write each stock's folder."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..estimator.decoder import PhaseDecoder, concerns_of, record_of, with_record
from ..estimator.groups import fit_together
from ..market.history import History
from ..market.preparation import Prepared, prepare
from ..market.recipe import Recipe
from ..market.sources import Source, read_source
from ..reading.containers.source import check_size
from ..reading.grid import NoRowsError
from ..reading.options import Learned
from ..report.findings import clock_warnings, drift_warnings, level_warnings
from ..support.words import cause_of
from .news import Untold
from .output.drafts import drafted
from .output.folder import PAGE, Folder, Published
from .output.stored import ROWS, read_history, write_history, write_labels, write_model, write_page, write_rows
from .waiting import Enough, end_waiting, keep_waiting, with_waiting_rows


@dataclass(frozen=True)
class Stock:
    name: str
    folder: str
    paths: tuple[Path, ...]  # several for a joint decode, or to be joined
    symbol: str | None = None
    given: Source | Exception | None = field(
        default=None, compare=False
    )  # in place of files: a caller's rows, not yet tidied
    key: int | None = None  # the name, where the caller's was a number


@dataclass(frozen=True)
class Job:
    folder: Folder
    recipe: Recipe
    model: PhaseDecoder
    pages: bool
    night: Night | None = None


@dataclass(frozen=True)
class Night:
    """What an update adds to a job."""

    refit: bool
    accept_jumps: bool
    untold: Untold
    enough: Enough
    symbols: frozenset[str]  # under which the folder's stocks have come
    is_by_symbol: bool  # whether they came in files of several


@dataclass(frozen=True)
class Outcome:
    stock: Stock
    status: str  # decoded, replaced, updated, refitted, skipped, waiting, revised, failed, or split
    error: str = ""
    symbols: list[str] = field(default_factory=list)  # of a file that must be split
    set_aside: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # why it waits, or warnings where nothing was written


def failure(stock: Stock, error: BaseException) -> Outcome:
    if isinstance(error, OSError) and error.strerror:
        return Outcome(stock, "failed", f"{error.strerror}: {error.filename or stock.folder}")
    return Outcome(stock, "failed", cause_of(error))


class Reader:
    """Remembers the last file, since a file of many symbols is asked for once for each."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._digests: dict[Path, str] = {}
        self._last: tuple[object, Source] | None = None

    def digest(self, path: Path) -> str:
        if path not in self._digests:
            with path.open("rb") as file:
                self._digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._digests[path]

    def origin(self, stock: Stock) -> dict[str, Any]:
        if isinstance(stock.given, Exception):
            raise stock.given
        if stock.given:
            cells = (pd.util.hash_pandas_object(rows).to_numpy().tobytes() for rows in stock.given.frames.values())
            return {"files": [["(in memory)", hashlib.sha256(b"".join(cells)).hexdigest()]], "symbol": stock.symbol}
        for path in stock.paths:
            check_size(path.stat().st_size, path)
        files = [[path.name, self.digest(path)] for path in stock.paths]
        if self._recipe.concat:  # thousands of names would be repeated for every symbol
            files = [[f"{len(files):,} files", hashlib.sha256(json.dumps(files).encode()).hexdigest()]]
        return {"files": files, "symbol": stock.symbol}

    def sources(self, stock: Stock, learned: Learned | None = None) -> list[Source]:
        recipe, sources = replace(self._recipe, learned=learned or self._recipe.learned), []
        if isinstance(stock.given, Source):
            reading = replace(
                stock.given.reading, notes=[*stock.given.reading.notes], warnings=[*stock.given.reading.warnings]
            )
            return [replace(stock.given, reading=reading).with_frames(dict(stock.given.frames)).tidied(recipe)]
        for paths in [stock.paths] if recipe.concat else [(path,) for path in stock.paths]:
            if self._last is None or self._last[0] != (paths, recipe.learned):
                self._last = (paths, recipe.learned), read_source(paths, recipe)
            sources.append(self._last[1])
        return sources


def must_split(stock: Stock, sources: list[Source], job: Job, own: str | None = None) -> bool:
    """Whether the files hold symbols that are stocks of their own. A stored stock came with the symbol ``own``."""
    first, *others = sources[0].frames
    if stock.symbol is not None or stock.given or job.recipe.joint:
        return False
    if others or not job.night or first in ("", stock.name, own):
        return bool(others) or (job.recipe.concat and first != stock.name)
    return job.recipe.concat or first in job.night.symbols or job.night.is_by_symbol


def _waits(stock: Stock, source: Source, job: Job, enough: Enough) -> Prepared | Outcome:
    key = source.reading.pick(stock.symbol, source.path) if stock.symbol else next(iter(source.frames))
    source = with_waiting_rows(job.folder.path, stock.folder, source, key)
    try:
        prepared = prepare([source], stock.symbol, job.recipe)
    except ValueError:
        if len(source.frames[key]) >= enough.rows and not job.recipe.deseasonalize:
            raise
        prepared = None  # so few rows may have none in the hours, or no daily shape
    if prepared is not None and not enough.lacking(prepared):
        return prepared
    keep_waiting(job.folder.path, stock.folder, source.frames[key])
    return Outcome(stock, "waiting", remarks=[enough.lacking(prepared)])


def _prepared(stock: Stock, reader: Reader, job: Job) -> tuple[dict[str, Any], Prepared] | Outcome:
    """The start of a stock's record and its rows; or why there is nothing to fit."""
    origin, record = reader.origin(stock), job.folder.record(stock.folder)
    if record and record["input"] == origin:
        if PAGE in record["files"] or not job.pages:
            return Outcome(stock, "skipped")
        if ROWS in record["files"] or "online" in record:
            return next(add_pages([stock], job))
    sources = reader.sources(stock)
    if must_split(stock, sources, job):
        return Outcome(stock, "split", symbols=list(sources[0].frames))
    job.folder.check_free(stock.folder)
    if job.night and not job.recipe.joint:
        prepared = _waits(stock, sources[0], job, job.night.enough)
    else:
        prepared = prepare(sources, stock.symbol, job.recipe)
    symbol = stock.symbol or (None if job.recipe.joint else next(iter(sources[0].frames)) or None)
    return (
        prepared if isinstance(prepared, Outcome) else ({"input": origin, "symbol": symbol, "key": stock.key}, prepared)
    )


class Ready(NamedTuple):
    """A stock that has been read, and waits for its fit."""

    stock: Stock
    record: dict[str, Any]
    prepared: Prepared


def read_stocks(stocks: list[Stock], job: Job) -> Iterator[Ready | Outcome]:
    # A new stock's file is read as the folder's others were, and if that fails, by what it shows itself.
    afresh = Reader(replace(job.recipe, learned=None)), replace(job, recipe=replace(job.recipe, learned=None))
    ways = [(Reader(job.recipe), job), afresh][: 1 + bool(job.recipe.learned)]
    for stock in stocks:
        found: tuple[dict[str, Any], Prepared] | Outcome
        for way in ways:
            try:
                found = _prepared(stock, *way)
                break
            except NoRowsError as error:  # in an update, a quiet night
                found = Outcome(stock, "skipped", remarks=[str(error)]) if job.night else failure(stock, error)
            except Exception as error:
                found = failure(stock, error)
        yield found if isinstance(found, Outcome) else Ready(stock, *found)


def write_stock(ready: Ready, model: PhaseDecoder | Exception, job: Job) -> Outcome:
    try:
        if isinstance(model, Exception):
            raise model
        replaced, moved = publish_fit(*ready, model, job)
        end_waiting(job.folder.path, ready.stock.folder)
        return Outcome(ready.stock, "replaced" if replaced else "decoded", set_aside=moved)
    except Exception as error:
        return failure(ready.stock, error)


def decode_stocks(stocks: list[Stock], job: Job) -> Iterator[Outcome]:
    settled: list[Outcome] = []

    def to_fit() -> Iterator[tuple[Ready, pd.DataFrame]]:
        for found in read_stocks(stocks, job):
            if isinstance(found, Outcome):
                settled.append(found)
            else:
                yield found, found.prepared.features

    for ready, model in fit_together(to_fit(), job.model):
        while settled:
            yield settled.pop(0)
        yield write_stock(ready, model, job)
    yield from settled


def publish_fit(stock: Stock, record: dict[str, Any], prepared: Prepared, model: PhaseDecoder, job: Job) -> Published:
    features, labels = prepared.features, model.labels_
    with_record(
        model, replace(record_of(model), preparation=json.loads(json.dumps(recipe := prepared.recipe.to_dict())))
    )
    warnings = prepared.warnings + [text for _, text in concerns_of(model)]
    warnings += clock_warnings(labels, prepared.recipe.profile is not None)
    warnings += level_warnings(features) if job.recipe.columns else []
    history = History.of(model, prepared)
    warnings += drift_warnings(features, len(history.runs.phase) - 1)
    record = {"name": stock.name, **record, "notes": [*prepared.notes, prepared.row_count()], "warnings": warnings}
    record["learned"] = recipe["learned"]
    with drafted(job.folder.path) as draft:
        write_model(draft, history, job.folder.is_packed)
        write_labels(draft, history, job.folder.is_packed)
        write_rows(draft, history, job.folder.is_packed)
        record |= write_history(draft, history, prepared.last_bars, prepared.rows_read - len(labels))
        if job.pages:
            write_page(draft, history, record)
        return job.folder.publish(stock.folder, draft, record)


def add_pages(stocks: list[Stock], job: Job) -> Iterator[Outcome]:
    for stock in stocks:
        path, record = job.folder.path / stock.folder, job.folder.record(stock.folder)
        try:
            if record is None:
                raise ValueError(f"{path} is no longer whole.")
            with drafted(job.folder.path) as draft:
                write_page(draft, read_history(path, record, job.model.backend), record)
                draft.carry_over(path, record)
                moved = job.folder.publish(stock.folder, draft, record, keep=False).set_aside
            outcome = Outcome(stock, "skipped", set_aside=moved)
        except Exception as error:
            outcome = failure(stock, error)
        yield outcome
