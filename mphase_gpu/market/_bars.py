"""From a grid of cells to bars, for one symbol or several."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ._formats import read_grid
from ._grid import Grid
from ._names import FIELDS, TIME_ROLES, assign_roles, plain, role_of
from ._numbers import decimal_mark, looks_numeric, parse_numbers
from ._options import ReadOptions, option
from ._sessions import in_exchange_time, is_intraday
from ._times import localize, parse_times, time_columns

_KLINE = ["open time", "open", "high", "low", "close", "volume", "", "", "trades"]
_COMBINE = {"open": "first", "high": "max", "low": "min", "close": "last", "volume": "sum", "trades": "sum"}
_PRICES = ("adjusted", "close", "price")


def resample(bars: pd.DataFrame, length: str | pd.Timedelta) -> pd.DataFrame:
    """Longer bars, stamped at their start. Spans with no bar stay absent."""
    groups = bars.groupby(floor(bars.index, length))
    combined = {name: groups[name].agg(_COMBINE.get(name, "last")) for name in bars}
    for name in {"volume", "trades"} & set(combined):
        combined[name] = combined[name].where(groups[name].count() > 0)
    return pd.DataFrame(combined)


def floor(times: pd.DatetimeIndex, length: str | pd.Timedelta) -> pd.DatetimeIndex:
    """On the local clock, through changes of daylight saving."""
    wall = times.tz_localize(None)
    if pd.Timedelta(length) < pd.Timedelta(days=1):
        return times - (wall - wall.floor(pd.Timedelta(length)))
    return wall.floor(pd.Timedelta(length)).tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")


def _name_klines(grid: Grid) -> None:
    """Klines need no header: only they have an epoch, four prices that nest, and a later epoch in column 7."""
    if len(grid.columns) >= len(_KLINE):
        start, opening, high, low, close, _, end = (
            pd.to_numeric(column.head(50), errors="coerce").to_numpy(float, na_value=np.nan)
            for column in grid.columns[:7]
        )
        nested = (low <= np.minimum(opening, close)) & (np.maximum(opening, close) <= high)
        if (nested & (start > 1e8) & (start < end) & (end < 1.01 * start)).mean() > 0.9:
            grid.names = _KLINE + [""] * (len(grid.columns) - len(_KLINE))
            grid.notes.append("The file has no header, and was read as exchange klines.")
            return
    raise ValueError(
        f"{grid.path} has no header, so its {len(grid.columns)} columns are ambiguous. Name them from the left: "
        f"{option('names', 'time,price,size')} for trades, or time,open,high,low,close,volume for bars."
    )


class Sheet:
    """A grid whose columns have roles, and whose rows have times where the file gives them."""

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions) -> None:
        self.grid, self.options = read_grid(Path(path), options), options
        if self.grid.names is None:
            _name_klines(self.grid)
        self.names = dict(enumerate(self.grid.names or []))
        roles = assign_roles(self.names)
        self._time_positions = time_columns(self.grid, roles)
        self.names = {at: name for at, name in self.names.items() if at not in self._time_positions and name}
        self.roles = assign_roles(self.names)
        self._is_date = bool(self._time_positions) and self._time_positions[0] == roles.get("date")

    def times(self) -> pd.DatetimeIndex | None:
        if not self._time_positions:
            return None
        times = parse_times(self.grid, self._time_positions, self._is_date, self.options).rename("time")
        return localize(times, self.options.timezone) if self.options.timezone else times

    def numbers(self, positions: Sequence[int]) -> dict[int, np.ndarray]:
        others = [at for at in self.names if at not in positions]
        decimal = self.options.decimal or decimal_mark(self.grid, positions, others)
        return {at: parse_numbers(self.grid, at, decimal) for at in positions}

    def find(self, name: str) -> int | None:
        """A column by its own name, or else by its role."""
        for same in (str.__eq__, lambda a, b: plain(a) == plain(b)):
            matches = [at for at, own in self.names.items() if same(own, name)]
            if len(matches) > 1:
                raise ValueError(
                    f"{self.grid.path} has {len(matches)} columns named {name!r}. Rename all but one."
                )
            if matches:
                return matches[0]
        return self.roles.get(plain(name))

    def _fields_by_symbol(self) -> dict[str, dict[str, int]]:
        """For each symbol that the header names, the position of each role. Without one, the key is empty."""
        grid = self.grid
        if grid.symbols:
            symbols = dict.fromkeys(grid.symbols[at] for at in self.names)
            return {
                s: assign_roles({at: n for at, n in self.names.items() if grid.symbols[at] == s})
                for s in symbols
            }
        # One letter is a field's name only among others like it; alone, C or V is a ticker.
        lettered = all(
            len(self.names.get(self.roles.get(role, -1), "")) == 1 for role in ("open", "high", "close")
        )
        if any(
            role in self.roles and (lettered or len(self.names[self.roles[role]]) > 2) for role in _PRICES
        ):
            taken = [name.casefold() for name in self.names.values() if role_of(name) in (*_PRICES, *FIELDS)]
            if repeated := [name for name in taken if taken.count(name) > 1]:
                raise ValueError(
                    f"{grid.path} has several columns named {repeated[0]!r}. Rename all but one."
                )
            return {"": self.roles}
        fields = [name for name in self.names.values() if len(name) > 3 and role_of(name) in FIELDS]
        numeric = [at for at in self.names if looks_numeric(grid.columns[at])]
        if fields or not numeric:
            raise ValueError(
                f"{grid.path} has no column of closing prices among {list(self.names.values())[:12]}. Rename them with "
                f"{option('names', 'time,...,close,...')}, or decode columns as they are with --columns."
            )
        if len({self.names[at] for at in numeric}) < len(numeric):
            raise ValueError(f"{grid.path} has several columns of the same name. Rename all but one.")
        grid.notes.append(
            "No column is named as a close, so each numeric column was read as one symbol's prices."
        )
        return {self.names[at]: {"close": at} for at in numeric}

    def _frame(
        self, roles: dict[str, int], values: dict[int, np.ndarray], times: pd.DatetimeIndex
    ) -> pd.DataFrame:
        prices = [
            roles[role] for role in _PRICES if role in roles and not np.isnan(values[roles[role]]).all()
        ]
        if not prices:
            return pd.DataFrame({"close": np.nan}, index=times)
        if (wrong := values[prices[0]] <= 0).any():
            advice = "Clear the cell, or decode columns as they are with --columns."
            self.grid.refuse(prices[0], wrong, f"is not a positive price, so it has no log return. {advice}")
        columns = {role: values[roles[role]] for role in FIELDS if role in roles} | {
            "close": values[prices[0]]
        }
        for role in {"volume", "trades"} & set(columns):
            if (wrong := columns[role] < 0).any():
                self.grid.refuse(roles[role], wrong, "is negative. Correct or clear it.")
        if prices[0] == roles.get("adjusted"):
            self.grid.notes.append("Adjusted closes were used.")
            with np.errstate(all="ignore"):
                factor = values[prices[0]] / values[prices[min(1, len(prices) - 1)]]
            columns |= {role: columns[role] * factor for role in ("open", "high", "low") if role in columns}
        return pd.DataFrame({role: columns[role] for role in FIELDS if role in columns}, index=times)

    def bars(self) -> dict[str, pd.DataFrame]:
        """By symbol, which is empty where the file names none."""
        grid, times = self.grid, self.times()
        if times is None:
            raise ValueError(
                f"{grid.path} has no column of dates or times among {list(self.names.values())[:12]}. Name it with "
                f"{option('names', 'time,...')}, or decode columns as they are with --columns."
            )
        fields = self._fields_by_symbol()
        used = [
            at
            for roles in fields.values()
            for role, at in roles.items()
            if role not in (*TIME_ROLES, "symbol")
        ]
        values = self.numbers(used)
        frames = {symbol: self._frame(roles, values, times) for symbol, roles in fields.items()}
        if "" in frames and "symbol" in self.roles:
            symbols = grid.columns[self.roles["symbol"]].astype(str).to_numpy()
            if (symbols == "").any() and len(set(symbols)) > 2:
                grid.refuse(
                    self.roles["symbol"], symbols == "", "names no symbol. Fill it in, or remove the row."
                )
            frames = (
                dict(list(frames[""].groupby(symbols)))
                if len(set(symbols) - {""}) > 1
                else {max(symbols): frames[""]}
            )
        tidied = {symbol: self._tidy(frame, len(fields) == 1) for symbol, frame in frames.items()}
        if not any(map(len, tidied.values())):
            raise ValueError(f"{grid.path} has no row with a price.")
        grid.notes = list(dict.fromkeys(grid.notes))
        return {symbol: bars for symbol, bars in tidied.items() if len(bars)}

    def _tidy(self, bars: pd.DataFrame, blanks_are_news: bool) -> pd.DataFrame:
        notes, blank = self.grid.notes, bars["close"].isna()
        if blank.any() and blanks_are_news:
            notes.append(f"Dropped {blank.sum():,} rows with no price.")
        bars = oldest_first(bars[~blank])
        if _are_trades(bars):
            notes.append("The rows are single trades, so they were made into one-minute bars.")
            price = bars["close"]
            bars = resample(bars.assign(open=price, high=price, low=price, trades=1.0), "1min")
            bars = bars[[name for name in FIELDS if name in bars]]
        elif bars.index.has_duplicates:
            bars = self._without_repeats(bars)
        return bars if self.options.timezone or not len(bars) else in_exchange_time(bars, notes)

    def _without_repeats(self, bars: pd.DataFrame) -> pd.DataFrame:
        distinct = bars[~bars.reset_index().duplicated().to_numpy()]
        clashes = distinct.index.duplicated(keep="last")
        if clashes.any():
            found = f"{clashes.sum():,} rows share their time with a different row, the first at {distinct.index[clashes][0]}"
            if clashes.mean() > 0.1:
                advice = f"If a column holds symbols or times of day, name it so with {option('names', 'date,symbol,...')}"
                raise ValueError(f"{self.grid.path}: {found}. {advice}.")
            self.grid.notes.append(f"{found}; the last of each was kept.")
        if len(distinct) < len(bars):
            self.grid.notes.append(f"Dropped {len(bars) - len(distinct):,} repeated rows.")
        return distinct[~clashes]


def oldest_first(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.is_monotonic_increasing:
        return frame
    return (frame[::-1] if frame.index[0] > frame.index[-1] else frame).sort_index(kind="stable")


def _are_trades(rows: pd.DataFrame) -> bool:
    """Bars come on a grid; trades come when they come, and often several at once."""
    if len(rows) < 3 or {"open", "high", "low", "trades"} & set(rows) or not is_intraday(rows.index):
        return False
    steps = np.diff(rows.index.asi8)
    off_grid = (rows.index.asi8 % (60 * 10**9) != 0).mean() > 0.5
    usual, counts = np.unique(steps, return_counts=True)
    return bool(
        off_grid
        and np.median(steps) < 60e9
        and (counts.max() < 0.8 * len(steps) or not usual[counts.argmax()])
    )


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

    A file of several symbols gives columns of (field, symbol), unless ``symbol`` picks one. The other
    arguments settle what a file leaves ambiguous, and the error names the one that is needed.
    ``attrs["notes"]`` lists what was assumed or dropped.
    """
    sheet = Sheet(path, ReadOptions(names, date, date_order, decimal, encoding, timezone))
    by_symbol = sheet.bars()
    if symbol is not None:
        by_symbol = {symbol: pick_symbol(by_symbol, symbol, path)}
    if len(by_symbol) == 1:
        (bars,) = by_symbol.values()
    else:
        bars = pd.concat(by_symbol, axis=1, sort=True, names=["symbol", "field"]).swaplevel(axis=1)
    for note in sheet.grid.notes:
        if "share their time" in note:
            warnings.warn(f"{path}: {note}", stacklevel=2)
    bars.attrs["notes"] = sheet.grid.notes
    return bars


def pick_symbol(by_symbol: dict[str, pd.DataFrame], symbol: str, path: object) -> pd.DataFrame:
    if symbol not in by_symbol:
        held = ", ".join(list(by_symbol)[:20]) or "one unnamed symbol"
        raise ValueError(f"{path} has no symbol {symbol!r}. It holds: {held}.")
    return by_symbol[symbol]
