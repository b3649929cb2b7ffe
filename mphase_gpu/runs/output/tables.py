"""CSV output that is quick to write and safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...reading.sessions import wall_ticks

_SECOND = 10**9
_FEW_ROWS = 2000
_NOTHING = pa.scalar("")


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


def rows_csv(header: Iterable[str], rows: Iterable[Sequence[object]]) -> bytes:
    """For a table so small that a frame would cost more than its cells. Cells are written as they are."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(map(_defused, header)), *rows])
    return text.getvalue().encode(errors="replace")


def keyed_csv(header: Iterable[str], rows: Iterable[tuple[object, Iterable[float]]]) -> bytes:
    """Each row is a key, which may be a user's text, and numbers."""
    return rows_csv(header, ([_defused(key), *("" if math.isnan(x) else x for x in values)] for key, values in rows))


def time_texts(index: pd.Index) -> pa.Array:
    """ISO 8601 on the local clock, with the UTC offset where there is a zone; a plain date for daily rows."""
    if not isinstance(index, pd.DatetimeIndex):
        return pa.array(np.asarray(index))
    ticks, per_second = wall_ticks(index), pd.Timedelta(seconds=1) // pd.Timedelta(1, index.unit)
    days, clock = np.divmod(ticks, 86_400 * per_second)
    dates = _each_once(days, lambda distinct: distinct.astype("datetime64[D]").astype(str).tolist())
    if not clock.any():
        return dates
    parts = [dates, _each_once(clock * (_SECOND // per_second), _clock_texts)]
    if index.tz is not None:
        parts.append(_each_once((ticks - index.asi8) // (60 * per_second), _offset_texts))
    return pc.binary_join_element_wise(*parts, _NOTHING)


def _each_once(values: np.ndarray, to_texts: Callable[[np.ndarray], Any]) -> pa.Array:
    """Formatting is slow, and dates, times of day and rounded shares repeat a great deal."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pa.array(to_texts(distinct), pa.string()).take(codes)


def _clock_texts(nanoseconds: np.ndarray) -> list[str]:
    texts = np.datetime_as_string(
        nanoseconds.view("datetime64[ns]"), "ns" if (nanoseconds % _SECOND).any() else "s"
    ).tolist()
    return [" " + text[len("1970-01-01T") :] for text in texts]


def _offset_texts(minutes: np.ndarray) -> list[str]:
    return [f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes.tolist()]


def _number_texts(values: np.ndarray) -> pa.Array:
    """NaN becomes blank."""
    return pa.array(values, from_pandas=True).cast(pa.string())


def timed_csv(times: pa.Array, columns: dict[str, np.ndarray]) -> bytes:
    """``time_texts`` as a ``time`` column, then numbers under names of our own."""
    import pyarrow.csv

    many = len(times) > _FEW_ROWS
    arrays = {
        name: _each_once(values, _number_texts) if many else _number_texts(values) for name, values in columns.items()
    }
    sink = pa.BufferOutputStream()
    sink.write(",".join(["time", *columns]).encode() + b"\n")
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    pyarrow.csv.write_csv(pa.table({"time": times, **arrays}), sink, options)
    return sink.getvalue().to_pybytes()


def labels_csv(times: pa.Array, phases: np.ndarray, probabilities: np.ndarray) -> bytes:
    """``probabilities`` is (phases, rows)."""
    shares = {f"probability_{phase}": values.round(6) for phase, values in enumerate(probabilities)}
    return timed_csv(times, {"phase": phases, **shares})
