"""Bars through the general reader: a file, many that are joined, or a frame that is not plain."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from ..panel.panel import Panel
from ..reading.bars import Reading, as_bars, joined, of_sheet
from ..reading.cells.times import NoDateError
from ..reading.grid import Grid, texts
from ..reading.joining import with_name_order
from ..reading.meanings.names import DERIVED, PRICES
from ..reading.options import ReadOptions
from ..reading.prices import price_rows
from ..reading.sheet import Sheet
from ..reading.tidying import oldest_first
from .bars import PRICE, Bars, Provenance
from .recipe import Recipe
from .typed import as_price


@dataclass(frozen=True)
class Source:
    """Bars by symbol or, for a recipe's ``columns``, tables."""

    path: Path
    reading: Reading
    is_table: bool

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return self.reading.frames

    def tidied(self, recipe: Recipe, may_rename: bool = False) -> Source:
        if self.is_table:
            self.reading.frames = {symbol: oldest_first(rows) for symbol, rows in self.frames.items()}
        else:
            as_bars(self.reading, self.path, may_rename, recipe.learned)
        return self

    def bars(self, symbol: str, who: Provenance) -> Bars:
        """The bars of one of its symbols, once it is tidied."""
        reading, rows = self.reading, self.frames[symbol]
        traded = reading.traded.get(symbol)
        source = replace(
            who,
            n_rows=reading.n_rows if len(self.frames) == 1 else len(rows),
            learned=reading.learned,
            is_adjusted=symbol in reading.adjusted,
            traded=None if traded is None else (traded[0].value, traded[1].value),
            notes=texts(reading.notes, symbol),
            warnings=texts(reading.warnings, symbol),
        )
        return Bars(Panel.of_frame(rows), [source], self.is_table)


def of_table(table: Path | Grid, recipe: Recipe, options: ReadOptions) -> Source:
    """Not yet tidied."""
    columns = recipe.columns or []
    sheet = Sheet(table, options, columns, recipe.concat, recipe.learned)
    derived = [name for name in DERIVED if name in columns]
    is_table = bool(columns) and all(sheet.find(name) is not None for name in derived[:1])
    return Source(
        sheet.grid.path, of_sheet(sheet, partial(_tables, columns=columns) if is_table else price_rows), is_table
    )


def read_source(paths: Sequence[Path], recipe: Recipe) -> Source:
    if not recipe.concat:
        return of_table(paths[0], recipe, recipe.reading).tidied(recipe, may_rename=True)
    options = with_name_order(paths, recipe.reading)
    kinds = [False]

    def read(path: Path) -> Reading:
        kinds.append((source := of_table(path, recipe, options)).is_table)
        return source.reading

    return Source(Path(os.path.commonpath(paths)), joined(paths, read), kinds[-1]).tidied(recipe)


def _tables(sheet: Sheet, columns: list[str]) -> dict[str, pd.DataFrame]:
    if sheet.grid.names is None:  # its fields have the names that their values gave them
        tables = price_rows(sheet)
        if absent := [name for name in columns for rows in tables.values() if name.lower() not in rows]:
            raise ValueError(f"{sheet.grid.path} has no header, and no {absent[0]!r} among its bars. Use --names.")
        return {
            symbol: rows[[name.lower() for name in columns]].set_axis(columns, axis=1)
            for symbol, rows in tables.items()
        }
    positions = []
    for name in columns:
        if (position := sheet.find(name)) is None:
            raise ValueError(f"{sheet.grid.path} has no column {name!r}. It has: {', '.join(sheet.names.values())}.")
        positions.append(position)
    try:
        index = sheet.times
    except NoDateError:
        index = sheet.times = None  # a plain counter named "time" or "t"
    if index is None:
        index = pd.RangeIndex(len(sheet.grid.lines), name="time")
        sheet.grid.note("The table has no dates, so rows are numbered from 0 in the order of the file.")
    values = sheet.numbers(positions)
    table = pd.DataFrame({name: values[at] for name, at in zip(columns, positions, strict=True)}, index=index)
    closes = [sheet.roles[role] for role in PRICES if len(sheet.names.get(sheet.roles.get(role, -1), "")) > 2]
    if closes and isinstance(index, pd.DatetimeIndex):
        with suppress(ValueError):  # it is only for the forecast of risk
            table[PRICE] = as_price(sheet.numbers(closes[:1])[closes[0]])
    return sheet.split(table, by_symbol=sheet.symbol_position not in positions)
