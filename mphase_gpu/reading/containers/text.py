"""Delimited text. The layout comes from the first lines, and plain numbers are then parsed once, as numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ...support.host import thread_limit
from ..grid import TEXT, Grid, NoRowsError, is_value
from ..meanings.names import FIELDS, PRICES, TIME_ROLES, role_of
from ..options import ReadOptions
from .header import HEAD, find_header

_SEPARATORS = "\t;|,~^ "  # where two fit equally, the earlier is the less likely to be part of a value
_PLAIN_NUMBERS = re.compile(r"(?:(?:-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][-+]?\d+)?)?\n)+")
_MOST_RAGGED = 100_000


def _split(line: str, separator: str) -> list[str]:
    cells = line.split(separator)
    if '"' in line or separator == " ":
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def _layout(lines: list[str]) -> tuple[str, int]:
    """The separator that cuts the most lines into the same number of cells, and that number."""
    filled = [line.strip(" \r") for line in lines if line.strip()]
    whole = "".join(lines)
    best = (",", 1)
    best_fit = len(filled) / 2
    for separator in filter(whole.__contains__, _SEPARATORS if filled else ""):
        widths = [len(_split(line, separator)) for line in filled]
        width, agreeing = Counter(widths).most_common(1)[0]
        fit = agreeing + sum(each > 1 for each in widths) / 1000
        if width > 1 and fit > best_fit + (len(filled) / 4 if best[1] > 1 else 0):
            best, best_fit = (separator, width), fit
    return best


def _first_lines(data: bytes) -> tuple[list[str], list[int]]:
    """A file's first lines, and the place of each one and of the rest."""
    starts = [0]
    while len(starts) <= HEAD and starts[-1] < len(data):
        starts.append(data.find(b"\n", starts[-1]) + 1 or len(data))
    return data[: starts[-1]].decode().split("\n")[: len(starts) - 1], starts


def _typed_positions(rows: list[list[str]], names: list[str], width: int) -> list[int]:
    """Columns whose first cells are all plain numbers. One that may hold times or symbols keeps its spelling."""
    columns = list(zip(*(cells for cells in rows if len(cells) == width), strict=True))
    texts = ["\n".join(cells) + "\n" for cells in columns]
    roles = [role_of(name) for name in names] + [None] * width
    if any(re.search(r"\d,\d", text) for text in texts):
        return []
    wanted = [
        at
        for at in range(len(columns))
        if roles[at] in (*FIELDS, *PRICES) or (at > 1 and roles[at] not in (*TIME_ROLES, "symbol"))
    ]
    return [at for at in wanted if texts[at].strip() and _PLAIN_NUMBERS.fullmatch(texts[at])]


class _Body:
    """The lines below the header."""

    def __init__(self, data: bytes, first_byte: int, separator: str, width: int) -> None:
        self._data = data
        self._first = first_byte
        self.separator = separator
        self.width = width
        self.is_quoted = data.find(b'"', first_byte) >= 0
        self.ragged: dict[int, Any] = {}

    def _note(self, row: Any) -> str:
        self.ragged[row.number] = row
        return "skip" if len(self.ragged) < _MOST_RAGGED else "error"

    def table(self, typed: list[int] | None) -> pa.Table:
        """Parse the file. With no ``typed`` columns, lines of another width are skipped and noted."""
        types = {str(at): pa.float64() if at in (typed or ()) else pa.large_string() for at in range(self.width)}
        data = self._data if self._data.endswith(b"\n") else self._data + b"\n"
        quick = typed is not None and thread_limit() != 1
        return arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(min(self._first, len(data)))),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=quick, block_size=1 << (20 if quick else 24)),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=self.is_quoted,
                ignore_empty_lines=False,
                invalid_row_handler=self._note if typed is None else None,
            ),
            arrow_csv.ConvertOptions(column_types=types, check_utf8=False),
        )

    def is_unfinished(self, row: Any) -> bool:
        return not self._data.endswith((b"\n", b"\r")) and self._data.endswith(row.text.encode())


