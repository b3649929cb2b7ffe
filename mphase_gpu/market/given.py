"""Prices that a caller holds in memory, as ``Bars``. What is not plain goes through the reader that files do."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..reading.containers.columnar import from_arrow
from ..reading.containers.formats import read_grid
from ..reading.grid import Grid, NoRowsError
from ..reading.meanings.names import DERIVED, TIME_ROLES, role_of
from ..support.times import times_of
from ..support.words import in_python
from .bars import PRICE, Bars, Digest, Provenance, by_kind
from .frames import Frame, Stocks, as_frame, host_index, on_host, plain_key
from .recipe import Recipe
from .sources import Source, of_table
from .typed import understood, without_factor

_NAME = "stock"  # of a single stock that was given with none
_NO_TIME = "These prices have no time. Give a Series that is named by it, as in pd.Series(prices, name=time)."


def _digest(cells: bytes, symbol: str | None) -> Digest:
    return {"files": [["(in memory)", hashlib.sha256(cells).hexdigest()]], "symbol": symbol}


def _grid(table: Any, name: str, recipe: Recipe) -> Grid:
    if isinstance(table, str | os.PathLike):
        return read_grid(Path(table), recipe.reading)
    frame = on_host(as_frame(table))
    if not len(frame):
        raise NoRowsError(f"{name} has no row with a price.")
    if (times := times_of(frame.index)) is not None:
        is_named = role_of(str(times.name)) in TIME_ROLES and times.name not in frame
        frame = frame.set_axis(times if is_named else times.rename("datetime"))
    has_index = any(level is not None for level in frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = (frame.reset_index() if has_index else frame).rename(columns=str)
    if not frame.columns.is_unique:
        raise ValueError(f"{name} has several columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    arrow = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    return from_arrow(arrow, arrow.schema, Path(name))


@dataclass
class Given:
    """Collects the stocks. Digests cost time, and only a folder needs them."""

    recipe: Recipe
    wants_digests: bool = False
    bars: list[Bars] = field(default_factory=list)
    failed: list[Provenance] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # in the caller's order
    _cells: dict[str, bytes] = field(default_factory=dict)

    def _who(self, key: Any) -> Provenance:
        self.names.append(str(key))
        return Provenance(str(key), key=key if isinstance(key, int) else None, symbol=str(key))

    def _note_digest(self, who: Provenance, rows: pd.DataFrame) -> None:
        """Note the digest of rows that are not yet tidied.

        A folder knows a frame again by this, so it is part of the format.
        """
        cells = pd.util.hash_pandas_object(rows.drop(columns=PRICE, errors="ignore")).to_numpy().tobytes()
        who.input = _digest(cells, who.symbol)
        if self.recipe.joint:
            self._cells[who.name] = cells

    def joint_digest(self) -> Digest | None:
        return (
            _digest(b"".join(self._cells[name] for name in self.names if name in self._cells), None)
            if self._cells
            else None
        )

    def _add_source(self, source: Source, whose: Mapping[str, Provenance]) -> None:
        for symbol, rows in source.frames.items():
            who = whose[symbol]
            if self.wants_digests:
                self._note_digest(who, rows)
            alone = replace(source, reading=replace(source.reading, frames={symbol: rows}))
            alone.reading.n_rows = source.reading.n_rows if len(source.frames) == 1 else len(rows)
            try:
                self.bars.append(alone.tidied(self.recipe).bars(symbol, who))
            except ValueError as error:
                self._fail(who, error)

    def _fail(self, who: Provenance, error: Exception) -> None:
        who.fail(error)
        self.failed.append(who)

    def add_by_reader(self, who: Provenance, table: Any) -> None:
        try:
            source = of_table(_grid(table, who.name, self.recipe), self.recipe, self.recipe.reading)
            if len(source.frames) > 1:
                raise ValueError(f"{who.name} holds {len(source.frames)} symbols. Give each under its own name.")
            if not source.frames:
                raise NoRowsError(f"{who.name} has no row with a price.")
        except (ValueError, OSError, TypeError) as error:
            self._fail(who, error)
        else:
            self._add_source(source, dict.fromkeys(source.frames, who))

    def add_typed(self, many: Iterable[Bars]) -> None:
        for given in by_kind(many):
            for source, n_rows in zip(given.sources, given.panel.layout.lengths.tolist(), strict=True):
                source.n_rows = n_rows
            bars, doubted = understood(given, self.recipe)
            for stock, source in enumerate(bars.sources if self.wants_digests else ()):
                self._note_digest(source, bars.panel.frame(stock))
            self.bars.append(without_factor(bars))
            for stock, source in enumerate(doubted.sources):
                self.add_by_reader(source, doubted.panel.frame(stock))

    def add_stocks(self, stocks: Stocks) -> None:
        self.add_typed([Bars(stocks.panel, list(map(self._who, stocks.keys)))])

    def add_each(self, tables: Mapping[Any, Any]) -> None:
        typed = []
        for key, table in tables.items():
            who = self._who(plain_key(key))
            try:
                panel = None if isinstance(table, str | os.PathLike) else Frame(as_frame(table)).one_stock()
            except (ValueError, TypeError):
                panel = None  # the reader names the cause
            if panel is None:
                self.add_by_reader(who, table)
            else:
                typed.append(Bars(panel, [who]))
        self.add_typed(typed)

    def add_wide(self, frame: Frame) -> None:
        field_name = next((name for name in self.recipe.columns or () if name not in DERIVED), "close")
        if stocks := frame.wide(field_name):
            self.add_stocks(stocks)
            return
        table = on_host(frame.frame)
        dated = [key.name for key in frame.keys if key.name in table.columns]
        table = table.set_index(dated[0]) if len(frame.keys) == len(dated) == 1 else table
        if table.columns.nlevels == 1:
            self.add_each({key: table[key].dropna().to_frame(field_name) for key in table})
        else:
            level = 1 - frame.level_of_fields
            self.add_each(
                {key: table.xs(key, axis=1, level=level).dropna(how="all") for key in table.columns.unique(level)}
            )

    def add_long(self, frame: Frame) -> None:
        if stocks := frame.long():
            self.add_stocks(stocks)
        elif frame.symbols is not None and not frame.symbols.hasnans:
            table = on_host(frame.frame)
            self.add_each(dict(iter(table.groupby(frame.symbols.to_numpy(), sort=False))))
        elif (panel := frame.one_stock()) is not None:
            self.add_stocks(Stocks([_NAME], panel))
        else:  # the reader tells the symbols by their values
            source = of_table(_grid(frame.frame, "prices", self.recipe), self.recipe, self.recipe.reading)
            self._add_source(source, {symbol: self._who(symbol or _NAME) for symbol in source.frames})


def read_given(prices: Any, recipe: Recipe, wants_digests: bool, known: Collection[Any] = ()) -> Given:
    """``known`` are the names of the stocks that a market has already."""
    given = Given(recipe, wants_digests)
    if isinstance(prices, Mapping):
        if prices and all(isinstance(value, Real) for value in prices.values()):
            raise ValueError(_NO_TIME)
        given.add_each(prices)
        return given
    is_column = getattr(prices, "ndim", 2) == 1 and hasattr(prices, "index") and host_index(prices).nlevels == 1
    frame = Frame(as_frame(prices, (prices.name or _NAME) if is_column else "close"))
    if known and is_column and frame.times is None and frame.others and frame.others[0].isin(known).any():
        raise ValueError(_NO_TIME)
    if frame.is_wide(known, recipe.columns or ()):
        given.add_wide(frame)
    elif len(frame.frame):
        given.add_long(frame)
    return given


def one_stock(bars: Any) -> tuple[Bars, pd.DatetimeIndex]:
    """The bars of a public call, and the caller's times for them."""
    if not hasattr(bars, "to_pandas") and not isinstance(bars, pd.DataFrame | pd.Series):
        raise ValueError("bars must be a frame of one stock's prices by time, as read_bars gives.")
    frame = Frame(as_frame(bars))
    if frame.names.nlevels > 1:
        raise ValueError(
            "These bars hold several symbols. Pick one with read_bars(path, symbol=...), or use returns()."
        )
    if frame.times is not None and not (frame.times.is_monotonic_increasing and frame.times.is_unique):
        raise ValueError("The times of the bars must rise strictly. Sort them and drop the repeats.")
    given = Given(Recipe())
    given.add_each({"bars": frame.frame})
    if given.failed:
        raise ValueError(in_python(str(given.failed[0].error)))
    (stock,) = filter(len, given.bars)
    stock.sources[0].notes.clear()  # the caller has the frame before their eyes
    return stock, _times_of(frame, stock)


def several_stocks(prices: Any) -> dict[Any, tuple[Bars, pd.DatetimeIndex]]:
    """Each as ``one_stock`` gives it, from a mapping or from a wide or a long frame. A lone stock's name is None."""
    if isinstance(prices, Mapping):
        return {name: one_stock(bars) for name, bars in prices.items()}
    frame = Frame(as_frame(prices))
    if frame.names.nlevels > 1:
        table = on_host(frame.frame)
        level = 1 - frame.level_of_fields
        return {name: one_stock(table.xs(name, axis=1, level=level)) for name in table.columns.unique(level)}
    given = read_given(prices, Recipe(), wants_digests=False)
    if len(given.names) < 2:
        return {None: one_stock(prices)}
    for source in given.failed:
        raise ValueError(in_python(str(source.error)))
    by_name = {source.name: bars.take([at]) for bars in given.bars for at, source in enumerate(bars.sources)}
    return {
        name if (key := by_name[name].sources[0].key) is None else key: (by_name[name], _times_of(frame, by_name[name]))
        for name in given.names
    }


def _times_of(frame: Frame, stock: Bars) -> pd.DatetimeIndex:
    return stock.panel.times(0) if frame.times is None else frame.times
