"""The files of one stock's folder: writing them from its history, and reading that history back."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ...estimator.decoder import load
from ...estimator.saving.records import read_labels
from ...links.panel import Line
from ...market.history import History
from ...market.statistics import phase_summary, tail_delta
from ...report.findings import findings
from ...support.files import atomic_write, partial_path
from .folder import PAGE, Folder
from .tables import table_csv, time_texts

MODEL, LABELS, ROWS = "model.npz", "labels.csv", "rows.parquet"
_ONLINE, _LAST_BARS = "online.parquet", "last_bars.parquet"
_PRICE = "(price)"


@contextmanager
def drafted(folder: Folder) -> Iterator[Path]:
    draft = partial_path(folder.path)
    try:
        draft.mkdir()
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def carry_over(source: Path, draft: Path, names: list[str]) -> None:
    """Those of ``names`` that the draft lacks. A file is never written in place, so the two may share it."""
    for name in names:
        if not (draft / name).exists():
            try:
                os.link(source / name, draft / name)
            except OSError:
                shutil.copyfile(source / name, draft / name)


def write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def _write_parquet(path: Path, columns: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        parquet.write_table(pa.table(columns), file, compression="none", use_dictionary=False, write_statistics=False)


def _read_parquet(path: Path) -> dict[str, np.ndarray]:
    """Times come in UTC, with no zone."""
    table = parquet.ParquetFile(path).read(use_threads=False)
    return {name: table[name].to_numpy() for name in table.column_names}


def _times(index: pd.Index) -> pa.Array:
    return pa.array(index.tz_convert("UTC") if getattr(index, "tz", None) else index)


def _index(times: np.ndarray, like: pd.Index) -> pd.Index:
    index, zone = pd.Index(times, name=like.name), getattr(like, "tz", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _summary(history: History, rows_dropped: int) -> dict[str, Any]:
    model, segments = history.model, history.segments
    first, last = time_texts(history.labels.index[[segments["start"].iloc[0], segments["stop"].iloc[-1] - 1]])
    volatile = segments["rows"][segments["phase"] == max(model.n_phases_ - 1, 1)].sum() / segments["rows"].sum()
    return {
        "rows": len(history.labels),
        "rows_dropped": rows_dropped,
        "columns": " ".join(map(str, model.feature_names_in_)),
        "phases": model.n_phases_,
        "switches": int(np.count_nonzero(np.diff(segments["phase"]))),
        "volatile_share": round(float(volatile), 4),
        "last_phase": int(segments["phase"].iloc[-1]),
        "first_time": first.as_py(),
        "last_time": last.as_py(),
        "backend": model.backend_,
    }


def write_history(
    draft: Path, history: History, last_bars: dict[str, pd.DataFrame], rows_dropped: int
) -> dict[str, Any]:
    """All but the model, the labels and the page. Returns what the record says of them."""
    segments, labels, described = history.segments, history.labels, history.described
    ends = {end: time_texts(pd.Index(segments[end])).to_pylist() for end in ("first", "last")}
    write(draft / "segments.csv", table_csv(segments.assign(**ends)))
    if described is not None:
        write(draft / "by_phase.csv", table_csv(phase_summary(described, labels).reset_index()))
        write(draft / "tail_delta.csv", table_csv(tail_delta(described, labels).add_prefix("z").reset_index()))
        price = {} if history.close is None else {_PRICE: history.close.to_numpy()}
        _write_parquet(draft / ROWS, {name: described[name].to_numpy() for name in described} | price)
    if last_bars:
        bars = pd.concat(last_bars)
        keys = {"series": bars.index.get_level_values(0), "time": _times(bars.index.get_level_values(1))}
        _write_parquet(draft / _LAST_BARS, keys | {name: bars[name].to_numpy(float) for name in bars})
    record = {"summary": _summary(history, rows_dropped), "findings": findings(history, None, 0)}
    if count := history.n_online:
        shares = {f"probability_{phase}": values.to_numpy()[-count:] for phase, values in history.probabilities.items()}
        times = labels.index[-count:]
        _write_parquet(draft / _ONLINE, {"time": _times(times), "phase": labels.to_numpy()[-count:], **shares})
        first = time_texts(labels.index[[-count, -1]])[0].as_py()
        record["online"] = {"rows": count, "first_row": len(labels) - count, "first_time": first}
    return record


def write_page(draft: Path, history: History, record: dict[str, Any]) -> None:
    from ...report.stock_page import stock_page

    page = stock_page(record["name"], history, record["notes"], record["warnings"])
    write(draft / PAGE, page.encode(errors="replace"))


def _read_online(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, phases, *shares = _read_parquet(path / _ONLINE).values()
    return times, phases, np.array(shares)


def read_history(path: Path, record: dict[str, Any], backend: str) -> History:
    model = load(path / MODEL).set_params(backend=backend)
    labels, probabilities, described, close = model.labels_, model.probabilities_, None, None
    if _ONLINE in record["files"]:
        times, phases, shares = _read_online(path)
        index = labels.index.append(_index(times, labels.index))
        labels = pd.Series(np.append(labels, phases), index, name=labels.name)
        probabilities = pd.DataFrame(np.vstack([probabilities, shares.T]), index, probabilities.columns)
    if ROWS in record["files"]:
        columns = _read_parquet(path / ROWS)
        if _PRICE in columns and _PRICE not in model.feature_names_in_:
            close = pd.Series(columns.pop(_PRICE), labels.index)
        described = pd.DataFrame(columns, labels.index)
    return History(model, labels, probabilities, described, close)


def read_last_bars(path: Path, record: dict[str, Any], like: pd.Index) -> dict[str, pd.DataFrame]:
    if _LAST_BARS not in record["files"]:
        return {}
    columns = _read_parquet(path / _LAST_BARS)
    series, times = columns.pop("series"), _index(columns.pop("time"), like)
    bars = pd.DataFrame(columns, times)
    return {name: bars[series == name] for name in dict.fromkeys(series)}


def read_line(path: Path, is_updated: bool) -> Line:
    try:
        line = Line(*read_labels(path / MODEL))
    except ValueError as error:
        raise ValueError(f"{path / MODEL} is damaged. Delete it, and the same command will decode it again.") from error
    if not is_updated or line.probabilities is None:
        return line
    times, phases, shares = _read_online(path)
    probabilities = np.hstack([line.probabilities, shares.astype(np.float32)])
    return Line(np.append(line.times, times), line.zone, np.append(line.phases, phases), probabilities)
