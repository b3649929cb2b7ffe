"""A grid whose rows have been given their times and symbols."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from .cells.numbers import decimal_mark, parse_numbers, sampled_numbers
from .cells.times import holds_times_of_day, named_day, parse_times, short_date_hint, time_columns
from .cells.zones import localize, zone_in_name
from .containers.formats import read_grid
from .grid import Grid, is_text
from .meanings.names import DERIVED, FIELDS, PRICES, assign_roles, plain, role_of
from .meanings.nesting import Sample
from .options import Learned, ReadOptions, option

_SAMPLE = 250
_MOST_VARIANTS = 20
_FIRST_EPOCH, _A_MONTH = 1e8, 32 * 86_400  # seconds


class Sheet:
    """``wanted`` names columns that are to be decoded as they are, and so hold no times.

    A file that ``is_part`` of many may be one day's, and have that day in its name alone.
    """

    def __init__(
        self,
        table: Path | Grid,
        options: ReadOptions,
        wanted: Collection[str] = (),
        is_part: bool = False,
        learned: Learned | None = None,
    ) -> None:
        options = learned.under(options) if learned else options
        self.grid = read_grid(table, options) if isinstance(table, Path) else table
        self.options = options
        self.wanted = wanted
        self.is_part = is_part
        self.header = self.grid.names or []
        if learned and learned.names and learned.header == self.header and len(learned.names) == len(self.grid.columns):
            self.grid.names = learned.names
        names = dict(enumerate(self.grid.names or []))
        roles = assign_roles(names)
        is_field = {at for at, name in names.items() if role_of(name) in (*FIELDS, *PRICES)}
        self._time_positions = time_columns(self.grid, roles, is_field | {at for at in names if names[at] in wanted})
        if not self._time_positions and not names and not wanted and holds_times_of_day(self.grid.columns[0]):
            self._time_positions = [0]
        self.time_names = dict(zip(self._time_positions, ("date", "time")[-len(self._time_positions) :], strict=False))
        self.misnamed = [
            at for at in self._time_positions if at in is_field and len(names[at]) > 2 and role_of(names[at]) != "price"
        ]
        self.names = {at: name for at, name in names.items() if at not in self._time_positions and name}
        self.roles = assign_roles(self.names)
        self._is_date = bool(self._time_positions) and self._time_positions[0] == roles.get("date")
        self._drop_error_cells()

    @contextmanager
    def doubting(self) -> Iterator[None]:
        """A wrong guess at the encoding shows as some other error."""
        try:
            yield
        except ValueError as error:
            error.args = (f"{error} {self.grid.doubt}".strip(),)
            raise

    def _drop_error_cells(self) -> None:
        """A spreadsheet's formula that failed to give a date."""
        for at in self._time_positions:
            if (
                is_text(column := self.grid.columns[at])
                and (failed := column.str.startswith("#").to_numpy(bool)).any()
                and not failed.all()
            ):
                self.grid.warn(
                    f"Dropped {self.grid.where(self.grid.lines[failed])}, with {column[failed].iloc[0]} for a date."
                )
                self.grid.keep(~failed)

    @cached_property
    def times(self) -> pd.DatetimeIndex | None:
        """The times as the file has them. ``split`` puts them into their zone."""
        if not self._time_positions:
            is_told = (self.options.date or self.options.date_order) and not self.wanted
            day = named_day(self.grid, self.options) if self.is_part or is_told else None
            return None if day is None else pd.DatetimeIndex(np.full(len(self.grid.lines), day, "M8[ns]"), name="time")
        times = parse_times(self.grid, self._time_positions, self._is_date, self.options).rename("time")
        zones = (zone_in_name(self.grid.name_of(at)) for at in self._time_positions)
        self.grid.zone = self.grid.zone or next(filter(None, zones), None)
        return times

    def numbers(self, positions: Sequence[int]) -> dict[int, np.ndarray]:
        others = [at for at in self.names if at not in positions]
        decimal = self.options.decimal or decimal_mark(self.grid, positions, others)
        if any(
            is_text(self.grid.columns[at]) and self.grid.columns[at][:200].str.contains(decimal, regex=False).any()
            for at in positions
        ):
            self.grid.decimal = decimal
        return {at: parse_numbers(self.grid, at, decimal) for at in positions}

    def find(self, name: str) -> int | None:
        """A column by its own name, or else by its role."""
        for same in (str.__eq__, lambda a, b: plain(a) == plain(b)):
            matches = [at for at, its_name in self.names.items() if same(its_name, name)]
            if len(matches) > 1:
                raise ValueError(f"{self.grid.path} has {len(matches)} columns named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return self.roles.get(plain(name))

    def own_columns(self) -> dict[str, int]:
        """The places of the wanted columns that are no field of a bar, and are not made from one."""
        places = {name: self.find(name) for name in self.wanted if name not in (*FIELDS, *DERIVED)}
        return {name: at for name, at in places.items() if at is not None and at not in self.roles.values()}

    def _tells_apart(self, at: int, keys: list[np.ndarray]) -> bool:
        rows = pd.DataFrame(dict(enumerate([*keys, self.grid.columns[at].to_numpy()])))
        return bool(rows.duplicated().sum() < 0.1 * rows.iloc[:, :-1].duplicated().sum())

    @cached_property
    def _repeats_times(self) -> bool:
        if self.times is None:
            return False
        steps = np.diff(self.times.asi8)
        return not ((steps > 0).all() or (steps < 0).all()) and self.times.has_duplicates

    @cached_property
    def symbol_position(self) -> int | None:
        """A column named as the symbol; failing that, one of text that tells the rows of each time apart."""
        named = [at for at, name in self.names.items() if role_of(name) == "symbol"]
        if named:
            whole = [
                at
                for at in [self.roles["symbol"], *named]
                if not is_text(self.grid.columns[at]) or (self.grid.columns[at] != "").all()
            ]
            return (whole or [self.roles["symbol"]])[0]
        if self.times is None or not self._repeats_times or self.times.duplicated().mean() < 0.3:
            return None
        for at, column in enumerate(self.grid.columns):
            is_free = at not in self._time_positions and role_of(self.names.get(at, "")) is None and is_text(column)
            if (
                is_free
                and 2 * column.nunique() <= len(column)
                and not column.iloc[:50].str.fullmatch(r"-?\d+[.,]\d+").any()
                and self._tells_apart(at, [self.times.asi8])
            ):
                self.grid.note(
                    f"The column {self.grid.name_of(at)!r} tells the rows of a time apart, so it is the symbol."
                )
                return at
        return None

    def variant_position(self, used: Collection[int]) -> int | None:
        """The series, publisher or other column of few values by which one symbol has several rows at a time."""
        if "variant" in self.roles or self.times is None or not self._repeats_times:
            return self.roles.get("variant")
        keys = [self.times.asi8] + (
            [] if self.symbol_position is None else [self.grid.columns[self.symbol_position].to_numpy()]
        )
        if not pd.DataFrame(dict(enumerate(keys))).duplicated().any():
            return None
        free = (at for at in self.names if at not in used and at != self.symbol_position)
        return next(
            (at for at in free if self.grid.columns[at].nunique() <= _MOST_VARIANTS and self._tells_apart(at, keys)),
            None,
        )

    def sample(self) -> Sample:
        """Some rows of one symbol, oldest first, in every numeric column."""
        grid = self.grid
        rows = np.arange(len(self.grid.lines))
        if self.symbol_position is not None:
            codes = pd.factorize(grid.columns[self.symbol_position], use_na_sentinel=False)[0]
            rows = np.flatnonzero(codes == np.bincount(codes).argmax())
        rows = rows[max(len(rows) // 2 - _SAMPLE // 2, 0) :][:_SAMPLE]
        rows = rows if self.times is None else rows[np.argsort(self.times.asi8[rows], kind="stable")]
        sample = {}
        for at, column in enumerate(grid.columns):
            if at not in self._time_positions and at != self.symbol_position:
                values = sampled_numbers(column.take(rows), self.options.decimal)
                if values is None and (not is_text(column) or (column.take(rows).str.len() < 5).all()):
                    filled = column[column.str.contains(r"\d") if is_text(column) else column.notna()].iloc[:20]
                    is_numeric = len(filled) and sampled_numbers(filled, self.options.decimal) is not None
                    values = np.full(len(rows), np.nan) if is_numeric else None  # a stock that is listed only later
                if values is not None and not self._is_second_clock(values, rows):
                    sample[at] = values
        return sample

    def _is_second_clock(self, values: np.ndarray, rows: np.ndarray) -> bool:
        """Whether a column counts about the rows' own times since 1970, in any unit."""
        if self.times is None or not len(rows) or not values[0] > _FIRST_EPOCH:
            return False
        seconds = self.times.asi8[rows] / 1e9
        return any((np.abs(values / 1000**power - seconds) < _A_MONTH).all() for power in range(4))

    def split(
        self, rows: pd.DataFrame, kept: np.ndarray | None = None, by_symbol: bool = True
    ) -> dict[str, pd.DataFrame]:
        """The ``kept`` rows of each symbol, in their zone and still in the file's order."""
        grid = self.grid
        at = self.symbol_position if by_symbol else None
        parts = {"": rows if kept is None else rows[kept]}
        if at is not None:
            symbols = grid.columns[at].astype(str).str.lstrip("'")
            counts = symbols[symbols != ""].value_counts()
            if len(counts) > 1 and (symbols == "").any():
                grid.refuse(at, symbols == "", "names no symbol. Fill it in, or remove the row.")
            strays = counts.index[(counts < 3) & (10 * counts < counts.max())].tolist()
            # In one day of a market, any symbol may have a single row.
            if strays and (self.times is None or self.times.normalize().nunique() > 1 or len(counts) == 2):
                grid.warn(f"Symbols with only a row or two may be misspelt, and were kept apart: {strays[:5]}.")
            keys = symbols.to_numpy() if kept is None else symbols.to_numpy()[kept]
            parts = dict(list(parts[""].groupby(keys))) if len(counts) > 1 else {"".join(counts.index): parts[""]}
        return {symbol: self._in_zone(part) for symbol, part in parts.items()}

    def _in_zone(self, rows: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(times := rows.index, pd.DatetimeIndex) or not len(times):
            return rows
        if times.tz is None and self.grid.zone:
            times = localize(times, self.grid.zone)
        elif times.tz is not None and self.grid.exchange_zone:
            times = times.tz_convert(self.grid.exchange_zone)
        times = localize(times, self.options.timezone) if self.options.timezone else times
        return rows if times is rows.index else rows.set_axis(times)

    def no_times(self) -> ValueError:
        grid = self.grid
        if grid.names:
            return ValueError(
                f"{grid.path} has no column of dates or times among {list(self.names.values())[:12]}. Name it with "
                f"{option('names', 'time,...')}, or decode columns as they are with --columns.{short_date_hint(grid)}"
            )
        return ValueError(
            f"{grid.path} has no header, and none of its {len(grid.columns)} columns is clearly of times. Name them "
            f"from the left with {option('names', 'time,...')}."
        )
