"""``read_bars``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence

import pandas as pd

from .options import ReadOptions
from .sheet import Sheet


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
    for note in sheet.grid.warnings:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    bars.attrs["notes"] = sheet.grid.notes
    return bars


def pick_symbol(by_symbol: dict[str, pd.DataFrame], symbol: str, path: object) -> pd.DataFrame:
    if symbol not in by_symbol:
        held = ", ".join(list(by_symbol)[:20]) or "one unnamed symbol"
        raise ValueError(f"{path} has no symbol {symbol!r}. It holds: {held}.")
    return by_symbol[symbol]
