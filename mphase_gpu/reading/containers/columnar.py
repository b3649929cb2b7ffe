"""Parquet and Feather."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Collection
from contextlib import suppress
from datetime import tzinfo
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...panel.clock import Clock
from ...support.host import thread_limit
from ..grid import TEXT, Grid
from .header import fields_and_symbols
from .repeated_times import encoded_column, known_clock, remember_clock
from .source import TooLargeError, check_size, size_limit

_COMPRESSED_FRAME = re.compile(rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18")  # of Zstandard or LZ4


def _is_read(kind: pa.DataType) -> bool:
    """Lists and raw bytes are never prices, and a single list could be past any limit."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return not (pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind))


def _without_views(column: pa.Array, path: Path) -> pa.Array:
    """Polars stores text as views, on which much of pyarrow does not work. Each view starts with its length."""
    if pa.types.is_dictionary(column.type):
        return pa.DictionaryArray.from_arrays(column.indices.cast(pa.int64()), _without_views(column.dictionary, path))
    if not (pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type)):
        return column
    if len(column):
        check_size(int(np.frombuffer(column.buffers()[1], np.uint32, 4 * len(column))[::4].sum(dtype=np.int64)), path)
    return column.cast(pa.large_string() if pa.types.is_string_view(column.type) else pa.large_binary())


def _unpacked_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _plain(table: pa.Table, path: Path) -> pa.Table:
    if not any("view" in str(kind) for kind in table.schema.types) or not len(table):
        return table
    columns = [pa.chunked_array([_without_views(chunk, path) for chunk in column.chunks]) for column in table.columns]
    return pa.table(columns, table.column_names)


def _read_parquet(data: bytes, path: Path) -> tuple[pa.Table, pa.Schema]:
    from pyarrow import parquet

    return _table_in(parquet.ParquetFile(pa.BufferReader(data)), path)


