"""The public calls that make the decoded columns of one stock, or the joint returns of several."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import pandas as pd

from ..estimator.frames import to_host
from ..panel.panel import Panel
from ..support.checks import require
from ..support.words import in_python
from .bars import Bars, Provenance
from .daily_shape import without_daily_shape
from .given import one_stock, several_stocks
from .joint import as_one, lost_in_joining
from .preparation import (
    check_columns,
    check_rows_are_left,
    described_columns,
    profile_of,
    rows_in_hours,
    with_hours_and_length,
)
from .ranges import every_range, thin_so_far
from .recipe import Recipe


def _raise_failure(source: Provenance) -> None:
    if source.error:
        raise ValueError(in_python(str(source.error)))


def _rows_of(bars: Bars, hours: str | None, wanted: list[str] | None = None) -> tuple[Panel, Recipe]:
    _raise_failure(source := bars.sources[0])
    bars, _, recipes = with_hours_and_length(
        bars, Recipe(columns=wanted, hours=hours or "all", joint=bool(bars.series))
    )
    rows = rows_in_hours(bars, recipes)
    check_rows_are_left(rows, recipes, bars.sources)
    _raise_failure(source)
    return rows, recipes[0]


def _as_frame(
    rows: Panel, names: list[str], recipe: Recipe, deseasonalize: bool, source: Provenance, like: pd.Index
) -> pd.DataFrame:
    """The rows as a frame, on an index of the name, unit and zone that the caller's ``like`` has."""
    profile = profile_of(rows, 0, names, recipe, source) if deseasonalize else None
    _raise_failure(source)
    columns = {name: to_host(values) for name, values in without_daily_shape(rows, [profile], names).items()}
    times = rows.times(0).as_unit(like.unit).rename(like.name)
    frame = pd.DataFrame(columns, times.tz_convert(like.tz) if like.tz else times)
    frame.attrs["notes"] = list(map(in_python, source.notes))
    return frame


def triplet(bars: pd.DataFrame, *, hours: str | None = "auto", deseasonalize: bool = False) -> pd.DataFrame:
    """The columns ``return``, ``volume`` and ``trades``, or those of them that the bars have.

    Parameters
    ----------
    bars : DataFrame
        As ``read_bars`` gives them.
    hours : str
        "auto" (10:00-16:00 for US stock minutes, else every row), "all", or a span such as "09:30-16:00".
    deseasonalize : bool
        Divide each column by its typical size at that time of day, learned from all the rows given.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bars = mp.datasets.minute_bars(days=2)
    >>> list(mp.market.triplet(bars))
    ['return', 'volume', 'trades']
    """
    stock, index = one_stock(bars)
    (names,) = described_columns(stock, ())
    rows, recipe = _rows_of(stock, hours)
    return _as_frame(rows, names, recipe, deseasonalize, stock.sources[0], index)


def features(
    bars: pd.DataFrame,
    columns: Sequence[str] | str = ("return", "range"),
    *,
    hours: str | None = "auto",
    deseasonalize: bool = False,
) -> pd.DataFrame:
    """Any of ``return``, ``range``, ``volume`` and ``trades``, in that order. The options are those of ``triplet``.

    The range is log(high / low). ``attrs["notes"]`` says what was done about thin bars, which have none.

    Parameters
    ----------
    bars, hours, deseasonalize
        As for ``triplet``.
    columns : str or list of str

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bars = mp.datasets.minute_bars(days=2)
    >>> list(mp.market.features(bars))
    ['return', 'range']
    """
    wanted = columns.split(",") if isinstance(columns, str) else list(columns)
    require(
        0 < len(wanted) == len(set(wanted)), "columns", "some of return, range, volume and trades, each once", columns
    )
    stock, index = one_stock(bars)
    check_columns(stock, [wanted])
    rows, recipe = _rows_of(stock, hours, wanted)
    (source,) = stock.sources
    if "range" in wanted:
        is_thin = thin_so_far(rows)
        rows = rows.with_columns(rows.columns | {"range": every_range(rows, is_thin, stock.sources)})
        if is_thin.any():
            warnings.warn(in_python(source.notes[-1]), stacklevel=2)
    return _as_frame(rows, wanted, recipe, deseasonalize, source, index)


def returns(
    bars: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    hours: str | None = "auto",
    deseasonalize: bool = False,
) -> pd.DataFrame:
    """Log returns, one column a stock, at the times that all share.

    Parameters
    ----------
    bars : mapping of names to bars, or a wide or a long frame
    hours, deseasonalize
        As for ``triplet``.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> bars = mp.datasets.minute_bars(days=2)
    >>> mp.market.returns({"A": bars, "B": bars}).shape
    (720, 2)
    """
    stocks = {"return" if name is None else name: stock for name, stock in several_stocks(bars).items()}
    if not stocks:
        raise ValueError("bars holds no stock.")
    joint = as_one({name: stock.panel for name, (stock, _) in stocks.items()}, source := Provenance("joint"))
    for warning in lost_in_joining(joint):
        source.notes.append(warning)
        warnings.warn(warning, stacklevel=2)
    rows, recipe = _rows_of(joint, hours)
    return _as_frame(rows, list(stocks), recipe, deseasonalize, source, next(iter(stocks.values()))[1])
