"""A symbol that an update meets for the first time waits, with its rows, until it has enough for a fit."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..market.preparation import Prepared
from ..market.sources import Source
from ..reading.sessions import is_intraday, wall_clock
from ..support.files import atomic_write

_WAITING = ".waiting"
_ROWS, _DAYS = 120, 5  # half a year of days, or a week of intraday bars


class Enough(NamedTuple):
    rows: int
    days: int

    @classmethod
    def beside(cls, records: dict[str, dict[str, Any]]) -> Enough:
        """Never more than half of what the folder's stocks usually have."""
        summaries = [record["summary"] for record in records.values()]
        if not summaries:
            return cls(_ROWS, _DAYS)
        ends = [
            [str(each[end])[:10] for each in summaries if isinstance(each[end], str)]
            for end in ("first_time", "last_time")
        ]
        days = np.median(np.busday_count(ends[0], ends[1])) + 1 if ends[0] else 0
        return cls(
            max(min(_ROWS, int(np.median([each["rows"] for each in summaries])) // 2), 20),
            min(_DAYS, int(days + 1) // 2),
        )

    def lacking(self, prepared: Prepared | None) -> str:
        times = pd.Index([]) if prepared is None else prepared.features.dropna().index
        if len(times) < self.rows:
            return f"Waiting for enough history: {len(times):,} of {self.rows:,} rows so far."
        days = len(np.unique(wall_clock(times)[0])) if is_intraday(times) else self.days
        return f"Waiting for enough history: {days} of {self.days} days so far." * (days < self.days)


def _path(folder: Path, name: str) -> Path:
    return folder / _WAITING / f"{name}.parquet"


def with_waiting_rows(folder: Path, name: str, source: Source, key: str) -> Source:
    rows = source.frames[key]
    if not (path := _path(folder, name)).exists() or not isinstance(rows.index, pd.DatetimeIndex):
        return source
    earlier = pd.read_parquet(path)
    earlier = earlier.tz_convert(rows.index.tz) if rows.index.tz and earlier.index.tz else earlier
    rows = pd.concat([earlier[~earlier.index.isin(rows.index)], rows]).sort_index()
    joined = source.with_frames({key: rows})
    joined.reading.n_rows = len(rows)
    return joined


def keep_waiting(folder: Path, name: str, rows: pd.DataFrame) -> None:
    (folder / _WAITING).mkdir(exist_ok=True)
    with atomic_write(_path(folder, name)) as file:
        rows.to_parquet(file)


def end_waiting(folder: Path, name: str) -> None:
    _path(folder, name).unlink(missing_ok=True)
