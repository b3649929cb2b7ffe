"""A file as named columns of cells, each of which knows where it came from."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from ..support.words import listed

TEXT = "string[pyarrow]"
_VALUE = re.compile(
    r"""['"(]?[-+−]?\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d\s.,:/'’TZEe_+−-]*\s?(?:[KMBkmb%$€£¥)]|[AP]M|UTC)?"""
    r"|.*\d:\d\d.*"  # beside numbers and numeric dates: any time of day,
    r"|(?:\w+,? )?\d{1,2}[-./ ]+(?:de )?[^\W\d]{3,10}[-./, ]+(?:de )?\d{2,4}"  # 15 March 2024,
    r"|(?:\w+,? )?[^\W\d]{3,10}\.? \d{1,2},? \d{4}"  # March 15, 2024,
    r"|[^\W\d]{3,10}[-./ ]*\d{4}|\d{4}[-/ ]?(?:M\d\d?|[^\W\d]{3,10})"  # a month,
    r"|(?:民國)?\d{3,4}\s?[年년]\s?\d\d?\s?[月월](?:\s?\d\d?\s?[日일])?"  # and East Asian dates
)


class NoRowsError(ValueError):
    """A table with a header at most, as Spark's empty parts and a holiday's download are."""


@dataclass(kw_only=True)
class Remarks:
    """What was assumed or dropped. A remark on one symbol of several is kept under that symbol."""

    notes: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)  # what may make a result wrong

    def note(self, text: str, symbol: str = "") -> None:
        self.notes.append((symbol, text))

    def warn(self, text: str, symbol: str = "") -> None:
        self.warnings.append((symbol, text))


def texts(remarks: list[tuple[str, str]], symbol: str | None) -> list[str]:
    """The remarks on the whole file and on ``symbol``, or for None on every symbol."""
    as_read = (
        f"{of}: {text}" if of and symbol is None else text
        for of, text in remarks
        if symbol is None or of in ("", symbol)
    )
    return list(dict.fromkeys(as_read))


@dataclass
class Grid(Remarks):
    path: Path
    names: list[str] | None  # None where the file has no header
    columns: list[pd.Series]  # text, or typed values
    lines: np.ndarray  # of each row in the file
    symbols: list[str] | None = None  # of each column, from a second header row
    unit: str = "line"
    point_is_usual: bool = True  # whether 1.234 means a decimal unless shown otherwise
    has_points: bool = False  # whether columns that are typed already showed it
    inner_name: str = ""
    first_day: str = "1899-12-30"  # of a spreadsheet's serial numbers
    zone: str | datetime.tzinfo | None = None  # that the file itself gives to times with no offset
    exchange_zone: str | datetime.tzinfo | None = None  # that it names beside times in UTC
    date_order: str | None = None  # that the dates showed
    decimal: str | None = None  # and the numbers
    names_found: list[str] | None = None  # for columns that were told by their values
    short_lines: list[int] = field(default_factory=list)  # that lacked their last cell
    doubt: str = ""  # added to any error, where the encoding was guessed or columns were left out

    def where(self, lines: Sequence[int] | np.ndarray) -> str:
        return f"{self.unit}{'s' * (len(lines) > 1)} {listed([str(line) for line in lines], 5)}"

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
        typed = [column for column in self.columns if not is_text(column)]
        if any(not column.hasnans for column in typed):
            return
        filled = np.array(
            [(column != "" if is_text(column) else column.notna()).to_numpy(bool) for column in self.columns]
        )
        kept = np.asarray(filled.any(axis=0) | (len(filled) == 1))
        if self.names and len(filled) > 1 and any(self.names[:2]) and not typed:
            kept &= ~((self.columns[0] == self.names[0]) & (self.columns[1] == self.names[1])).to_numpy(bool)
        for row in range(len(kept) - 1, -1, -1):
            first = str(self.columns[0].iloc[row]) if filled[0, row] else ""
            if filled[1:, row].any() or is_value(first) or (first and len(filled) == 1):
                break
            kept[row] = False
        self.keep(kept)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufM"


def is_value(cell: str) -> bool:
    return len(cell) < 60 and _VALUE.fullmatch(cell.strip()) is not None
