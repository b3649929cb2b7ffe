"""CSV output that is quick to write and safe to open in a spreadsheet."""

from __future__ import annotations

import io
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..market._sessions import wall_clock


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
    wall = index.tz_localize(None).as_unit("ns")
    if not wall_clock(index)[1].any():
        return pa.array(wall.to_numpy().astype("datetime64[D]")).cast(pa.string())
    texts = pa.array((wall if (wall.asi8 % 10**9).any() else wall.as_unit("s")).to_numpy()).cast(pa.string())
    if index.tz is None:
        return texts
    codes, minutes = pd.factorize((wall.asi8 - index.as_unit("ns").asi8) // (60 * 10**9))
    offsets = pa.array([f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes])
    return pc.binary_join_element_wise(texts, offsets.take(codes), "")


def timed_csv(index: pd.Index, columns: dict[str, np.ndarray]) -> bytes:
    """A ``time`` column, then numbers under names of our own."""
    from pyarrow import csv

    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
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
