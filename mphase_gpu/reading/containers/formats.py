"""Delimited text, Excel and Parquet, each read into a ``Grid``."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..grid import TEXT, Grid, find_header, is_value
from ..options import ReadOptions
from .source import TooLargeError, check_size, decode, size_limit, unpack

_HEAD = 200  # lines that decide the layout
_SEPARATORS = "\t;|,~^ "  # where two fit equally, the earlier is the less likely to be part of a value


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _layout(lines: list[str]) -> tuple[str, int]:
    """The separator that cuts the most lines into the same number of cells, and that number."""
    filled = [line.strip(" ") for line in lines if line.strip()]
    best, best_fit = (",", 1), len(filled) / 2
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in filled]
        width, agreeing = Counter(map(len, rows)).most_common(1)[0]
        fit = agreeing + sum(len(cells) > 1 for cells in rows) / 1000
        if width > 1 and fit > best_fit + (len(filled) / 4 if best[1] > 1 else 0):
            best, best_fit = (separator, width), fit
    return best


def _from_text(text: str, path: Path) -> Grid:
    from pyarrow import csv as arrow_csv

    if not text.strip():
        raise ValueError(f"{path} is empty.")
    if (text.lstrip()[0] in "{[" and text.rstrip()[-1] in "]}") or re.match(r"\s*<(!|html|\?xml)", text, re.IGNORECASE):
        raise ValueError(f"{path} holds JSON or a web page, not a table. The download may have failed.")
    *head, rest = text.split("\n", _HEAD)
    separator, width = _layout(head or [rest])
    if separator == " ":
        text = re.sub(" +", " ", re.sub(r"(?m)^ +| +$", "", text))
    elif f'{separator} "' in text:
        text = text.replace(f'{separator} "', f'{separator}"')
    lines = text.split("\n", _HEAD)
    start, names, symbols = find_header([_split(line, separator) for line in lines[:_HEAD]], width)
    body = ("\n".join(lines[start:]) + "\n").encode()

    ragged: dict[int, Any] = {}
    positions = [str(position) for position in range(width)]

    def note_ragged(row: Any) -> str:
        ragged[row.number] = row
        return "skip" if len(ragged) < 100_000 else "error"

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=positions, use_threads=False, block_size=1 << 24),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=note_ragged,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(positions, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path} cannot be read as a table of {width} columns: {str(error)[:200]}") from error
    numbers = np.delete(np.arange(1, len(table) + len(ragged) + 1), np.array(list(ragged), int) - 1)
    for number, row in ragged.items():
        cells = _split(row.text.split("\n")[0], separator)
        if any(map(is_value, cells[:2])) and not cells[0].startswith("#"):
            raise ValueError(
                f"{path}, line {start + number}: {row.actual_columns} cells where the other lines have {width}. "
                "The line is cut short, or has a stray separator or quote."
            )
    columns = [pd.Series(pd.array(column, dtype=TEXT)) for column in table.columns]
    if b'"' in body:
        breaks = sum(column.str.count("\n").to_numpy(np.int64) for column in columns)
        numbers += np.cumsum(breaks) - breaks
    columns = [column.str.strip() for column in columns]
    grid = Grid(path, names, columns, start + numbers, symbols, point_is_usual=separator != ";")
    if remarks := [start + number for number, row in ragged.items() if row.text.strip(f" \t{separator}")]:
        grid.notes.append(f"Skipped {len(remarks)} lines of text that are not rows, the first at line {remarks[0]}.")
    grid.drop_furniture()
    return grid


def _from_excel(data: bytes, path: Path) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets, size = dict[str, list[list[str]]](), 0
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                sheets[sheet.title] = []
                for row in sheet.values:
                    sheets[sheet.title].append(cells := ["" if cell is None else str(cell).strip() for cell in row])
                    # A string is stored once however many cells hold it, and an empty cell not at all.
                    check_size(size := size + 8 * (len(cells) + 1) + sum(map(len, cells)), path)
    except TooLargeError:
        raise
    except Exception as error:  # openpyxl lets its parsers' own errors through
        raise ValueError(f"{path} is a damaged workbook ({error}).") from error
    title = max(sheets, key=lambda name: sum(map(any, sheets[name])))
    used = sorted({position for row in sheets[title] for position, cell in enumerate(row) if cell})
    if not used:
        raise ValueError(f"{path} is empty.")
    rows = [[row[position] if position < len(row) else "" for position in used] for row in sheets[title]]
    start, names, symbols = find_header(rows[:_HEAD], len(used))
    columns = [pd.Series([row[position] for row in rows[start:]], dtype=TEXT) for position in range(len(used))]
    grid = Grid(path, names, columns, np.arange(start, len(rows)) + 1, symbols, "row")
    if len(sheets) > 1:
        grid.notes.append(f"Read the sheet {title!r}, the longest of {len(sheets)}.")
    grid.drop_furniture()
    return grid


def _within_limit(file: Any, path: Path) -> pa.Table:
    """A string is stored once however many rows hold it, so rows are unpacked a few at a time, and counted."""
    facts = file.metadata
    chunks = [
        facts.row_group(group).column(at) for group in range(facts.num_row_groups) for at in range(facts.num_columns)
    ]
    check_size(
        max(sum(chunk.total_uncompressed_size for chunk in chunks), 8 * facts.num_rows * facts.num_columns), path
    )
    # A list is never a price, and a single one could be past any limit.
    flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
    longest_row = sum(chunk.total_uncompressed_size for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type)
    if longest_row * facts.num_rows <= size_limit():
        return file.read(flat, use_threads=False, use_pandas_metadata=True)
    batches, size = [], 0
    for batch in file.iter_batches(max(size_limit() // longest_row, 1), columns=flat, use_threads=False):
        batches.append(batch)
        check_size(size := size + sum(map(_unpacked_bytes, batch.columns)), path)
    return pa.Table.from_batches(batches).combine_chunks().replace_schema_metadata(file.schema_arrow.metadata)


def _unpacked_bytes(column: pa.Array) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return column.dictionary_decode().nbytes + column.dictionary.nbytes // 100


def _from_parquet(data: bytes, path: Path) -> Grid:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        frame = _within_limit(file, path).to_pandas(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}).") from error
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    symbols = None
    if frame.columns.nlevels == 2:
        symbols, frame.columns = (
            list(map(str, frame.columns.get_level_values(1))),
            frame.columns.get_level_values(0),
        )
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    columns = [each if each.dtype.kind in "biufM" else each.astype(TEXT).fillna("").str.strip() for each in columns]
    return Grid(path, list(map(str, frame.columns)), columns, np.arange(len(frame)) + 1, symbols, "row")


def read_grid(path: Path, options: ReadOptions) -> Grid:
    (data, inner_name), notes = unpack(path), list[str]()
    if data.startswith(b"PAR1"):
        grid = _from_parquet(data, path)
    elif data.startswith(b"PK\x03\x04"):
        grid = _from_excel(data, path)
    else:
        grid = _from_text(decode(data, path, options.encoding, notes), path)
    grid.inner_name, grid.notes = inner_name, notes + grid.notes
    if not len(grid.lines):
        raise ValueError(f"{path} has no rows of data.")
    if given := options.column_names:
        if len(given) > len(grid.columns):
            raise ValueError(f"{len(given)} names were given, but {path} has {len(grid.columns)} columns.")
        grid.names, grid.symbols = given + [""] * (len(grid.columns) - len(given)), None
    return grid
