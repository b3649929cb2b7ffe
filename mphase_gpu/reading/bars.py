"""``read_bars``: from files to sorted bars for each symbol."""

from __future__ import annotations

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from .grid import Remarks, texts
from .joining import files_below, symbol_of
from .options import ReadOptions
from .prices import price_rows
from .sessions import in_exchange_time
from .sheet import Sheet
from .splits import split_warnings
from .tidying import oldest_first, tidy


@dataclass
class Reading(Remarks):
    frames: dict[str, pd.DataFrame]  # by symbol, which is empty where a single file names none
    n_rows: int


def of_sheet(sheet: Sheet, rows_of: Callable[[Sheet], dict[str, pd.DataFrame]]) -> Reading:
    with sheet.doubting():
        return Reading(rows_of(sheet), len(sheet.grid.lines), notes=sheet.grid.notes, warnings=sheet.grid.warnings)


def joined(paths: Sequence[Path], read: Callable[[Path], Reading]) -> Reading:
    """The rows of many files, by symbol."""
    parts, whole = defaultdict[str, list[pd.DataFrame]](list), Reading({}, 0)
    for path in paths:
        own = read(path)
        whole.n_rows += own.n_rows
        whole.notes += [
            (symbol, f"{path.name}: {text}" if "Dropped" in text else text)
            for symbol, text in own.notes
            if "file's name" not in text
        ]
        whole.warnings += [(symbol, f"{path.name}: {text}") for symbol, text in own.warnings]
        for symbol, rows in own.frames.items():
            if not isinstance(rows.index, pd.DatetimeIndex):
                raise ValueError(f"{path} has no dates, so it cannot be joined with other files.")
            parts[symbol or symbol_of(path)].append(oldest_first(rows))
    for symbol, frames in sorted(parts.items()):
        zones = [frame.index.tz for frame in frames]
        if len({zone is None for zone in zones}) > 1:
            raise ValueError(f"Some files of {symbol} have a time zone and some do not. Give the zone with --timezone.")
        whole.frames[symbol] = pd.concat([frame.tz_convert(zones[0]) if zones[0] else frame for frame in frames])
    whole.note(f"Joined {len(paths):,} files by symbol.")
    return whole


def as_bars(reading: Reading, origin: object, options: ReadOptions) -> Reading:
    if not reading.frames:
        raise ValueError(
            f"{origin} has no row with a price. A workbook's formulas have none until it is computed and saved."
        )
    for symbol, rows in reading.frames.items():
        named = symbol * (len(reading.frames) > 1)
        bars = tidy(rows, str(origin), reading, named)
        reading.frames[symbol] = bars = bars if options.timezone else in_exchange_time(bars, reading.note)
        reading.warnings += [(named, text) for text in split_warnings(bars)]
    return reading


def read_bars(
    path: str | os.PathLike[str],
    *,
    symbol: str | None = None,
    names: Sequence[str] | str | None = None,
    date: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Bars on a sorted DatetimeIndex: ``close`` and, where present, open, high, low, volume and trades.

    A folder's files are joined by symbol. Several symbols give columns of (field, symbol), unless ``symbol`` picks
    one. The other arguments settle what a file leaves ambiguous, and the error names the one that is needed.
    ``attrs["notes"]`` lists what was assumed or dropped, and ``attrs["warnings"]`` those that may mislead.
    """
    path, options = Path(path), ReadOptions(names, date, date_order, decimal, encoding, timezone)
    if not path.is_dir():
        reading = of_sheet(Sheet(path, options), price_rows)
    elif files := files_below(path):
        reading = joined(files, lambda file: of_sheet(Sheet(file, options), partial(price_rows, may_be_one_day=True)))
    else:
        raise ValueError(f"{path} holds no table.")
    if symbol is not None:
        reading.frames = {symbol: pick_symbol(reading.frames, symbol, path)}
    by_symbol = as_bars(reading, path, options).frames
    if len(by_symbol) == 1:
        ((symbol, bars),) = by_symbol.items()
    else:
        bars = pd.concat(by_symbol, axis=1, sort=True, names=["symbol", "field"]).swaplevel(axis=1)
    concerns = texts(reading.warnings, symbol)
    for concern in concerns:
        warnings.warn(f"{path}: {concern}", stacklevel=2)
    bars.attrs = {"notes": texts(reading.notes, symbol) + concerns, "warnings": concerns}
    return bars


def pick_symbol(by_symbol: dict[str, pd.DataFrame], symbol: str, path: object) -> pd.DataFrame:
    if symbol not in by_symbol:
        held = ", ".join(list(by_symbol)[:20]) or "one unnamed symbol"
        raise ValueError(f"{path} has no symbol {symbol!r}. It holds: {held}.")
    return by_symbol[symbol]
