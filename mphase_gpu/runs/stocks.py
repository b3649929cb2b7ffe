"""A worker's job: read its own files, decode them, and write each stock's folder."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..estimator.decoder import PhaseDecoder, concerns_of, record_of, with_record
from ..estimator.groups import fit_together
from ..market.preparation import Prepared, Recipe, Source, prepare
from ..market.statistics import phase_summary, tail_delta
from ..reading.containers.source import check_size
from ..report.findings import clock_warnings, drift_warnings, findings, level_warnings
from ..support.files import atomic_write, partial_path
from .folder import Folder, Published
from .tables import labels_csv, table_csv, time_texts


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


@dataclass(frozen=True)
class Outcome:
    stock: Stock
    status: str  # decoded, replaced, skipped, failed, or split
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
                if record and record["input"] == origin and ("report.html" in record["files"] or not job.pages):
                    settled.append(Outcome(stock, "skipped"))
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
            replaced, moved = _write(stock, origin, prepared, model, job)
            outcome = Outcome(stock, "replaced" if replaced else "decoded", set_aside=moved)
        except Exception as error:
            outcome = failure(stock, error)
        yield outcome
    yield from settled


def _summary(model: PhaseDecoder, prepared: Prepared) -> dict[str, Any]:
    labels = model.labels_[model.labels_ >= 0]
    first, last = time_texts(labels.index[[0, -1]]).to_pylist()
    return {
        "rows": len(model.labels_),
        "rows_dropped": prepared.rows_read - len(model.labels_),
        "columns": " ".join(map(str, prepared.features)),
        "phases": model.n_phases_,
        "switches": int(np.count_nonzero(np.diff(labels))),
        "volatile_share": round(float((labels == max(model.n_phases_ - 1, 1)).mean()), 4),
        "last_phase": int(labels.iloc[-1]),
        "first_time": first,
        "last_time": last,
        "backend": model.backend_,
    }


def _write(stock: Stock, origin: dict[str, Any], prepared: Prepared, model: PhaseDecoder, job: Job) -> Published:
    features, labels = prepared.features, model.labels_
    with_record(model, replace(record_of(model), preparation=json.loads(json.dumps(prepared.recipe.to_dict()))))
    notes = [*prepared.notes, prepared.row_count()]
    warnings = prepared.warnings + concerns_of(model) + clock_warnings(labels, job.recipe.deseasonalize)
    warnings += level_warnings(features) if job.recipe.columns else []
    warnings += drift_warnings(features, len(model.segments_) - 1)
    segments = model.segments_.assign(
        **{end: time_texts(pd.Index(model.segments_[end])).to_pylist() for end in ("first", "last")}
    )
    contents = {
        "labels.csv": labels_csv(labels, model.probabilities_),
        "segments.csv": table_csv(segments),
        "by_phase.csv": table_csv(phase_summary(prepared.described, labels).reset_index()),
        "tail_delta.csv": table_csv(tail_delta(prepared.described, labels).add_prefix("z").reset_index()),
    }
    if job.pages:
        from ..report.stock_page import stock_page

        contents["report.html"] = stock_page(stock.name, model, prepared, notes, warnings).encode(errors="replace")
    record = {"name": stock.name, "input": origin, "summary": _summary(model, prepared), "notes": notes}
    record |= {"warnings": warnings, "findings": findings(model, features, None, 0)}

    draft = partial_path(job.folder.path)
    try:
        draft.mkdir()
        model.save(draft / "model.npz")
        for name, content in contents.items():
            with atomic_write(draft / name) as file:
                file.write(content)
        return job.folder.publish(stock.folder, draft, record)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
