"""``read_bars``: from files to sorted bars for each symbol."""

from __future__ import annotations

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from pathlib import Path

import pandas as pd

from ..panel.clock import Clock
from ..panel.panel import Panel
from ..panel.sessions import belong_in_new_york, in_zone
from ..panel.times import NEW_YORK
from .adjusting import FACTOR, with_adjusted_volume
from .grid import NoRowsError, Remarks, texts
from .joining import files_below, symbol_of, with_name_order
from .options import Learned, ReadOptions
from .partitions import by_symbol_key, other_keys
from .prices import price_rows
from .renames import renames
from .sheet import Sheet
from .splits import price_warnings
from .tidying import are_trades, oldest_first, tidy

RowsOf = Callable[[Sheet], dict[str, pd.DataFrame]]
_ADVICE = re.compile(r"(?: [^.]*?)--names (\S*) \(in Python, names='[^']*'\)\.")


@dataclass
class Reading(Remarks):
    frames: dict[str, pd.DataFrame]  # by symbol, which is empty where a single file names none
    n_rows: int
    learned: Learned = field(default_factory=Learned)
    traded: dict[str, pd.DatetimeIndex] = field(
        default_factory=dict
    )  # the first and last trade, where rows were trades
    adjusted: set[str] = field(default_factory=set)  # symbols whose prices are
    renamed: dict[str, str] = field(default_factory=dict)

    def pick(self, symbol: str, path: object) -> str:
        """The name under which a symbol's rows are."""
        while symbol in self.renamed:
            symbol = self.renamed[symbol]
        if symbol not in self.frames:
            held = ", ".join(list(self.frames)[:20]) or "one unnamed symbol"
            raise ValueError(f"{path} has no symbol {symbol!r}. It holds: {held}.")
        return symbol


def _with_checked_advice(error: ValueError, sheet: Sheet, rows_of: RowsOf) -> None:
    """Names that an error suggests are tried first. What else they need, or why they fail, is added."""
    if not (advice := _ADVICE.search(str(error))) or "..." in advice[1]:
        return
    try:
        rows_of(Sheet(sheet.grid.path, replace(sheet.options, names=advice[1]), sheet.wanted, sheet.is_part))
    except ValueError as further:
        said = (
            str(error)
            if "(in Python" in str(further) and "--names" not in str(further)
            else _ADVICE.sub("", str(error))
        )
        error.args = (f"{said} Read as {advice[1]}: {_ADVICE.sub('', str(further))}",)


def of_sheet(sheet: Sheet, rows_of: RowsOf) -> Reading:
    grid = sheet.grid
    with sheet.doubting():
        try:
            frames = rows_of(sheet)
        except ValueError as error:
            _with_checked_advice(error, sheet, rows_of)
            raise
    learned = Learned(grid.names_found and sheet.header, grid.names_found, grid.date_order, grid.decimal)
    return Reading(frames, len(grid.lines), learned, notes=grid.notes, warnings=grid.warnings)


def _by_series(parts: dict[tuple[str, ...], list[pd.DataFrame]]) -> dict[str, list[pd.DataFrame]]:
    """``parts`` are by symbol and other keys. Keys under which a symbol has the same times are series of their own."""
    series = defaultdict[str, list[pd.DataFrame]](list)
    for symbol, same in groupby(sorted(parts), key=lambda keys: keys[0]):
        its_paths = list(same)
        spans = sorted(
            (min(rows.index.asi8[0] for rows in parts[keys]), max(rows.index.asi8[-1] for rows in parts[keys]))
            for keys in its_paths
        )
        overlap = any(later[0] <= earlier[1] for earlier, later in pairwise(spans))
        for keys in its_paths:
            differing = [key for key in keys[1:] if overlap and any(key not in other for other in its_paths)]
            series["+".join([symbol, *differing])] += parts[keys]
    return series


def joined(paths: Sequence[Path], read: Callable[[Path], Reading]) -> Reading:
    """The rows of many files, by symbol."""
    parts = defaultdict[tuple[str, ...], list[pd.DataFrame]](list)
    whole = Reading({}, 0)
    for path in paths:
        try:
            of_file = read(path)
        except NoRowsError:
            whole.note("Files with no rows were left out.")
            continue
        whole.n_rows += of_file.n_rows
        whole.learned = replace(of_file.learned, date_order=of_file.learned.date_order or whole.learned.date_order)
        whole.notes += [
            (symbol, f"{path.name}: {text}" if "Dropped" in text else text)
            for symbol, text in of_file.notes
            if "file's name" not in text
        ]
        whole.warnings += [(symbol, f"{path.name}: {text}") for symbol, text in of_file.warnings]
        for symbol, rows in of_file.frames.items():
            if not isinstance(rows.index, pd.DatetimeIndex):
                raise ValueError(f"{path} has no dates, so it cannot be joined with other files.")
            parts[symbol or symbol_of(path, rows.index[0]), *other_keys(path)].append(oldest_first(rows))
    for symbol, frames in _by_series(parts).items():
        zones = [frame.index.tz for frame in frames]
        if len({zone is None for zone in zones}) > 1:
            raise ValueError(f"Some files of {symbol} have a time zone and some do not. Give the zone with --timezone.")
        whole.frames[symbol] = pd.concat([frame.tz_convert(zones[0]) if zones[0] else frame for frame in frames])
    whole.note(f"Joined {len(paths):,} files by symbol.")
    return whole


