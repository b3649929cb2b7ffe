"""Prices that a caller holds in memory, as one source for each stock. They go through the reader that files do."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..estimator.devices import is_cudf
from ..reading.bars import Reading
from ..reading.containers.columnar import from_arrow
from ..reading.containers.formats import read_grid
from ..reading.grid import Grid
from ..reading.meanings.names import PRICES, TIME_ROLES, role_of
from ..support.times import times_of
from .recipe import Recipe
from .sources import Source, of_table

_KINDS = "a wide or a long frame, a dict of bars, or paths of files or folders"
Given = dict[Any, Source | Exception]


def as_pandas(table: Any) -> pd.DataFrame | pd.Series:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table
    if is_cudf(table) or hasattr(table, "to_pandas"):
        return table.to_pandas()
    raise TypeError(
        f"prices must be {_KINDS}; got {type(table).__name__}." + " Collect it first." * hasattr(table, "collect")
    )


def _grid(table: Any, name: str, recipe: Recipe) -> Grid:
    if isinstance(table, str | os.PathLike):
        return read_grid(Path(table), recipe.reading)
    frame = as_pandas(table)
    frame = frame.to_frame("close") if isinstance(frame, pd.Series) else frame
    if (times := times_of(frame.index)) is not None:
        frame = frame.set_axis(
            times.rename(
                times.name if role_of(str(times.name)) in TIME_ROLES and times.name not in frame else "datetime"
            )
        )
    has_index = any(level is not None for level in frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = (frame.reset_index() if has_index else frame).rename(columns=str)
    if not frame.columns.is_unique:
        raise ValueError(f"{name} has several columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    arrow = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    return from_arrow(arrow, arrow.schema, Path(name))


def _apart(source: Source, keys: Mapping[str, Any]) -> Given:
    """Each symbol with its own remarks. ``keys`` has the caller's own for their texts."""

    def own(symbol: str, rows: pd.DataFrame) -> Source:
        notes, warnings = (
            [("", text) for of, text in each if of in ("", symbol)]
            for each in (source.reading.notes, source.reading.warnings)
        )
        reading = Reading({symbol: rows}, len(rows), notes=notes, warnings=warnings)
        return replace(source, path=Path(symbol), reading=reading)

    return {keys.get(symbol, symbol): own(symbol, rows) for symbol, rows in source.frames.items()}


def _one(key: Any, table: Any, recipe: Recipe) -> Source | Exception:
    try:
        source = of_table(_grid(table, str(key), recipe), recipe, recipe.reading)
        if len(source.frames) > 1:
            raise ValueError(f"{key} holds {len(source.frames)} symbols. Give each under its own name.")
    except (ValueError, OSError, TypeError) as error:
        return error
    return source.with_frames({str(key): rows for rows in source.frames.values()})


def _plain_key(key: Any) -> Any:
    return int(key) if isinstance(key, Integral) else key


def _is_close(name: Any) -> bool:
    """A ticker may be C or LAST, but none is "close" or "CLOSE"."""
    return isinstance(name, str) and role_of(name) in PRICES and (len(name) > 4 or not name.isupper())


def _of_wide(frame: pd.DataFrame, recipe: Recipe) -> Given:
    if frame.columns.nlevels > 1:
        fields = int(any(map(_is_close, frame.columns.unique(1))))
        tables = {
            key: frame.xs(key, axis=1, level=1 - fields).dropna(how="all") for key in frame.columns.unique(1 - fields)
        }
    else:
        if not frame.columns.is_unique:
            raise ValueError(f"prices has several columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
        tables = {key: frame[key].dropna().rename(str((recipe.columns or ["close"])[0])) for key in frame}
    return {_plain_key(key): _one(key, table, recipe) for key, table in tables.items()}


def read_given(prices: Any, recipe: Recipe) -> Given:
    """A stock that cannot be read has its error."""
    recipe = replace(recipe, learned=None)
    if isinstance(prices, Mapping):
        return {_plain_key(key): _one(key, table, recipe) for key, table in prices.items()}
    frame = as_pandas(prices)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("close") if frame.index.nlevels > 1 else frame.to_frame(frame.name or "stock")
    names = [name for name in frame.columns if isinstance(name, str)]
    has_close = any(map(_is_close, names))
    dated = [name for name in names if frame[name].dtype.kind not in "biuf"] if frame.columns.is_unique else []
    if frame.index.nlevels == 1 and not has_close and times_of(frame.index) is None and len(dated) == 1:
        frame, dated = frame.set_index(dated[0]), []
    if frame.columns.nlevels > 1 or not (
        has_close or frame.index.nlevels > 1 or any(role_of(name) == "symbol" for name in dated)
    ):
        return _of_wide(frame, recipe)
    source = of_table(_grid(frame, "prices", recipe), recipe, recipe.reading)
    source = source.with_frames({symbol or "stock": rows for symbol, rows in source.frames.items()})
    flat = frame.reset_index()
    numbers = [flat[name] for name in flat if role_of(str(name)) == "symbol" and flat[name].dtype.kind in "iu"]
    return _apart(source, {str(key): int(key) for column in numbers for key in column.unique()})
