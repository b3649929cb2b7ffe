"""A grid whose columns have been given their meanings."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .cells.numbers import decimal_mark, looks_numeric, parse_numbers
from .cells.times import localize, parse_times, time_columns
from .containers.formats import read_grid
from .grid import Grid
from .names import FIELDS, TIME_ROLES, assign_roles, plain, role_of
from .options import ReadOptions, option
from .sessions import in_exchange_time
from .tidying import tidy

_KLINE = ["open time", "open", "high", "low", "close", "volume", "", "", "trades"]
_PRICES = ("adjusted", "close", "price")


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
                raise ValueError(f"{self.grid.path} has {len(matches)} columns named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return self.roles.get(plain(name))

    def _fields_by_symbol(self) -> dict[str, dict[str, int]]:
        """For each symbol that the header names, the position of each role. Without one, the key is empty."""
        grid = self.grid
        if grid.symbols:
            symbols = dict.fromkeys(grid.symbols[at] for at in self.names if grid.symbols[at])
            return {s: assign_roles({at: n for at, n in self.names.items() if grid.symbols[at] == s}) for s in symbols}
        # One letter is a field's name only among others like it; alone, C or V is a ticker.
        lettered = all(len(self.names.get(self.roles.get(role, -1), "")) == 1 for role in ("open", "high", "close"))
        if any(role in self.roles and (lettered or len(self.names[self.roles[role]]) > 2) for role in _PRICES):
            taken = [name.casefold() for name in self.names.values() if role_of(name) in (*_PRICES, *FIELDS)]
            if repeated := [name for name in taken if taken.count(name) > 1]:
                raise ValueError(f"{grid.path} has several columns named {repeated[0]!r}. Rename all but one.")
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
        grid.notes.append("No column is named as a close, so each numeric column was read as one symbol's prices.")
        return {self.names[at]: {"close": at} for at in numeric}

    def _frame(self, roles: dict[str, int], values: dict[int, np.ndarray], times: pd.DatetimeIndex) -> pd.DataFrame:
        prices = [roles[role] for role in _PRICES if role in roles and not np.isnan(values[roles[role]]).all()]
        if not prices:
            return pd.DataFrame({"close": np.nan}, index=times)
        if (wrong := values[prices[0]] <= 0).any():
            advice = "Clear the cell, or decode columns as they are with --columns."
            self.grid.refuse(prices[0], wrong, f"is not a positive price, so it has no log return. {advice}")
        columns = {role: values[roles[role]] for role in FIELDS if role in roles} | {"close": values[prices[0]]}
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
        used = [at for roles in fields.values() for role, at in roles.items() if role not in (*TIME_ROLES, "symbol")]
        values = self.numbers(used)
        frames = {symbol: self._frame(roles, values, times) for symbol, roles in fields.items()}
        if "" in frames and (blank := frames[""]["close"].isna().sum()):
            grid.notes.append(f"Dropped {blank:,} rows with no price.")
        if "" in frames and "symbol" in self.roles:
            frames = self.by_symbol(frames[""])
        frames = {symbol: tidy(rows, grid) for symbol, rows in frames.items() if rows["close"].notna().any()}
        if not frames:
            raise ValueError(f"{grid.path} has no row with a price.")
        if not self.options.timezone:
            frames = {symbol: in_exchange_time(bars, grid.notes) for symbol, bars in frames.items()}
        grid.notes = list(dict.fromkeys(grid.notes))
        return frames

    def by_symbol(self, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Split a long table."""
        symbols = self.grid.columns[self.roles["symbol"]].astype(str)
        counts = symbols[symbols != ""].value_counts()
        if len(counts) < 2:
            return {"".join(counts.index): rows}
        if (symbols == "").any():
            self.grid.refuse(self.roles["symbol"], symbols == "", "names no symbol. Fill it in, or remove the row.")
        if strays := counts.index[(counts < 3) & (10 * counts < counts.max())].tolist():
            self.grid.warn(f"Symbols with only a row or two may be misspelt, and were kept apart: {strays[:5]}.")
        return dict(list(rows.groupby(symbols.to_numpy())))
