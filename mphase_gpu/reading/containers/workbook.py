"""Excel workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from ..grid import TEXT, Grid
from .header import HEAD, find_header
from .source import TooLargeError, check_size

_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL = {
    _STRICT + b"spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": b"http://schemas.openxmlformats.org/officeDocument/2006/relationships",
}


def _transitional(data: bytes) -> io.BytesIO:
    """Strict Open XML differs, for a table, only in its namespaces, and openpyxl knows only the usual ones."""
    source = zipfile.ZipFile(io.BytesIO(data))
    file = io.BytesIO()
    if _STRICT not in source.read("xl/workbook.xml"):
        return io.BytesIO(data)
    with zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            for strict, usual in _USUAL.items():
                part = part.replace(strict, usual)
            target.writestr(name, part)
    return file


def from_workbook(data: bytes, path: Path) -> Grid:
    import openpyxl

    sheets = dict[str, list[list[str]]]()
    size = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(_transitional(data), read_only=True, data_only=True)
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
    title = max(sheets, key=lambda name: sum(map(any, sheets[name])), default="")
    used = sorted({position for row in sheets.get(title, []) for position, cell in enumerate(row) if cell})
    if not used:
        raise ValueError(f"{path} is empty.")
    check_size(8 * len(used) * len(sheets[title]), path)
    rows = [[row[position] if position < len(row) else "" for position in used] for row in sheets[title]]
    start, names, symbols = find_header(rows[:HEAD], len(used))
    columns = [pd.Series([row[position] for row in rows[start:]], dtype=TEXT) for position in range(len(used))]
    grid = Grid(path, names, columns, np.arange(start, len(rows)) + 1, symbols, "row", first_day=str(book.epoch))
    if len(sheets) > 1:
        grid.note(f"Read the sheet {title!r}, the longest of {len(sheets)}.")
    grid.drop_furniture()
    return grid