def as_bars(reading: Reading, origin: object, may_rename: bool = False, known: Learned | None = None) -> Reading:
    """Sorted, with one row for each time. With what is ``known`` from an earlier file, nothing is guessed."""
    if not reading.frames:
        raise NoRowsError(
            f"{origin} has no row with a price. A workbook's formulas have none until it is computed and saved."
        )
    for symbol, rows in reading.frames.items():
        named = symbol * (len(reading.frames) > 1)
        if FACTOR in rows:
            reading.adjusted.add(symbol)
        rows = oldest_first(rows)
        if is_traded := are_trades(rows) or bool(known and known.are_trades and "open" not in rows):
            reading.learned = replace(reading.learned, are_trades=True)
            reading.traded[symbol] = rows.index[[0, -1]]
        bars = tidy(rows, str(origin), reading, named, is_traded)
        reading.frames[symbol] = with_adjusted_volume(bars, reading, named) if FACTOR in bars else bars
    reading.renamed = renames(reading.frames) if may_rename else {}
    for old, new in reading.renamed.items():
        day = reading.frames[new].index[0].date()
        reading.note(f"{old} ends where {new} begins, on {day} and at the same price, so they are one history.", new)
        reading.frames[new] = pd.concat([reading.frames.pop(old), reading.frames[new]])
    return reading


def _checked(reading: Reading, symbol: str, options: ReadOptions) -> pd.DataFrame:
    """One symbol's bars, through the checks that a market's go through."""
    bars = reading.frames[symbol]
    named = symbol * (len(reading.frames) > 1)
    panel = Panel.of_frame(bars)
    if not options.timezone:
        in_new_york = in_zone(panel, NEW_YORK)
        (moves,), (note,) = belong_in_new_york(panel, in_new_york)
        panel = in_new_york if moves else panel
        reading.notes += [("", note)] if note else []
    (concerns,) = price_warnings(panel, [symbol in reading.adjusted])
    reading.warnings += [(named, text) for text in concerns]
    return bars if panel.clock.zone == Clock.of(bars.index[:1]).zone else bars.set_axis(panel.times(0))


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

    Parameters
    ----------
    path : path
        A file or a folder.
    symbol : str, optional
    names : list of str, optional
        Of the columns, from the left.
    date : str, optional
        For times of day that have none.
    date_order : "dmy", "mdy" or "ymd", optional
    decimal, encoding, timezone : str, optional

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bars = mp.datasets.minute_bars(days=2)
    >>> bars[["close", "volume"]].to_csv("bars.csv")
    >>> mp.market.read_bars("bars.csv").shape
    (780, 2)
    """
    path = Path(path)
    options = ReadOptions(names, date, date_order, decimal, encoding, timezone)
    if not path.is_dir():
        reading = of_sheet(Sheet(path, options), price_rows)
    elif files := files_below(path):
        files = by_symbol_key(files).get(symbol or "", files)
        options = with_name_order(files, options)
        reading = joined(files, lambda file: of_sheet(Sheet(file, options, is_part=True), price_rows))
    else:
        raise ValueError(f"{path} holds no table.")
    if symbol is not None:
        # Another symbol's blemishes are no matter, unless its rows may be of the same stock.
        its_times = reading.frames[reading.pick(symbol, path)].index
        reading.frames = {
            name: rows
            for name, rows in reading.frames.items()
            if name == symbol
            or (not path.is_dir() and (rows.index.max() < its_times.min() or its_times.max() < rows.index.min()))
        }
    reading = as_bars(reading, path, may_rename=not path.is_dir())
    by_symbol = {name: _checked(reading, name, options) for name in reading.frames}
    if symbol is not None:
        by_symbol = {(name := reading.pick(symbol, path)): by_symbol[name]}
    if len(by_symbol) == 1:
        ((symbol, bars),) = by_symbol.items()
    else:
        bars = pd.concat(by_symbol, axis=1, sort=True, names=["symbol", "field"]).swaplevel(axis=1)
    concerns = texts(reading.warnings, symbol)
    for concern in concerns:
        warnings.warn(f"{path}: {concern}", stacklevel=2)
    bars.attrs = {"notes": texts(reading.notes, symbol) + concerns, "warnings": concerns}
    return bars