def _table_in(file: Any, path: Path, without: Collection[str] = ()) -> tuple[pa.Table, pa.Schema]:
    """A string is stored once however many rows hold it, so rows are unpacked a few at a time, and counted."""
    facts, schema = file.metadata, file.schema_arrow
    chunks = [
        facts.row_group(group).column(at) for group in range(facts.num_row_groups) for at in range(facts.num_columns)
    ]
    check_size(
        max(sum(chunk.total_uncompressed_size for chunk in chunks), 8 * facts.num_rows * facts.num_columns), path
    )
    flat = [field.name for field in schema if _is_read(field.type) and field.name not in without]
    longest_row = sum(chunk.total_uncompressed_size for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type)
    if longest_row * facts.num_rows <= size_limit():
        return _plain(
            file.read(flat if len(flat) < len(schema) else None, use_threads=thread_limit() != 1), path
        ), schema
    batches, size = [], 0
    for batch in file.iter_batches(max(size_limit() // longest_row, 1), columns=flat, use_threads=False):
        columns = [_without_views(each, path) for each in batch.columns]
        check_size(size := size + sum(map(_unpacked_bytes, columns)), path)
        # Each batch would keep a dictionary of its own.
        plain = [each.dictionary_decode() if pa.types.is_dictionary(each.type) else each for each in columns]
        batches.append(pa.record_batch(plain, batch.schema.names))
    return pa.Table.from_batches(batches).combine_chunks(), schema


def _read_feather(data: bytes, path: Path) -> tuple[pa.Table, pa.Schema]:
    # Only a compressed buffer itself says how large it is, in the eight aligned bytes before its frame.
    starts = (match.start() for match in _COMPRESSED_FRAME.finditer(data))
    sizes = (int.from_bytes(data[at - 8 : at], "little") for at in starts if at % 8 == 0)
    check_size(sum(size for size in sizes if size < 1 << 40), path)
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    flat = table.select([at for at, field in enumerate(table.schema) if _is_read(field.type)])
    flat.validate(full=True)
    flat = _plain(flat, path)
    check_size(sum(_unpacked_bytes(chunk) for column in flat.columns for chunk in column.chunks), path)
    return flat, table.schema


@cache
def _zone(kind: pa.TimestampType) -> tzinfo:
    """A column's zone, as pyarrow reads its name, which is slow. pandas would take +0530 for +05:00."""
    return kind.to_pandas_dtype().tz


def _series(column: pa.ChunkedArray) -> pd.Series | None:
    """A column as a Series, or None for bytes that are no text."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
        try:
            column = column.cast(pa.large_string())
        except pa.ArrowInvalid:
            return None
    if pa.types.is_date(column.type) and not column.null_count:
        return pd.Series(column.to_numpy().astype("datetime64[s]"))
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        return pd.Series(
            (column.cast(pa.float64()) if pa.types.is_decimal(column.type) else column).to_numpy(), copy=False
        )
    if pa.types.is_timestamp(column.type):
        times = pd.DatetimeIndex(column.to_numpy(), tz="UTC" if column.type.tz else None)
        return pd.Series(times.tz_convert(_zone(column.type)) if column.type.tz else times, copy=False)
    return column.to_pandas().astype(TEXT).fillna("").str.strip()


def _header(names: list[str]) -> tuple[list[str], list[str] | None]:
    """pandas writes two levels of columns as the text of a pair."""
    pairs: list[Any] = [(name, "") for name in names]
    for at, name in enumerate(names):
        with suppress(ValueError, SyntaxError):
            if name.startswith("(") and len(pair := ast.literal_eval(name)) == 2:
                pairs[at] = tuple(map(str, pair))
    if not any(second for _, second in pairs):
        return names, None
    fields, symbols = fields_and_symbols([["", *cells] for cells in zip(*pairs, strict=True)])
    assert symbols
    return [field if second else first for field, (first, second) in zip(fields[1:], pairs, strict=True)], [
        symbol * bool(second) for symbol, (_, second) in zip(symbols[1:], pairs, strict=True)
    ]


def from_columnar(data: bytes, path: Path) -> Grid:
    kind, read = ("Parquet", _read_parquet) if data.startswith(b"PAR1") else ("Feather", _read_feather)
    try:
        table, schema = read(data, path)
        return from_arrow(table, schema, path)
    except TooLargeError:
        raise
    except pa.ArrowNotImplementedError as error:
        raise ValueError(f"{path} holds a type that this pyarrow cannot read ({error}). Upgrade pyarrow.") from error
    except (pa.ArrowException, OSError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is a damaged {kind} file ({error}).") from error


def typed_columns(data: bytes, path: Path) -> tuple[str, Clock, dict[str, np.ndarray]] | None:
    """The name and values of a Parquet file's column of times, and its numbers. None if it has anything else."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        kinds = {field.name: field.type for field in file.schema_arrow}
        timed = [name for name, kind in kinds.items() if pa.types.is_timestamp(kind) or pa.types.is_date(kind)]
        numeric = [name for name, kind in kinds.items() if pa.types.is_floating(kind) or pa.types.is_integer(kind)]
        if len(timed) != 1 or len(numeric) + 1 != file.metadata.num_columns:
            return None
        clock = known_clock(encoded := encoded_column(file, data, list(kinds).index(timed[0])))
        table = _table_in(file, path, timed if clock else ())[0]
    except (pa.ArrowException, OSError, ValueError):
        return None  # the general reader names the cause
    if not clock and len(table) and not table[timed[0]].null_count:
        zone = _zone(kinds[timed[0]]) if getattr(kinds[timed[0]], "tz", None) else None
        remember_clock(clock := Clock.of_instants(table[timed[0]].to_numpy(), zone), encoded)
    if not clock or len(clock) != len(table):
        return None
    return timed[0], clock, {name: table[name].to_numpy().astype(np.float64, copy=False) for name in numeric}


def from_arrow(table: pa.Table, schema: pa.Schema, path: Path) -> Grid:
    """``schema`` has the columns that were not read too."""
    table = _plain(table, path)
    index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    order = sorted(range(table.num_columns), key=lambda at: table.column_names[at] not in index)
    ordered = [(_series(table.column(at)), table.column_names[at]) for at in order]
    columns = [column for column, _ in ordered if column is not None]
    kept = [name for column, name in ordered if column is not None]
    names, symbols = _header(["index" if name.startswith("__index_level_") else name for name in kept])
    grid = Grid(path, names, columns, np.arange(1, len(table) + 1), symbols, "row")
    if others := [name for name in schema.names if name not in kept]:
        grid.doubt = f"Left out the columns of lists or binary data: {', '.join(others)}."
        grid.note(grid.doubt)
    return grid
