"""Parquet and Feather."""

from __future__ import annotations

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...support.host import thread_limit
from ..grid import TEXT, Grid
from .header import fields_and_symbols
from .source import TooLargeError, check_size, size_limit

_COMPRESSED_FRAME = re.compile(rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18")  # of Zstandard or LZ4


def _unpacked_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _read_parquet(data: bytes, path: Path) -> tuple[pa.Table, pa.Schema]:
    """A string is stored once however many rows hold it, so rows are unpacked a few at a time, and counted."""
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    facts, schema = file.metadata, file.schema_arrow
    chunks = [
        facts.row_group(group).column(at) for group in range(facts.num_row_groups) for at in range(facts.num_columns)
    ]
    check_size(
        max(sum(chunk.total_uncompressed_size for chunk in chunks), 8 * facts.num_rows * facts.num_columns), path
    )
    # A list is never a price, and a single one could be past any limit.
    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
    longest_row = sum(chunk.total_uncompressed_size for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type)
    if longest_row * facts.num_rows <= size_limit():
        return file.read(flat if len(flat) < len(schema) else None, use_threads=thread_limit() != 1), schema
    batches, size = [], 0
    for batch in file.iter_batches(max(size_limit() // longest_row, 1), columns=flat, use_threads=False):
        check_size(size := size + sum(map(_unpacked_bytes, batch.columns)), path)
        # Each batch would keep a dictionary of its own.
        plain = [each.dictionary_decode() if pa.types.is_dictionary(each.type) else each for each in batch.columns]
        batches.append(pa.record_batch(plain, batch.schema.names))
    return pa.Table.from_batches(batches).combine_chunks(), schema


def _read_feather(data: bytes, path: Path) -> tuple[pa.Table, pa.Schema]:
    # Only a compressed buffer itself says how large it is, in the eight aligned bytes before its frame.
    starts = (found.start() for found in _COMPRESSED_FRAME.finditer(data))
    sizes = (int.from_bytes(data[at - 8 : at], "little") for at in starts if at % 8 == 0)
    check_size(sum(size for size in sizes if size < 1 << 40), path)
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    flat = table.select([at for at, field in enumerate(table.schema) if not pa.types.is_nested(field.type)])
    flat.validate(full=True)
    check_size(sum(_unpacked_bytes(chunk) for column in flat.columns for chunk in column.chunks), path)
    return flat, table.schema


def _series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        return pd.Series(
            (column.cast(pa.float64()) if pa.types.is_decimal(column.type) else column).to_numpy(), copy=False
        )
    if pa.types.is_timestamp(column.type):
        return column.to_pandas()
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
        index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        order = sorted(range(table.num_columns), key=lambda at: table.column_names[at] not in index)
        columns, names = [_series(table.column(at)) for at in order], [table.column_names[at] for at in order]
    except TooLargeError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is a damaged {kind} file ({error}).") from error
    names, symbols = _header(["index" if name.startswith("__index_level_") else name for name in names])
    grid = Grid(path, names, columns, np.arange(1, len(table) + 1), symbols, "row")
    if nested := [name for name in schema.names if name not in table.column_names]:
        grid.note(f"Left out the columns of lists: {', '.join(nested)}.")
    return grid
