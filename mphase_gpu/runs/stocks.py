"""A worker's job: read its own files, decode them, and write each stock's folder."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..estimator.decoder import PhaseDecoder, concerns_of, record_of, with_record
from ..estimator.groups import fit_together
from ..market.history import History
from ..market.preparation import Prepared, Recipe, Source, prepare
from ..reading.containers.source import check_size
from ..report.findings import clock_warnings, drift_warnings, level_warnings
from .output.drafts import drafted
from .output.folder import PAGE, Folder, Published
from .output.stored import LABELS, MODEL, ROWS, read_history, write_history, write_page, write_rows
from .output.tables import labels_csv, time_texts


@dataclass(frozen=True)
class Stock:
    name: str
    folder: str
    paths: tuple[Path, ...]  # several for a joint decode, or to be joined
    symbol: str | None = None


@dataclass(frozen=True)
class Job:
    folder: Folder
    recipe: Recipe
    model: PhaseDecoder
    pages: bool
    refit: bool = False


@dataclass(frozen=True)
class Outcome:
    stock: Stock
    status: str  # decoded, replaced, updated, refitted, skipped, revised, failed, or split
    error: str = ""
    symbols: list[str] = field(default_factory=list)  # of a file that must be split
    set_aside: list[str] = field(default_factory=list)


def failure(stock: Stock, error: BaseException) -> Outcome:
    if isinstance(error, OSError) and error.strerror:
        return Outcome(stock, "failed", f"{error.strerror}: {error.filename or stock.folder}")
    expected = isinstance(error, ValueError | OSError | MemoryError)
    return Outcome(stock, "failed", str(error) if expected else f"{type(error).__name__}: {error}")


class Reader:
    """Remembers the last file, since a file of many symbols is asked for once for each."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._digests: dict[Path, str] = {}
        self._last: Source | None = None

    def digest(self, path: Path) -> str:
        if path not in self._digests:
            with path.open("rb") as file:
                self._digests[path] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._digests[path]

    def origin(self, stock: Stock) -> dict[str, Any]:
        for path in stock.paths:
            check_size(path.stat().st_size, path)
        files = [[path.name, self.digest(path)] for path in stock.paths]
        if self._recipe.concat:  # thousands of names would be repeated for every symbol
            files = [[f"{len(files):,} files", hashlib.sha256(json.dumps(files).encode()).hexdigest()]]
        return {"files": files, "symbol": stock.symbol}

    def sources(self, stock: Stock) -> list[Source]:
        sources = []
        for paths in [stock.paths] if self._recipe.concat else [(path,) for path in stock.paths]:
            if self._last is None or self._last.paths != paths:
                self._last = Source(paths, self._recipe)
            sources.append(self._last)
        return sources


def decode_stocks(stocks: list[Stock], job: Job) -> Iterator[Outcome]:
    reader, settled = Reader(job.recipe), list[Outcome]()

    def to_fit() -> Iterator[tuple[tuple[Stock, dict[str, Any], Prepared], pd.DataFrame]]:
        for stock in stocks:
            try:
                origin = reader.origin(stock)
                record = job.folder.record(stock.folder)
                if record and record["input"] == origin:
                    if PAGE in record["files"] or not job.pages:
                        settled.append(Outcome(stock, "skipped"))
                        continue
                    if ROWS in record["files"] or "online" in record:
                        settled.extend(add_pages([stock], job))
                        continue
                sources = reader.sources(stock)
                if (len(sources[0].frames) > 1 or job.recipe.concat) and stock.symbol is None and not job.recipe.joint:
                    settled.append(Outcome(stock, "split", symbols=list(sources[0].frames)))
                    continue
                job.folder.check_free(stock.folder)
                prepared = prepare(sources, stock.symbol, job.recipe)
            except Exception as error:
                settled.append(failure(stock, error))
            else:
                yield (stock, origin, prepared), prepared.features

    for (stock, origin, prepared), model in fit_together(to_fit(), job.model):
        while settled:
            yield settled.pop(0)
        try:
            if isinstance(model, Exception):
                raise model
            replaced, moved = publish_fit(stock, {"input": origin}, prepared, model, job)
            outcome = Outcome(stock, "replaced" if replaced else "decoded", set_aside=moved)
        except Exception as error:
            outcome = failure(stock, error)
        yield outcome
    yield from settled


def publish_fit(stock: Stock, record: dict[str, Any], prepared: Prepared, model: PhaseDecoder, job: Job) -> Published:
    features, labels = prepared.features, model.labels_
    with_record(model, replace(record_of(model), preparation=json.loads(json.dumps(prepared.recipe.to_dict()))))
    warnings = prepared.warnings + [text for _, text in concerns_of(model)]
    warnings += clock_warnings(labels, prepared.recipe.profile is not None)
    warnings += level_warnings(features) if job.recipe.columns else []
    history = History.of(model, prepared)
    warnings += drift_warnings(features, len(history.runs.phase) - 1)
    record = {"name": stock.name, **record, "notes": [*prepared.notes, prepared.row_count()], "warnings": warnings}
    with drafted(job.folder.path) as draft:
        model.save(draft.path / MODEL)
        draft.add(MODEL)
        draft.write(LABELS, labels_csv(time_texts(history.times), history.phases, history.probabilities))
        write_rows(draft, history)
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
