"""The phases of all stocks, aligned on time. They wait in a scratch file, so memory does not grow with them."""

from __future__ import annotations

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..panel.loops import Loop, Out, runs_compiled
from ..support.words import listed
from ..support.zones import zone_of

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]  # ``map``, or a thread pool's

_ROWS_PER_GROUP = 1 << 16
_CELLS_PER_GROUP = 1 << 27
_NUMBERED, _ZONED, _NAIVE = "row numbers", "times with a zone", "times with no zone"


class Line(NamedTuple):
    """One stock's result."""

    times: np.ndarray  # row numbers or times, in UTC if there is a zone
    zone: str | None
    phases: np.ndarray
    probabilities: np.ndarray | None  # (phases, rows)


def _levels(phases: np.ndarray, probabilities: np.ndarray | None) -> np.ndarray:
    """The expected phase, from 0 for surely the calmest to 100 for surely the most volatile."""
    if probabilities is None:
        levels = np.append(np.linspace(0, 100, max(int(phases.max()), 1) + 1), -1).astype(np.int8)
        return levels.take(phases.astype(np.intp))
    expected = np.linspace(0, 100, len(probabilities), dtype=np.float32) @ probabilities
    expected += 0.5
    expected[phases < 0] = -1
    return expected


class Spool:
    """Phases and levels in a scratch file, a byte each for each row. Threads may share it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._starts: dict[tuple[str, bool], int] = {}

    def put(self, name: str, phases: np.ndarray, levels: np.ndarray | None = None) -> None:
        for is_levels, values in ((False, phases), (True, _levels(phases, None) if levels is None else levels)):
            line = np.minimum(values, 127).astype(np.int8).tobytes()
            with self._lock:
                self._starts[name, is_levels] = self._file.seek(0, os.SEEK_END)
                self._file.write(line)

    def get(self, name: str, start: int, stop: int, levels: bool = False) -> np.ndarray:
        with self._lock:
            self._file.seek(self._starts[name, levels] + start)
            return np.frombuffer(self._file.read(stop - start), np.int8)


@dataclass(frozen=True)
class Aligned:
    names: list[str]
    times: pd.Index
    spool: Spool

    def phases(self, stock: int, rows: slice = slice(None)) -> np.ndarray:
        """-1 where the stock has no phase."""
        return self.spool.get(self.names[stock], *rows.indices(len(self.times))[:2])

    def volatile(self, stock: int) -> tuple[np.ndarray, np.ndarray]:
        """When a stock is in its highest phase, which is never if it has only one; and when it has any phase."""
        phases = self.phases(stock)
        return phases == max(phases.max(), 1), phases >= 0

    def count_switches(self, stock: int) -> int:
        return max(len(self.switches(stock)) - 1, 0)

    def switches(self, stock: int) -> np.ndarray:
        """The rows at which a stock takes on another phase, its first included."""
        phases = self.phases(stock)
        starts = np.append(0, np.flatnonzero(phases[1:] != phases[:-1]) + 1)
        starts = starts[phases[starts] >= 0]
        return starts[np.diff(phases[starts], prepend=-1) != 0]

    def level(self, stock: int) -> tuple[np.ndarray, np.ndarray]:
        """A stock's expected phase, which shows more than its label does; and when it has one."""
        levels = self.spool.get(self.names[stock], 0, len(self.times), levels=True)
        return levels, levels >= 0

    @cached_property
    def volatile_share(self) -> pd.DataFrame:
        counts = np.zeros((2, len(self.times)), np.int32)
        for stock in range(len(self.names)):
            counts += self.volatile(stock)
        volatile, present = counts
        share = np.where(present > 0, volatile / np.maximum(present, 1), np.nan).round(6)
        return pd.DataFrame({"volatile_share": share, "stocks": present}, index=self.times)

    def write_parquet(self, file: IO[bytes], version: int) -> None:
        from pyarrow import parquet

        time = "time"
        while time in self.names:
            time += "_"
        empty = pd.DataFrame(columns=self.names, index=self.times[:0].rename(time), dtype="Int8")
        schema = pa.Schema.from_pandas(empty, preserve_index=True)
        schema = schema.with_metadata(schema.metadata | {b"format_version": str(version).encode()})
        size = min(_ROWS_PER_GROUP, _CELLS_PER_GROUP // len(self.names))
        with parquet.ParquetWriter(file, schema, write_statistics=[time]) as writer:
            for first in range(0, len(self.times), size):
                rows = slice(first, first + size)
                columns = [_nullable(self.phases(stock, rows)) for stock in range(len(self.names))]
                writer.write_table(pa.table([*columns, pa.array(self.times[rows])], schema=schema))


def _nullable(phases: np.ndarray) -> pa.Array:
    present = np.packbits(phases >= 0, bitorder="little")
    return pa.Array.from_buffers(pa.int8(), len(phases), [pa.py_buffer(present), pa.py_buffer(phases)])


@Loop
def _walk_beside(some: np.ndarray, stamps: np.ndarray, rows: Out) -> None:
    row = 0
    for at in range(len(some)):
        while row < len(stamps) and stamps[np.uint64(row)] < some[at]:
            row += 1
        rows[at] = row


def rows_among(stamps: np.ndarray, some: np.ndarray) -> slice | np.ndarray:
    """Where ``searchsorted`` puts ``some`` among the rising ``stamps``; a slice if they miss none between."""
    stretch = slice(first := int(np.searchsorted(stamps, some[0])), first + len(some))
    if np.array_equal(stamps[stretch], some):
        return stretch
    if not (runs_compiled(some) and (some[1:] >= some[:-1]).all()):
        return np.searchsorted(stamps, some)
    _walk_beside(some, stamps, rows := np.empty(len(some), np.int64))
    return rows


@dataclass
class _Clock:
    """Every time of the stocks that count time in one way."""

    stamps: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    zones: set[str | None] = field(default_factory=set)
    rising: dict[str, int] = field(default_factory=dict)  # each stock's rows; 0 if it repeats a time
    ends: dict[str, np.ndarray] = field(default_factory=dict)  # its first and last time

    def _has_all(self, stamps: np.ndarray) -> bool:
        if not len(self.stamps):
            return False
        rows = rows_among(self.stamps, stamps)
        return isinstance(rows, slice) or np.array_equal(self.stamps.take(rows, mode="clip"), stamps)

    def add(self, name: str, stamps: np.ndarray, zone: str | None) -> None:
        self.zones.add(zone)
        self.rising[name] = len(stamps) if (stamps[1:] > stamps[:-1]).all() else 0
        self.ends[name] = stamps[[0, -1]]
        if not self._has_all(stamps):
            merged = np.sort(np.concatenate([self.stamps, stamps]), kind="stable")
            self.stamps = merged[np.append(True, merged[1:] > merged[:-1])]

    def stretch(self, name: str) -> slice | None:
        """A stock's rows if it misses none between its ends, as when it was listed late or not updated tonight."""
        first, last = np.searchsorted(self.stamps, self.ends[name])
        return slice(first, last + 1) if 0 < self.rising[name] == last + 1 - first else None

    def index(self, kind: str) -> pd.Index:
        if kind == _NUMBERED:
            return pd.Index(self.stamps, name="time")
        times = pd.DatetimeIndex(self.stamps.view("datetime64[ns]"), name="time")
        zone = next(iter(self.zones)) if len(self.zones) == 1 else "UTC"
        return times.tz_localize("UTC").tz_convert(zone_of(zone)) if zone else times


def as_stamps(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[ns]", copy=False).view(np.int64) if times.dtype.kind == "M" else times


def align(
    names: Sequence[str], line_of: Callable[[str], Line], scratch: IO[bytes], each: Mapper = map
) -> tuple[Aligned, list[str]]:
    """The panel of the stocks that count time as most do, and a sentence on those that it leaves out."""
    clocks = defaultdict[str, _Clock](_Clock)
    spool = Spool(scratch)
    lock = threading.Lock()

    def read(name: str) -> None:
        times, zone, phases, probabilities = line_of(name)
        spool.put(name, phases, _levels(phases, probabilities))
        with lock:
            kind = _NUMBERED if times.dtype.kind != "M" else _ZONED if zone else _NAIVE
            clocks[kind].add(name, as_stamps(times), zone)

    list(each(read, names))
    kind = max((_ZONED, _NAIVE, _NUMBERED), key=lambda kind: len(clocks[kind].rising))
    clock = clocks.pop(kind)

    def spread_out(name: str) -> None:
        rows = clock.stretch(name) or rows_among(clock.stamps, as_stamps(line_of(name).times))
        n_rows = len(clock.stamps[rows])
        phases, levels = np.full((2, len(clock.stamps)), -1, np.int8)
        phases[rows] = spool.get(name, 0, n_rows)
        levels[rows] = spool.get(name, 0, n_rows, levels=True)
        spool.put(name, phases, levels)

    list(each(spread_out, [name for name, rows in clock.rising.items() if rows != len(clock.stamps)]))
    panel = Aligned([name for name in names if name in clock.rising], clock.index(kind), spool)
    return panel, [
        f"Not aligned with the other stocks, for having {other} where they have {kind}: "
        f"{listed(sorted(map(str, left.rising)), 5)}." + ("" if _NUMBERED in (kind, other) else " See --timezone.")
        for other, left in sorted(clocks.items())
        if left.rising
    ]
