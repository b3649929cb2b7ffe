"""CSV output that is quick to write and safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable
from functools import cache
from typing import IO, Any

import numpy as np
import pandas as pd

from ..panel.clock import NUMBERED, TICKS_A_DAY, TICKS_A_MINUTE, Clock, has_zone

_SECOND = 10**9
_MINUTES_A_DAY = 1440
_FEW_ROWS = 2000
_LINES_AT_ONCE = 8192  # which stay in the cache


def _defused(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
    return f"'{value}" if is_formula else value


def write_table(file: IO[bytes], frame: pd.DataFrame) -> None:
    """Write a table that may hold text from a user's file."""
    safe = frame.rename(columns=_defused)
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            safe.isetitem(position, frame.iloc[:, position].map(_defused))
        elif dtype.kind == "O":
            safe.isetitem(position, np.array([*map(_defused, frame.iloc[:, position])], object))
    safe.to_csv(file, index=False, lineterminator="\n", errors="replace")


def small_csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """CSV for a table so small that a frame would cost more than its cells. None and NaN are blank."""
    text = io.StringIO()
    lines = (["" if value != value else _defused(value) for value in row] for row in [header, *rows])
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode(errors="replace")


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    """Byte strings, joined row by row. A short one leaves zeros, which ``plain_csv`` drops."""
    rows = np.empty(len(parts[0]), [("", part.dtype) for part in parts])
    for name, part in zip(rows.dtype.names or (), parts, strict=True):
        rows[name] = part
    return rows.view(f"S{rows.itemsize}")


def _texts(values: np.ndarray, to_texts: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The texts of integers.

    Formatting is slow, and in a long table dates, times of day and phases repeat a great deal.
    """
    codes = None
    if len(values) > _FEW_ROWS and (span := int(values.max()) - (least := int(values.min()))) < len(values) / 8:
        codes, values = values - least, np.arange(least, least + span + 1)
    elif len(values) > _FEW_ROWS:
        codes, values = pd.factorize(values)
    texts = np.asarray(to_texts(values), "S")
    texts = texts.astype(f"S{np.strings.str_len(texts).max(initial=1)}")
    return texts if codes is None else texts.take(codes)


def time_texts(clock: Clock, is_intraday: bool = False) -> np.ndarray:
    """ISO 8601 bytes on the local clock, with the UTC offset where there is a zone; a plain date for daily rows.

    Row numbers stay numbers.
    """
    if clock.zone == NUMBERED:
        return np.asarray(clock.ticks)
    parts = [_texts(clock.days, lambda days: days.astype("datetime64[D]"))]
    if not clock.has_whole_minutes:
        parts.append(_texts(clock.wall - clock.days * TICKS_A_DAY, _clock_texts))
    elif is_intraday or clock.whole_minutes.any():
        parts.append(_minute_texts().take(clock.whole_minutes))
    else:
        return parts[0]
    if has_zone(clock.zone):
        parts.append(_offset_texts().take((clock.wall - clock.ticks) // TICKS_A_MINUTE + _MINUTES_A_DAY))
    return _side_by_side(parts)


def as_values(texts: np.ndarray) -> list[Any]:
    """``time_texts`` for JSON."""
    return (texts.astype(str) if texts.dtype.kind == "S" else texts).tolist()


def _clock_texts(nanoseconds: np.ndarray) -> list[bytes]:
    times = nanoseconds.view("datetime64[ns]")
    texts = (times if (nanoseconds % _SECOND).any() else times.astype("datetime64[s]")).astype("S")
    return [b" " + text[len("1970-01-01T") :] for text in texts.tolist()]


@cache
def _minute_texts() -> np.ndarray:
    return np.array(_clock_texts(TICKS_A_MINUTE * np.arange(_MINUTES_A_DAY)))


@cache
def _offset_texts() -> np.ndarray:
    """By the minute, from a day behind UTC on."""
    minutes = range(-_MINUTES_A_DAY, _MINUTES_A_DAY)
    return np.array([f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in minutes], "S")


@cache
def share_digits() -> tuple[np.ndarray, np.ndarray]:
    """A share's text up to its third decimal, if more follow and if none do, and then a blank; and the rest of it.

    Each is eight bytes, taken as one number. They do not overlap, so their sum is the whole text.
    """
    whole = [f"{count / 1000:.3f}" for count in range(1001)]
    first = [*whole, *(text.rstrip("0").rstrip(".") for text in whole), ""]
    last = ["\0" * len("0.123") + f"{count:03}".rstrip("0") for count in range(1000)]
    return np.array(first, "S8").view(np.uint64), np.array(last, "S8").view(np.uint64)


def _share_texts(shares: np.ndarray) -> np.ndarray:
    """Numbers from 0 to 1, to six decimals and with no zeros at the end. NaN becomes blank."""
    millionths = np.fmin(np.rint(shares.astype(np.float64, copy=False) * 1e6), 1_001_000).astype(np.int64)
    first, last = share_digits()
    thousandths = millionths // 1000
    rest = millionths - 1000 * thousandths
    return (first.take(thousandths + 1001 * (rest == 0)) + last.take(rest)).view("S8")


def plain_csv(columns: dict[str, np.ndarray]) -> bytes:
    """Whole numbers, shares and ``time_texts``, under names of our own. pyarrow's writer is several times slower."""
    pieces = [",".join(columns).encode() + b"\n"]
    for first in range(0, len(next(iter(columns.values()))), _LINES_AT_ONCE):
        parts = []
        for column in columns.values():
            values = column[first : first + _LINES_AT_ONCE]
            kind = values.dtype.kind
            parts += [values if kind == "S" else _share_texts(values) if kind == "f" else _texts(values, np.asarray)]
            parts.append(np.array(b","))
        pieces.append(_side_by_side([*parts[:-1], np.array(b"\n")]).tobytes().replace(b"\0", b""))
    return b"".join(pieces)
