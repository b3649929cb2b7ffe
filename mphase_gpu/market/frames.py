"""The shapes in which callers hold prices, each as a panel under the caller's own names for the columns.

Times and symbols come to the host. The numbers of a cuDF frame stay on its device.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..estimator.devices import from_cudf, is_cudf
from ..estimator.frames import namespace
from ..panel.clock import Clock
from ..panel.layout import Layout, beside
from ..panel.panel import Panel
from ..reading.meanings.names import FIELDS, PRICES, role_of
from ..support.times import times_of

KINDS = "a wide or a long frame, one row of a wide one, a dict of bars, or paths of files or folders"


class Stocks(NamedTuple):
    keys: list[Any]  # the caller's names
    panel: Panel


def plain_key(key: Any) -> Any:
    return int(key) if isinstance(key, Integral) else key


def as_frame(table: Any, name: Any = "close") -> Any:
    """A DataFrame of pandas or cuDF. A Series is a column of that ``name``; or, if it is named by a time, a row."""
    if not (isinstance(table, pd.DataFrame | pd.Series) or is_cudf(table)):
        if not hasattr(table, "to_pandas"):
            advice = " Collect it first." if hasattr(table, "collect") else ""
            raise TypeError(f"prices must be {KINDS}; got {type(table).__name__}.{advice}")
        table = table.to_pandas()
    if table.ndim == 2:
        return table
    if isinstance(table.name, datetime.date | np.datetime64 | pd.Period) and times_of(host_index(table)) is None:
        row = table.to_pandas() if is_cudf(table) else table
        values = row.to_numpy()[None]
        return pd.DataFrame(values, pd.Index([row.name]), row.index).infer_objects()
    return table.to_frame(name)


def host_index(frame: Any) -> pd.Index:
    return frame.index.to_pandas() if is_cudf(frame) else frame.index


def on_host(frame: Any) -> pd.DataFrame:
    return frame.to_pandas() if is_cudf(frame) else frame


def _role(name: Any) -> str | None:
    """A ticker may be C or LAST, but none is "close" or "CLOSE"."""
    return role_of(name) if isinstance(name, str) and (len(name) > 4 or not name.isupper()) else None


def _is_close(name: Any) -> bool:
    return _role(name) in PRICES


class Frame:
    """A caller's frame, parted into its numbers and the columns that say which row is which."""

    def __init__(self, frame: Any) -> None:
        self.frame, columns = frame, frame.columns
        if not columns.is_unique:
            raise ValueError(f"prices has several columns named {columns[columns.duplicated()][0]!r}.")
        kinds = [getattr(kind, "kind", "O") for kind in frame.dtypes]
        is_number = [
            kind == "f" or (kind in "biu" and role_of(str(name)) != "symbol")
            for name, kind in zip(columns, kinds, strict=True)
        ]
        self._numeric = np.flatnonzero(is_number)
        self.names = columns if all(is_number) else columns[self._numeric]
        index = host_index(frame)
        has_index = index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu"
        self.keys = [index.get_level_values(level) for level in range(index.nlevels if has_index else 0)]
        if not all(is_number):
            others = on_host(frame.iloc[:, np.flatnonzero(np.logical_not(is_number)).tolist()])
            self.keys += [pd.Index(values) for _, values in others.items()]
        timed = [key if isinstance(key, pd.DatetimeIndex) else times_of(key) for key in self.keys]
        self.others = [key for key, times in zip(self.keys, timed, strict=True) if times is None]
        with_times = [times for times in timed if times is not None]
        self.times = with_times[0] if len(with_times) == 1 and not with_times[0].hasnans else None

    def numbers(self) -> Array:
        """(columns, rows) float64."""
        numeric = (
            self.frame if len(self._numeric) == len(self.frame.columns) else self.frame.iloc[:, self._numeric.tolist()]
        )
        return (from_cudf(numeric) if is_cudf(numeric) else numeric.to_numpy(np.float64, na_value=np.nan)).T

    @property
    def symbols(self) -> pd.Index | None:
        """The symbols of a long frame: the key that is named so, or else the only one beside the times."""
        named = [key for key in self.others if role_of(str(key.name)) == "symbol"]
        is_indexed = host_index(self.frame).nlevels == 2 and len(self.others) == 1
        return named[0] if named else self.others[0] if is_indexed else None

    def is_wide(self, known: Collection[Any], wanted: Collection[str]) -> bool:
        """Whether each column is a stock's. ``known`` are the names of a market's stocks."""
        if self.names.nlevels > 1:
            return True
        if self.symbols is not None or host_index(self.frame).nlevels > 1 or len(self.others) > (self.times is None):
            return False
        if not (closes := [name for name in self.names if _is_close(name)]):
            return True
        # Beside several other stocks, one may be named Price or Last.
        unknown = [name for name in self.names if name not in wanted and _role(name) not in (*FIELDS, *PRICES)]
        is_a_name = len(closes) == 1 and "close" not in closes[0].lower() and len(unknown) == len(self.names) - 1 > 1
        return is_a_name or all(name in known for name in self.names)

    def one_stock(self) -> Panel | None:
        """The frame as one stock, or None where it holds anything but times and numbers."""
        if self.times is None or self.others or self.names.nlevels > 1 or not len(self.names):
            return None
        if is_cudf(self.frame):
            lines = list(namespace(numbers := self.numbers()).ascontiguousarray(numbers))
        else:  # column by column, most need no copy
            lines = [
                values.to_numpy(np.float64, na_value=np.nan)
                for name, values in self.frame.items()
                if name in self.names
            ]
        return Panel.of_one(Clock.of(self.times), dict(zip(map(str, self.names), lines, strict=True)))

    @property
    def level_of_fields(self) -> int:
        """Which of two levels of columns names the fields."""
        return int(any(map(_is_close, self.names.unique(1))))

    def wide(self, field: str) -> Stocks | None:
        """The stocks of a wide frame.

        With one level of columns, each holds the ``field``. A row in which a stock has no number is not its own.
        """
        if self.times is None or self.others or not len(self.names):
            return None
        numbers, xp = (numbers := self.numbers()), namespace(numbers)
        if self.names.nlevels == 1:
            keys = self.names
            columns = {field: numbers.ravel()}
        else:
            keys = self.names.unique(1 - self.level_of_fields)
            fields = self.names.unique(self.level_of_fields)
            if len(keys) * len(fields) != len(self.names):
                return None
            field_first = self.names if self.level_of_fields == 0 else self.names.swaplevel()
            at = field_first.get_indexer(pd.MultiIndex.from_product([fields, keys])).reshape(len(fields), -1)
            columns = {
                str(name): numbers[beside(numbers, lines)].ravel() for name, lines in zip(fields, at, strict=True)
            }
        n_times = len(self.times)
        panel = Panel(
            Layout(np.full(len(keys), n_times)), Clock.of(self.times), np.tile(np.arange(n_times), len(keys)), columns
        )
        n_blank = sum(xp.isnan(values).astype(np.int8) for values in columns.values())
        return Stocks(list(map(plain_key, keys)), panel.select(n_blank < len(columns)))

    def long(self) -> Stocks | None:
        if (
            self.times is None
            or self.symbols is None
            or len(self.others) > 1
            or self.symbols.hasnans
            or not len(self.names)
        ):
            return None
        stocks, keys = pd.factorize(self.symbols)
        places, times = pd.factorize(self.times, sort=True)
        order = np.argsort(stocks * len(times) + places, kind="stable")
        numbers = self.numbers()
        rows = beside(numbers, order)
        columns = {str(name): line[rows] for name, line in zip(self.names, numbers, strict=True)}
        return Stocks(
            list(map(plain_key, keys)), Panel(Layout(np.bincount(stocks)), Clock.of(times), places[order], columns)
        )
