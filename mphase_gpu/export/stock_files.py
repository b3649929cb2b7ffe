"""The content of each file in a stock's folder."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ..decoding.history import History
from ..decoding.rows import PHASE
from ..estimator.decoder import entries_of
from ..estimator.saving.archive import archived
from ..estimator.saving.beside import without_rows
from ..market.bars import PRICE
from ..market.moves import RANGE
from ..market.statistics import ByPhase
from ..market.totals import TAILS
from ..panel.clock import NUMBERED, Clock, has_zone
from ..panel.panel import Columns, Panel, side_by_side
from .labels import labels_csv, times_of
from .tables import plain_csv, small_csv, time_texts

MODEL, ROWS, ONLINE, LAST_BARS = "model.npz", "rows.parquet", "online.parquet", "last_bars.parquet"
LABELS, PACKED_LABELS = "labels.csv", "labels.parquet"
ROW, PROBABILITY, PARTS, TRADE = "row.", "probability_", "(parts)", "(trade)"  # prefixes
_PAGE_BYTES = 1 << 17  # which stay in the processor's cache while they are copied


def _parquet(columns: dict[str, Any], packed: bool = False) -> memoryview:
    arrays = list(map(pa.array, columns.values()))
    sink = pa.BufferOutputStream()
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
    options = options if packed else {"compression": "none", "use_dictionary": False, "data_page_size": _PAGE_BYTES}
    with parquet.ParquetWriter(sink, schema, write_statistics=False, write_batch_size=1 << 14, **options) as writer:
        writer.write_table(pa.table(arrays, schema=schema))
    return memoryview(sink.getvalue()).cast("B")


def _times(clock: Clock) -> pa.Array:
    ticks = np.asarray(clock.ticks)
    if clock.zone == NUMBERED:
        return pa.array(ticks)
    return pa.array(ticks, pa.timestamp("ns", "UTC" if has_zone(clock.zone) else None))


def _clock_of(rows: Panel) -> Clock:
    return Clock(rows.ticks, rows.clock.zone)


def _columns(history: History, rows: Panel) -> Columns:
    more = {RANGE: rows.columns.get(RANGE) if history.stock.has_prices else None, PRICE: history.prices_in(rows)}
    return {name: values for name, values in (history.shown_in(rows) | more).items() if values is not None}


def label_lines(history: History, first: int = 0) -> memoryview:
    """labels.csv from that row on, with its header only from the very first."""
    rows = history.between(first)
    times, places = times_of(rows, history.shard.is_intraday)
    lines = labels_csv(times, rows[PHASE], history.chances(rows), places)
    return lines[bytes(lines).index(b"\n") + 1 :] if first else lines


def packed_labels(history: History) -> memoryview:
    chances = history.chances(history.rows)
    shares = {f"{PROBABILITY}{phase}": line.astype(np.float32) for phase, line in enumerate(chances)}
    return _parquet({"time": pa.array(history.times), "phase": history.phases} | shares, packed=True)


def model(history: History, packed: bool) -> memoryview:
    """A packed model finds its rows in the labels beside it, unless the fit did not see them all."""
    entries = entries_of(history.model)
    is_beside = packed and len(entries["rows.labels"]) == history.shard.rows.fitted.layout.lengths[history.place]
    return archived(without_rows(entries, PACKED_LABELS) if is_beside else entries, packed)


def fitted_rows(history: History, packed: bool) -> memoryview:
    columns = _columns(history, history.between(0, history.n_fitted))
    if packed:  # the decoder itself sees no more digits
        columns = {name: values if name == PRICE else values.astype(np.float32) for name, values in columns.items()}
    return _parquet(columns, packed)


def online_rows(history: History) -> memoryview:
    rows = history.between(history.n_fitted)
    columns = {"time": _times(_clock_of(rows)), "phase": rows[PHASE].astype(np.int64)}
    columns |= {f"{PROBABILITY}{phase}": line for phase, line in enumerate(history.chances(rows))}
    return _parquet(columns | {ROW + name: values for name, values in _columns(history, rows).items()})


def last_bars(history: History) -> memoryview | None:
    """The bytes of the file of last bars, or None for a table, which has no bars."""
    shard = history.shard
    names = history.shard.series or [""]
    bars, parts = shard.tail if shard.series else shard.tail.take(np.array([history.place]))
    if not bars.layout.n_rows or not (shard.series or history.stock.has_prices or not history.stock.described):
        return None
    both = side_by_side([parts, bars]).on_host()
    series = both.layout.spread(np.array([PARTS + name for name in names] + names, object))
    return _parquet({"series": series, "time": _times(_clock_of(both))} | both.columns)


def segments(history: History) -> bytes:
    runs = history.runs
    ends = time_texts(history.clock_at(np.append(runs.start, runs.stop - 1)), history.shard.is_intraday)
    return plain_csv(
        runs._asdict() | {"rows": runs.rows, "first": ends[: len(runs.start)], "last": ends[len(runs.start) :]}
    )


def phase_table(by_phase: ByPhase) -> bytes:
    rows = by_phase.summary()
    return small_csv(["phase", *next(iter(rows.values()))], ([phase, *row.values()] for phase, row in rows.items()))


def tail_table(by_phase: ByPhase) -> bytes:
    return small_csv(
        ["column", *(f"z{z}" for z in TAILS)],
        ([name, *deltas] for name, deltas in zip(by_phase.names, by_phase.tail_delta().tolist(), strict=True)),
    )
