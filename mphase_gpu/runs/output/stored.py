"""The files of one stock's folder: writing them from its history, and reading that history back."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ...estimator.decoder import entries_of, model_of
from ...estimator.saving.archive import NewerFormatError, archived, read_archive
from ...estimator.saving.beside import without_rows
from ...estimator.saving.records import read_labels
from ...estimator.saving.schema import Section
from ...links.panel import Line
from ...market.history import Columns, History, columns_of
from ...market.present import present, totals_of
from ...market.totals import TAILS, Sums, Tails, Totals
from ...report.findings import findings
from .drafts import Draft
from .folder import PAGE
from .tables import as_values, keyed_csv, labels_csv, plain_csv, time_texts

MODEL, LABELS, ROWS = "model.npz", "labels.csv", "rows.parquet"
PACKED_LABELS = "labels.parquet"
_ONLINE, _LAST_BARS = "online.parquet", "last_bars.parquet"
_PRICE, _ROW, _PROBABILITY = "(price)", "row.", "probability_"
_TOTALS = Section(
    Totals,
    sums=Section(Sums, **{name: f"totals.{name}" for name in Sums._fields}),
    tails=Section(Tails, **{name: f"totals.tails.{name}" for name in ("mean", "spread", "far", "near", "ends")}),
    **{name: f"totals.{name}" for name in ("n_rows", "n_sure", "since", "known_since")},
)


def _parquet(columns: dict[str, Any], packed: bool = False, split: int = 0) -> memoryview:
    """From the row ``split`` on, they are a row group of their own."""
    arrays, sink = list(map(pa.array, columns.values())), io.BytesIO()
    schema = pa.schema(pa.field(name, array.type, nullable=False) for name, array in zip(columns, arrays, strict=True))
    ways = {
        field.name: "BYTE_STREAM_SPLIT" if field.type == pa.float32() else "DELTA_BINARY_PACKED"
        for field in schema
        if field.type != pa.float64() and field.name != "phase"
    }
    options: dict[str, Any] = {
        "compression": "zstd",
        "column_encoding": ways,
        "use_dictionary": [name for name in columns if name not in ways],
    }
    options = options if packed else {"compression": "none", "use_dictionary": False}
    with parquet.ParquetWriter(sink, schema, write_statistics=False, **options) as writer:
        table = pa.table(arrays, schema=schema)
        for part in [table[:split], table[split:]] if split else [table]:
            writer.write_table(part)
    return sink.getbuffer()


def _read_parquet(path: Path, only: list[str] | None = None, last_group: bool = False) -> Columns:
    """Times come in UTC, with no zone."""
    with pa.OSFile(os.fsencode(path)) as source:
        file = parquet.ParquetFile(source)
        names, groups = only and [name for name in only if name in file.schema_arrow.names], range(file.num_row_groups)
        table = file.read_row_groups(groups[-1:] if last_group else groups, names, use_threads=False)
    return {name: column.to_numpy() for name, column in zip(table.column_names, table.columns, strict=True)}


def _times(index: pd.Index) -> pa.Array:
    return pa.array(index.values, pa.timestamp(index.unit, "UTC") if getattr(index, "tz", None) else None)


def _index(times: np.ndarray, like: pd.Index) -> pd.Index:
    if zone := getattr(like, "tz", None):
        return pd.DatetimeIndex(times, tz="UTC", name=like.name).tz_convert(zone)
    return pd.Index(times, name=like.name)


def _rows(history: History, rows: slice) -> Columns:
    price = {} if history.prices is None else {_PRICE: history.prices}
    return {name: values[history.held(rows)] for name, values in ((history.columns or {}) | price).items()}


def write_labels(draft: Draft, history: History, packed: bool) -> None:
    if not packed:
        draft.write(LABELS, labels_csv(time_texts(history.times), history.phases, history.probabilities))
        return
    shares = {f"{_PROBABILITY}{phase}": values.astype(np.float32) for phase, values in enumerate(history.probabilities)}
    draft.write(
        PACKED_LABELS,
        _parquet({"time": pa.array(history.times), "phase": history.phases.astype(np.int16)} | shares, True),
    )


def write_model(draft: Draft, history: History, packed: bool) -> None:
    """A packed stock has no totals, since an update writes all of its labels again in any case."""
    entries = entries_of(history.model)
    entries = without_rows(entries, PACKED_LABELS) if packed else entries | _TOTALS.write(totals_of(history))
    draft.write(MODEL, archived(entries, packed))


def write_rows(draft: Draft, history: History, packed: bool) -> None:
    """The fitted rows. Later ones go with their labels, so that an update need not write these again."""
    columns = _rows(history, slice(history.n_fitted))
    if packed:  # the decoder itself sees no more digits
        columns = {name: values if name == _PRICE else values.astype(np.float32) for name, values in columns.items()}
    draft.write(ROWS, _parquet(columns, packed, 0 if packed else history.n_summed))


def _write_online(draft: Draft, history: History) -> None:
    rows = slice(history.n_fitted, None)
    columns = {"time": _times(history.times[rows]), "phase": history.phases[rows].astype(np.int64)}
    columns |= {
        f"{_PROBABILITY}{phase}": values for phase, values in enumerate(history.probabilities[:, history.held(rows)])
    }
    draft.write(_ONLINE, _parquet(columns | {_ROW + name: values for name, values in _rows(history, rows).items()}))


def write_last_bars(draft: Draft, last_bars: dict[str, pd.DataFrame]) -> None:
    first, *others = last_bars.values()
    bars = pd.concat([first, *others]) if others else first
    series = [name for name, own in last_bars.items() for _ in range(len(own))]
    draft.write(_LAST_BARS, _parquet({"series": series, "time": _times(bars.index)} | columns_of(bars)))


def today_of(history: History) -> dict[str, Any]:
    """What a summary says of the last row, beside its time and phase."""
    now = present(history)
    since, known = as_values(time_texts(history.times[[now.since, now.known_since, 0, 1]]))[:2]
    numbers = {name: getattr(now, name) for name in ("probability", "volatility", "value_at_risk")}
    rounded = {name: None if np.isnan(value) else float(f"{value:.6g}") for name, value in numbers.items()}
    return {"since": since, "known_since": known} | rounded


def write_history(
    draft: Draft, history: History, last_bars: dict[str, pd.DataFrame], rows_dropped: int
) -> dict[str, Any]:
    """All but the model, the labels, the fitted rows and the page. Returns what the record says of them."""
    model, runs, count = history.model, history.runs, len(history.runs.phase)
    first_online = history.n_fitted - (not history.n_online)
    texts = time_texts(history.times[np.r_[runs.start, runs.stop - 1, first_online]])
    firsts, lasts, ends = texts[:count], texts[count:-1], as_values(texts[[0, -2, -1]])
    draft.write("segments.csv", plain_csv(runs._asdict() | {"rows": runs.rows, "first": firsts, "last": lasts}))
    if by_phase := history.by_phase:
        rows = by_phase.summary()
        header = ["phase", *next(iter(rows.values()))]
        draft.write("by_phase.csv", keyed_csv(header, ((phase, row.values()) for phase, row in rows.items())))
        deltas = zip(by_phase.names, by_phase.tail_delta(), strict=True)
        draft.write("tail_delta.csv", keyed_csv(["column", *(f"z{z}" for z in TAILS)], deltas))
    if last_bars:
        write_last_bars(draft, last_bars)
    volatile = runs.rows[runs.phase == max(model.n_phases_ - 1, 1)].sum() / runs.rows.sum()
    summary = {
        "rows": len(history.times),
        "rows_dropped": rows_dropped,
        "columns": " ".join(history.decoded_names),
        "phases": model.n_phases_,
        "switches": history.n_switches,
        "volatile_share": round(float(volatile), 4),
        "last_phase": int(runs.phase[-1]),
        "first_time": ends[0],
        "last_time": ends[1],
        "backend": model.backend_,
    }
    record = {"summary": summary | today_of(history), "findings": findings(history, None, 0)}
    if history.n_online:
        _write_online(draft, history)
        record["online"] = {"rows": history.n_online, "first_row": history.n_fitted, "first_time": ends[2]}
    return record


def page_of(history: History, record: dict[str, Any]) -> str:
    from ...report.stock_page import shuffle_test, stock_page

    if "pvalue" not in record:  # of the fitted rows, so a page that is drawn again has it
        record["pvalue"] = shuffle_test(history)
    return stock_page(record["name"], history, record["notes"], record["warnings"], record["pvalue"])


def write_page(draft: Draft, history: History, record: dict[str, Any]) -> None:
    draft.write(PAGE, page_of(history, record).encode(errors="replace"))


def _starting(prefix: str, columns: Columns) -> Columns:
    return {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}


def _probabilities(online: Columns) -> np.ndarray:
    return np.array(list(_starting(_PROBABILITY, online).values()))


def _whole(read: Callable[[Path], Any], path: Path) -> Any:
    try:
        return read(path / MODEL)
    except NewerFormatError:
        raise
    except ValueError as error:
        raise ValueError(f"{path / MODEL} is damaged. Delete it, and mphase decode will decode it again.") from error


def read_history(path: Path, record: dict[str, Any], backend: str, only_recent: bool = False) -> History:
    """With ``only_recent``, stored totals stand in for the earlier rows, and the model has no HFS segments."""

    def read(file: Path) -> History:
        with read_archive(file, without=("hfs.",) if only_recent else ("totals.",)) as entries:
            return History.of(model_of(entries), earlier=_TOTALS.read(entries) if only_recent else None)

    history = _whole(read, path)
    history.model.backend = backend
    rows = _read_parquet(path / ROWS, last_group=bool(history.earlier)) if ROWS in record["files"] else {}
    if rows:
        fitted = {
            name: np.asarray(values[: history.n_fitted - history.first_held], float) for name, values in rows.items()
        }
        prices = None if _PRICE in history.decoded_names else fitted.pop(_PRICE, None)
        history = replace(history, columns=fitted, prices=prices)
    if _ONLINE not in record["files"]:
        return history
    online = _read_parquet(path / _ONLINE)
    later = _starting(_ROW, online) or {name: values[history.n_fitted :] for name, values in rows.items()}
    times = _index(online["time"], history.times)
    history = history.until(int(history.times.searchsorted(times[0])))
    return history.followed_by(times, online["phase"], _probabilities(online), later, later.get(_PRICE))


def read_last_bars(path: Path, record: dict[str, Any], like: pd.Index) -> dict[str, pd.DataFrame]:
    if _LAST_BARS not in record["files"]:
        return {}
    columns = _read_parquet(path / _LAST_BARS)
    series, times = columns.pop("series"), _index(columns.pop("time"), like)
    values, names = np.array(list(columns.values())).T, pd.Index(list(columns))
    rows = {name: series == name for name in dict.fromkeys(series)}
    return {name: pd.DataFrame(values[own], times[own], names) for name, own in rows.items()}


def read_zone(path: Path) -> str | None:
    with read_archive(path / MODEL, only=()) as entries:
        return entries["index.0.zone"]


def read_line(path: Path, is_updated: bool, with_probabilities: bool = True) -> Line:
    line = Line(*_whole(lambda file: read_labels(file, with_probabilities), path))
    if not is_updated:
        return line
    online = _read_parquet(path / _ONLINE, None if with_probabilities else ["time", "phase"])
    fitted, probabilities = slice(np.searchsorted(line.times, online["time"][0])), None
    if line.probabilities is not None:
        probabilities = np.hstack([line.probabilities[:, fitted], _probabilities(online).astype(np.float32)])
    phases = np.append(line.phases[fitted], online["phase"].astype(line.phases.dtype))
    return Line(np.append(line.times[fitted], online["time"]), line.zone, phases, probabilities)


def read_returns(path: Path, is_updated: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """A stock's times, as in its line, and returns; None if it has none."""
    fitted = _read_parquet(path / ROWS, ["return"]).get("return") if (path / ROWS).exists() else None
    if fitted is None:
        return None
    times = read_line(path, is_updated, with_probabilities=False).times
    later = (
        _read_parquet(path / _ONLINE, [_ROW + "return"]).get(_ROW + "return", fitted[:0]) if is_updated else fitted[:0]
    )
    returns = np.append(fitted[: len(times) - len(later)], later)
    return (times, returns) if len(returns) == len(times) else None
