"""A file as named columns of cells, each of which knows where it came from."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from .names import TIME_ROLES, role_of

TEXT = "string[pyarrow]"
_VALUE = re.compile(
    r"""['"(]?[-+−]?\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d\s.,:/'’TZEe+−-]*\s?(?:[KMBkmb%$€£¥)]|[AP]M|UTC)?"""
    r"|.*\d:\d\d.*"  # beside numbers and numeric dates: any time of day,
    r"|(?:\w+,? )?\d{1,2}[-./ ]+(?:de )?[^\W\d]{3,10}[-./, ]+(?:de )?\d{2,4}"  # 15 March 2024,
    r"|(?:\w+,? )?[^\W\d]{3,10}\.? \d{1,2},? \d{4}"  # and March 15, 2024
)


@dataclass
class Grid:
    path: Path
    names: list[str] | None  # None where the file has no header
    columns: list[pd.Series]  # text, or typed values from Parquet
    lines: np.ndarray  # of each row in the file
    symbols: list[str] | None = None  # of each column, from a second header row
    unit: str = "line"
    point_is_usual: bool = True  # whether 1.234 means a decimal unless shown otherwise
    inner_name: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the notes that Python callers are warned of

    def warn(self, note: str) -> None:
        self.notes.append(note)
        self.warnings.append(note)

    def name_of(self, position: int) -> str:
        return (self.names[position] if self.names else "") or f"#{position + 1}"

    def complaint(self, position: int, wrong: np.ndarray | pd.Series, problem: str) -> str:
        """About the first cell that ``wrong`` marks."""
        row = int(np.argmax(np.asarray(wrong, bool)))
        cell = str(self.columns[position].iloc[row])[:60]
        where = f"{self.path}, {self.unit} {self.lines[row]}, column {self.name_of(position)!r}"
        return f"{where}: {cell!r} {problem}"

    def refuse(self, position: int, wrong: np.ndarray | pd.Series, problem: str) -> NoReturn:
        raise ValueError(self.complaint(position, wrong, problem))

    def keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self.columns = [column[rows].reset_index(drop=True) for column in self.columns]
            self.lines = self.lines[rows]

    def drop_furniture(self) -> None:
        """Blank rows, repeated headers, and remarks that fill only the first cell below the table."""
        filled = np.array([(column != "").to_numpy(bool) for column in self.columns])
        kept = np.asarray(filled.any(axis=0) | (len(filled) == 1))
        if self.names and len(filled) > 1:
            kept &= ~(
                (self.columns[0] == self.names[0]) & (self.columns[1] == self.names[1]) & any(self.names[:2])
            ).to_numpy(bool)
        for row in range(len(kept) - 1, -1, -1):
            first = self.columns[0].iloc[row]
            if filled[1:, row].any() or is_value(first) or (first and len(filled) == 1):
                break
            kept[row] = False
        self.keep(kept)


def is_value(cell: str) -> bool:
    return len(cell) < 60 and _VALUE.fullmatch(cell.strip()) is not None


def _is_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    values = sum(map(is_value, filled))
    return 3 * values >= len(filled) and values >= min(2, width) and role_of(filled[0]) not in TIME_ROLES


def find_header(rows: list[list[str]], width: int) -> tuple[int, list[str] | None, list[str] | None]:
    """From a file's first rows: where its data starts, the column names, and the symbol of each column."""
    filled = [index for index, cells in enumerate(rows) if any(cells) and (cells[0][:1] != "#" or len(cells) >= width)]
    full = [index for index in filled if len(rows[index]) >= width - 1]
    start = next((index for index in full if _is_data(rows[index], width)), None)
    # A title can hold a date or two, so a row of known names further down outranks it.
    named = next((index for index in full if sum(role_of(cell) is not None for cell in rows[index]) >= 2), None)
    if named is not None and (start is None or start < named):
        start = next((index for index in full if index > named and _is_data(rows[index], width)), None)
    if start is None:
        return (full[0] + 1, _fitted(rows[full[0]], width), None) if full else (0, None, None)
    above = [index for index in full if index < start]
    # Damaged or empty first rows are still data, and must be reported as such.
    while above and above[-1] != named and is_value(rows[above[-1]][0]) and (len(above) > 1 or width > 1):
        above.pop()
    heads = [_fitted(rows[index], width) for index in above[-3:]]
    index_name = heads.pop()[0] if len(heads) > 1 and not any(heads[-1][1:]) and width > 1 else ""
    heads = [cells for cells in heads[-2:] if 2 * sum(map(bool, cells)) >= width]
    if not heads:
        return start, None, None
    heads.sort(key=lambda cells: sum(role_of(cell) is not None for cell in cells[1:]))
    names, symbols = heads[-1], None
    if len(heads) == 2 and (index_name or role_of(heads[0][0]) == "symbol"):
        symbols = heads[0]
        names[0] = index_name or "datetime"
    return above[-1] + 1, names, symbols


def _fitted(cells: list[str], width: int) -> list[str]:
    """A header one cell short leaves the row labels unnamed, as R writes them."""
    return [""] * (width - len(cells)) + cells[:width]
