"""The phases of all stocks, aligned on time: one byte for each stock and row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from .._storage import load_labels

_ROWS_PER_GROUP = 1 << 16


@dataclass(frozen=True)
class Panel:
    names: list[str]
    times: pd.Index
    phases: np.ndarray  # (stocks, times) int8; -1 where a stock has no phase
    top: np.ndarray  # each stock's volatile phase; one that it never has, if it has a single phase

    def volatile(self, stock: int) -> np.ndarray:
        """1, 0 or NaN at each time."""
        line = self.phases[stock]
        return np.where(line < 0, np.float32(np.nan), line == self.top[stock])

    def volatile_share(self) -> pd.DataFrame:
        volatile, present = np.zeros((2, len(self.times)), np.int32)
        for line, top in zip(self.phases, self.top, strict=True):
            volatile += line == top
            present += line >= 0
        share = np.where(present > 0, volatile / np.maximum(present, 1), np.nan).round(6)
        return pd.DataFrame({"volatile_share": share, "stocks": present}, index=self.times)

    def write_parquet(self, file: BinaryIO, version: int) -> None:
        from pyarrow import parquet

        time = "time" + "_" * ("time" in self.names)
        empty = pd.DataFrame(columns=self.names, index=self.times[:0].rename(time), dtype="Int8")
        schema = pa.Schema.from_pandas(empty, preserve_index=True)
        schema = schema.with_metadata(schema.metadata | {b"format_version": str(version).encode()})
        with parquet.ParquetWriter(file, schema) as writer:
            for first in range(0, len(self.times), _ROWS_PER_GROUP):
                rows = slice(first, first + _ROWS_PER_GROUP)
                columns = [pa.array(line, mask=line < 0) for line in self.phases[:, rows]]
                writer.write_table(pa.table([*columns, pa.array(self.times[rows])], schema=schema))


def align(names: list[str], models: Sequence[Path]) -> Panel:
    """Raises ValueError for stocks that share no clock."""
    stamps, kinds, zones = np.empty(0, np.int64), set(), set()
    # Times take eight times the room of labels, so only those that are all the times so far are remembered.
    complete: dict[int, np.ndarray] = {}
    for stock, labels in enumerate(map(load_labels, models)):
        timed = isinstance(labels.index, pd.DatetimeIndex)
        kinds.add("row numbers" if not timed else "times with a zone" if labels.index.tz else "times with no zone")
        zones.add(getattr(labels.index, "tz", None))
        if not np.array_equal(own := _stamps(labels.index), stamps):
            merged = np.sort(np.concatenate([stamps, own]), kind="stable")
            if len(merged := merged[np.append(True, np.diff(merged) > 0)]) > len(stamps):
                stamps, complete = merged, {}
        if np.array_equal(own, stamps):
            complete[stock] = _small(labels)
    if len(kinds) > 1:
        raise ValueError(
            f"The stocks cannot be aligned, because they mix {' and '.join(sorted(kinds))}. See --timezone."
        )
    times = pd.Index(stamps, name="time")
    if kinds != {"row numbers"}:
        times = pd.DatetimeIndex(stamps.view("datetime64[ns]"), name="time")
        if zones != {None}:
            times = times.tz_localize("UTC").tz_convert(zones.pop() if len(zones) == 1 else "UTC")
    phases = np.full((len(names), len(stamps)), -1, np.int8)
    for stock, model in enumerate(models):
        if stock in complete:
            phases[stock] = complete.pop(stock)
        else:
            labels = load_labels(model)
            phases[stock, np.searchsorted(stamps, _stamps(labels.index))] = _small(labels)
    return Panel(names, times, phases, np.maximum(phases.max(axis=1), 1))


def _small(labels: pd.Series) -> np.ndarray:
    return np.minimum(labels.to_numpy(), 127).astype(np.int8)


def _stamps(index: pd.Index) -> np.ndarray:
    return index.as_unit("ns").asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy()