def _series(column: pa.ChunkedArray) -> pd.Series:
    if column.type == pa.float64():
        return pd.Series(column.to_numpy(), copy=False)
    return pd.Series(pd.arrays.ArrowStringArray(pc.utf8_trim_whitespace(column)), copy=False)


def _settle_ragged(grid: Grid, body: _Body, start: int) -> None:
    """A row that lacks only its last cell is put back, with that cell blank."""
    short = dict[int, list[str]]()
    lost = list[int]()
    remarks = list[int]()
    for number, row in body.ragged.items():
        cells = _split(row.text.split("\n")[0], body.separator)
        if not any(map(is_value, cells[:2])) or cells[0].startswith("#"):
            if row.text.strip(f" \t{body.separator}"):
                remarks.append(start + number)
        elif row.actual_columns > body.width or "\n" in row.text:
            raise ValueError(
                f"{grid.path}, line {start + number}: {row.actual_columns} cells where the other lines have "
                f"{body.width}. The line has a stray separator or quote."
            )
        elif len(cells) == body.width - 1 > 1 and not body.is_unfinished(row):
            short[start + number] = [*cells, ""]
        else:
            lost.append(start + number)
    if short:
        lines = np.append(grid.lines, list(short))
        more = zip(*short.values(), strict=True)
        order = np.argsort(lines, kind="stable")
        grid.short_lines = list(short)
        joined = (
            pd.concat([column, pd.Series(cells, dtype=TEXT)]) for column, cells in zip(grid.columns, more, strict=True)
        )
        grid.columns = [column.iloc[order].reset_index(drop=True) for column in joined]
        grid.lines = lines[order]
        grid.note(f"The last cell is missing at {grid.where(list(short))}, and was read as blank.")
    if lost:
        grid.warn(f"Dropped {grid.where(lost)}, cut short.")
    if remarks:
        grid.note(f"Skipped {len(remarks)} lines of text that are not rows, the first at line {remarks[0]}.")


def from_text(data: bytes, path: Path, options: ReadOptions) -> Grid:
    """``data`` is UTF-8."""
    if re.match(rb"\s*<(!|html|\?xml)", data, re.IGNORECASE):
        raise ValueError(f"{path} holds a web page, not a table. The download may have failed.")
    lines, starts = _first_lines(data)
    separator, width = _layout(lines)
    if separator == " ":
        lines, starts = _first_lines(data := re.sub(b" +", b" ", re.sub(rb"(?m)^ +|[ \r]+$", b"", data)))
    elif b'"' in data and (spaced := f'{separator} "'.encode()) in data:
        lines, starts = _first_lines(data := data.replace(spaced, f'{separator}"'.encode()))
    rows = [_split(line.rstrip("\r"), separator) for line in lines]
    start, names, symbols = find_header(rows, width)
    if starts[start] >= len(data):
        raise NoRowsError(f"{path} has no rows of data.")
    body = _Body(data, starts[start], separator, width)
    table = None
    typed = (
        []
        if separator == ";" or options.decimal == ","
        else _typed_positions(rows[start:], options.column_names or names or [], width)
    )
    with suppress(pa.ArrowInvalid):  # a line or a cell is odd, and as text it can be named
        table = body.table(typed)
    try:
        table = body.table(None) if table is None else table
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path} cannot be read as a table of {width} columns: {str(error)[:200]}") from error
    numbers = np.arange(start + 1, start + len(table) + len(body.ragged) + 1)
    numbers = np.delete(numbers, np.array(list(body.ragged), int) - 1) if body.ragged else numbers
    if body.is_quoted:
        breaks = sum(
            (pc.count_substring(each, "\n").to_numpy() for each in table.columns if each.type != pa.float64()),
            np.zeros(len(table), int),
        )
        numbers += np.cumsum(breaks) - breaks
    grid = Grid(path, names, [*map(_series, table.columns)], numbers, symbols, point_is_usual=separator != ";")
    grid.has_points = any("." in cells[at] for cells in rows[start:] if len(cells) == width for at in typed)
    _settle_ragged(grid, body, start)
    grid.drop_furniture()
    return grid
