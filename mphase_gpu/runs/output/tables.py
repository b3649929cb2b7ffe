"""CSV output that is quick to write and safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Iterable
from typing import IO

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


def keyed_csv(header: Iterable[str], rows: Iterable[tuple[object, Iterable[float]]]) -> bytes:
    """For a table so small that a frame would cost more than its cells: each row is a key and numbers."""
    text = io.StringIO()
    lines = ([key, *("" if math.isnan(value) else value for value in values)] for key, values in rows)
    csv.writer(text, lineterminator="\n").writerows(map(_defused, line) for line in [header, *lines])
    return text.getvalue().encode(errors="replace")


def time_texts(index: pd.Index) -> pa.Array:
    """ISO 8601 on the local clock, with the UTC offset where there is a zone; a plain date for daily rows."""
    if not isinstance(index, pd.DatetimeIndex):
        return pa.array(np.asarray(index))
    ticks, per_second = wall_ticks(index), int(np.timedelta64(1, "s") // np.timedelta64(1, index.unit))
    days, clock = np.divmod(ticks, 86_400 * per_second)
    dates = _texts(days, lambda some: _cast(some.astype("datetime64[D]")))
    if not clock.any():
        return dates
    parts = [dates, _texts(clock * (_SECOND // per_second), _clock_texts)]
    if index.tz is not None:
        codes, offsets = pd.factorize((ticks - index.asi8) // (60 * per_second))
        parts.append(pa.array(_offset_texts(offsets)).take(codes))
    return pc.binary_join_element_wise(*parts, _NOTHING)


def _cast(values: np.ndarray) -> pa.Array:
    """NaN becomes blank."""
    return pa.array(values, from_pandas=True).cast(pa.string())


def _texts(values: np.ndarray, to_texts: Callable[[np.ndarray], pa.Array] = _cast) -> pa.Array:
    """Formatting is slow, and in a long table dates, times of day and rounded shares repeat a great deal."""
    if len(values) <= _FEW_ROWS:
        return to_texts(values)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return to_texts(distinct).take(codes)


def _clock_texts(nanoseconds: np.ndarray) -> pa.Array:
    times = nanoseconds.view("datetime64[ns]")
    texts = _cast(times if (nanoseconds % _SECOND).any() else times.astype("datetime64[s]"))
    return pc.utf8_slice_codeunits(texts, len("1970-01-01"))


def _offset_texts(minutes: np.ndarray) -> list[str]:
    return [f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes.tolist()]


def plain_csv(columns: dict[str, np.ndarray | pa.Array]) -> bytes:
    """Numbers and ``time_texts``, under names of our own."""
    import pyarrow.csv

    arrays = {name: _texts(values) if isinstance(values, np.ndarray) else values for name, values in columns.items()}
    sink = pa.BufferOutputStream()
    sink.write(",".join(columns).encode() + b"\n")
    pyarrow.csv.write_csv(pa.table(arrays), sink, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
    return sink.getvalue().to_pybytes()


def labels_csv(times: pa.Array, phases: np.ndarray, probabilities: np.ndarray) -> bytes:
    """``probabilities`` is (phases, rows)."""
    shares = {f"probability_{phase}": values.round(6) for phase, values in enumerate(probabilities)}
    return plain_csv({"time": times, "phase": phases, **shares})
