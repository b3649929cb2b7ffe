"""Numbers as people and vendors write them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..grid import Grid, is_text
from ..options import option

_MISSING = [
    "",
    "na",
    "n/a",
    "nd",
    "#n/a",
    "nan",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    ".",
    "\\n",
    "<na>",
    "n.a.",
    "k.a.",
]
_DECORATION = "R\\$|US\\$|[$€£¥₹]|USD|EUR|GBP|CHF|[\\s\u00a0\u202f'’]"
_SUFFIXES = {"k": 3, "m": 6, "b": 9, "t": 12, "mio": 6, "mrd": 9, "md": 9, "%": -2}
_SUFFIX = "(?i)(mio\\.?|mrd\\.?|md|[kmbt%])$"
_SAMPLE = 2000


def _bare(cells: pd.Series) -> pd.Series:
    cells = cells.str.replace(_DECORATION, "", regex=True).str.replace("−", "-")
    return cells.str.replace(r"^\((.*)\)$", r"-\1", regex=True)


def _pattern(decimal: str) -> str:
    point, group = ("\\.", ",") if decimal == "." else (",", "\\.")
    whole = f"(?:\\d+|[1-9]\\d{{0,2}}(?:(?:{group}\\d{{2}})*|(?:{group}\\d{{3}})*){group}\\d{{3}})"
    return f"[-+]?(?:{whole}(?:{point}\\d*)?|{point}\\d+)(?:[eE][-+]?\\d+)?"


def _floats(cells: pd.Series) -> np.ndarray:
    texts = pa.array(cells)
    texts = pc.if_else(is_blank, None, texts) if pc.any(is_blank := pc.equal(texts, "")).as_py() else texts
    return np.array(texts.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _if_plain(cells: pd.Series) -> np.ndarray | None:
    """The numbers, if every cell is one as a program writes it. Those need none of the slow patterns."""
    with suppress(pa.ArrowInvalid):
        if len(cells) and np.isfinite(values := _floats(cells)).all():
            return values
    return None


def _readings(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Which cells are a number with a decimal point, and which with a decimal comma."""
    if _if_plain(cells) is not None:
        return np.ones(len(cells), bool), cells.str.fullmatch(_pattern(",")).to_numpy(bool)
    digits = _bare(cells).str.replace(_SUFFIX, "", regex=True)
    point, comma = (digits.str.fullmatch(_pattern(mark)).to_numpy(bool) for mark in ".,")
    return point, comma


def looks_numeric(column: pd.Series) -> bool:
    if not is_text(column):
        return column.dtype.kind != "M"
    cells = column[~column.str.lower().isin(_MISSING)].head(200)
    return len(cells) > 0 and bool(np.logical_or(*_readings(cells)).mean() > 0.5)


def decimal_mark(grid: Grid, wanted: Iterable[int], others: Iterable[int]) -> str:
    """What the wanted columns show the mark to be; failing that, what the other columns show."""
    if grid.has_points:
        return "."
    wanted = [position for position in wanted if is_text(grid.columns[position])]
    others = [position for position in others if is_text(grid.columns[position])]
    for positions, rows in ((wanted, _SAMPLE), (wanted, None), (others, _SAMPLE)):
        votes = 0
        for position in positions:
            point, comma = _readings(grid.columns[position][:rows])
            votes += int(point.sum()) - int(comma.sum())
        if votes:
            return "." if votes > 0 else ","
    for position in wanted:
        unclear = grid.columns[position].str.contains("\\d,\\d" if grid.point_is_usual else "\\d[.,]\\d")
        if unclear.any():
            fix = f"Say which mark is the decimal one: {option('decimal', '.')} or {option('decimal', ',')}."
            grid.refuse(position, unclear, f"is ambiguous: its mark may set off decimals or thousands. {fix}")
    return "."


def _spelled_out(grid: Grid, position: int, decimal: str) -> np.ndarray:
    cells = grid.columns[position]
    missing = cells.str.lower().isin(_MISSING).to_numpy(bool)
    bare = _bare(cells.mask(missing, ""))
    digits = bare.str.replace(_SUFFIX, "", regex=True)
    if (wrong := ~digits.str.fullmatch(_pattern(decimal)).to_numpy(bool) & ~missing).any():
        grid.refuse(position, wrong, f"is not a number (with {decimal!r} as the decimal mark). Correct or clear it.")
    plain = digits.str.replace("," if decimal == "." else ".", "").str.replace(",", ".").str.lstrip("+")
    if (bare != digits).any():
        # As an exponent, so that 14.19B is exactly the number that 14190000000 is.
        powers = bare.str.extract(_SUFFIX)[0].str.lower().str.rstrip(".").map(_SUFFIXES)
        pairs = zip(plain, powers, strict=True)
        plain = pd.Series([text if pd.isna(power) else str(Decimal(text).scaleb(int(power))) for text, power in pairs])
    return _floats(plain)


def sampled_numbers(column: pd.Series, decimal: str | None) -> np.ndarray | None:
    """A rough reading of a few cells, with NaN for what is no number; None unless most are numbers."""
    if not is_text(column):
        values = None if column.dtype.kind == "M" else column.to_numpy(np.float64, na_value=np.nan)
        return None if values is None or not np.isfinite(values).any() else np.where(np.isinf(values), np.nan, values)
    if decimal != "," and (values := _if_plain(column)) is not None:
        return values
    if not re.search(r"\d", "".join(column.head(50))) and column.head(50).str.len().min() > 0:
        return None
    if not looks_numeric(column):
        return None
    point, comma = _readings(column)
    decimal = decimal or ("," if comma.sum() > point.sum() else ".")
    readable = column.where(point if decimal == "." else comma, "")
    values = _spelled_out(Grid(Path(), None, [readable], np.arange(len(column))), 0, decimal)
    return np.where(np.isinf(values), np.nan, values) if np.isfinite(values).any() else None


def parse_numbers(grid: Grid, position: int, decimal: str) -> np.ndarray:
    """float64, with NaN for a blank cell."""
    column, values = grid.columns[position], None
    if column.dtype.kind == "M":
        grid.refuse(position, np.ones(1), "is a time, not a number.")
    if not is_text(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
    elif decimal == ".":
        with suppress(pa.ArrowInvalid):
            values = _floats(column)
    if values is None:
        values = _spelled_out(grid, position, decimal)
    if (infinite := np.isinf(values)).any():
        grid.refuse(position, infinite, "is infinite. Correct or clear it.")
    return values
