"""File after file holds the same times, which take as long to decode as five columns of prices."""

from __future__ import annotations

import threading
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from ...panel.clock import Clock

Encoded: TypeAlias = list[object]
_last = WeakKeyDictionary[Clock, Encoded]()  # so that the bytes are freed with the clock
_lock = threading.Lock()


def encoded_column(file: Any, data: bytes, at: int) -> Encoded | None:
    """All that a Parquet column's values follow from. None for a writer that has misstated the sizes of columns."""
    facts = file.metadata
    if "parquet-mr" in (facts.created_by or ""):
        return None
    column = file.schema.column(at)
    parts = [
        file.schema_arrow.field(at).type,
        str(column.logical_type),
        column.physical_type,
        column.max_definition_level,
    ]
    for group in map(facts.row_group, range(facts.num_row_groups)):
        chunk = group.column(at)
        start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
        parts += [
            group.num_rows,
            chunk.num_values,
            chunk.compression,
            data[start : start + chunk.total_compressed_size],
        ]
    return parts


def known_clock(times: Encoded | None) -> Clock | None:
    with _lock:
        return next((clock for clock, encoded in _last.items() if encoded == times), None)


def remember_clock(clock: Clock, times: Encoded | None) -> None:
    if times:
        with _lock:
            _last.clear()
            _last[clock] = times
