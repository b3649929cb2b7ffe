"""CSV output that is quick to write and safe to open in a spreadsheet."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...reading.sessions import DAY

_SECOND = 10**9


def _defused(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if is_formula else value


def write_table(file: IO[bytes], frame: pd.DataFrame) -> None:
    """For any table that holds text from a user's file."""
    safe = frame.rename(columns=_defused)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            safe.isetitem(position, frame.iloc[:, position].map(_defused))
        elif dtype.kind == "O":
            safe.isetitem(position, np.array([*map(_defused, frame.iloc[:, position])], object))
    safe.to_csv(file, index=False, lineterminator="\n", errors="replace")


def table_csv(frame: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    write_table(file, frame)
    return file.getvalue()


def time_texts(index: pd.Index) -> pa.Array:
    """ISO 8601 on the local clock, with the UTC offset where there is a zone; a plain date for daily rows."""
    if not isinstance(index, pd.DatetimeIndex):
        return pa.array(np.asarray(index))
    wall = index.tz_localize(None).as_unit("ns").asi8
    days = wall // DAY.value
    clock = wall - days * DAY.value
    dates = _each_once(days, lambda distinct: distinct.astype("datetime64[D]"))
    if not clock.any():
        return dates
    parts = [dates, _each_once(clock, _clock_texts)]
    if index.tz is not None:
        parts.append(_each_once((wall - index.as_unit("ns").asi8) // (60 * _SECOND), _offset_texts))
    return pc.binary_join_element_wise(*parts, "")


def _each_once(values: np.ndarray, to_texts: Callable[[np.ndarray], Any] = np.asarray) -> pa.Array:
    """Formatting is slow, and dates, times of day and rounded shares repeat a great deal. NaN becomes blank."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pa.array(to_texts(distinct), from_pandas=True).cast(pa.string()).take(codes)


def _clock_texts(nanoseconds: np.ndarray) -> pa.Array:
    times = nanoseconds.view("datetime64[ns]")
    texts = pa.array(times if (nanoseconds % _SECOND).any() else times.astype("datetime64[s]")).cast(pa.string())
    return pc.utf8_slice_codeunits(texts, len("1970-01-01"))


def _offset_texts(minutes: np.ndarray) -> list[str]:
    return [f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes]


def timed_csv(index: pd.Index, columns: dict[str, np.ndarray]) -> bytes:
    """A ``time`` column, then numbers under names of our own."""
    from pyarrow import csv

    arrays = {name: _each_once(values) for name, values in columns.items()}
    sink = pa.BufferOutputStream()
    sink.write(",".join(["time", *columns]).encode() + b"\n")
    csv.write_csv(
        pa.table({"time": time_texts(index), **arrays}),
        sink,
        csv.WriteOptions(include_header=False, quoting_style="none"),
    )
    return sink.getvalue().to_pybytes()


def labels_csv(labels: pd.Series, probabilities: pd.DataFrame) -> bytes:
    shares = {f"probability_{phase}": probabilities[phase].to_numpy().round(6) for phase in probabilities}
    return timed_csv(labels.index, {"phase": labels.to_numpy(), **shares})
