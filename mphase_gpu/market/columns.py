"""From bars to the columns that are decoded."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..estimator.mistakes import MOST_BLANK
from ..reading.sessions import (
    PAPER_HOURS,
    follows_us_session,
    is_intraday,
    opens_session,
    within_hours,
)
from ..support.checks import require
from ..support.words import listed
from .daily_shape import daily_profile, divide_by_profile
from .half_days import after_early_close
from .ranges import thin_so_far, with_every_range

ACTIVITY = ("volume", "trades")


def check_bars(bars: pd.DataFrame) -> None:
    if not isinstance(bars, pd.DataFrame) or not isinstance(bars.index, pd.DatetimeIndex) or "close" not in bars:
        raise ValueError("bars must be a DataFrame on a DatetimeIndex with a 'close' column, as read_bars gives.")
    if bars.columns.nlevels > 1:
        raise ValueError(
            "These bars hold several symbols. Pick one with read_bars(path, symbol=...), or use returns()."
        )
    if not (bars.index.is_monotonic_increasing and bars.index.is_unique):
        raise ValueError("The times of the bars must rise strictly. Sort them and drop the repeats.")
    if (bars["close"] <= 0).any():
        raise ValueError(f"The close at {bars.index[bars['close'] <= 0][0]} is not positive, so it has no log return.")


def log_returns(bars: pd.DataFrame) -> pd.Series:
    """A session's first bar runs from its own open, or has no return, so that none spans a night."""
    close = np.log(bars["close"].to_numpy(float))
    previous, first = np.roll(close, 1), opens_session(bars.index)
    previous[first] = np.nan
    if "open" in bars and is_intraday(bars.index):
        opening = bars["open"].to_numpy(float)[first]
        previous[first] = np.log(np.where(opening > 0, opening, np.nan))
    return pd.Series(close - previous, index=bars.index)


def log_ranges(bars: pd.DataFrame) -> np.ndarray:
    """log(high / low), and 0 for a bar that has none."""
    if "high" not in bars or "low" not in bars:
        return np.zeros(len(bars))
    high, low = bars["high"].to_numpy(float), bars["low"].to_numpy(float)
    return np.log(np.divide(high, low, out=np.ones(len(bars)), where=(high > low) & (low > 0)))


def bar_features(bars: pd.DataFrame, notes: list[str], wanted: Sequence[str] = ()) -> pd.DataFrame:
    """The return, all that is ``wanted``, and whichever of volume and trades the bars have."""
    check_bars(bars)
    if not np.isfinite(bars["close"].to_numpy(float).sum()):
        bars = bars[bars["close"].notna()]
    columns = {"return": log_returns(bars).to_numpy()}
    if "range" in wanted and "high" in bars and "low" in bars:
        columns["range"] = log_ranges(bars)
    for name in [name for name in ACTIVITY if name in bars]:
        if name in wanted or (bars[name].count() > 0.8 * len(bars) and bars[name].max() > bars[name].min()):
            columns[name] = bars[name].to_numpy(float)
        elif not wanted:
            notes.append(f"The {name} column is constant or has too many blanks, so it was left out.")
    if absent := [name for name in wanted if name not in columns]:
        offered = [
            "return",
            *["range"] * ("high" in bars and "low" in bars),
            *(each for each in ACTIVITY if each in bars),
        ]
        raise ValueError(f"The bars have no {absent[0]!r}; they give {', '.join(offered)}.")
    known = ~np.isnan(columns["return"])
    return pd.DataFrame({name: values[known] for name, values in columns.items()}, index=bars.index[known])


def lost_in_joining(stocks: Mapping[str, pd.DataFrame]) -> list[str]:
    """A warning where the times that all stocks share are far fewer than those that any of them has."""
    counts = pd.concat([bars["close"].notna() for bars in stocks.values()], axis=1, keys=range(len(stocks)), sort=True)
    counts = counts.eq(True)[counts.eq(True).any(axis=1)]
    if (lost := int((~counts.all(axis=1)).sum())) <= MOST_BLANK * len(counts):
        return []
    blank = (~counts).sum().to_numpy()
    return [
        f"{lost:,} of {len(counts):,} times were dropped, since not every stock has a price then: "
        f"{list(stocks)[blank.argmax()]!r} is blank in {blank.max():,}. Leave that stock out to keep them."
    ]


def joint_returns(stocks: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Prices are aligned before they are differenced, so that a row's returns all cover the same span."""
    for bars in stocks.values():
        check_bars(bars)
    if len({bars.index.tz is None for bars in stocks.values()}) > 1:
        raise ValueError(
            "Some of the files have a time zone and some do not. Give the zone with --timezone (timezone=)."
        )
    if len({is_intraday(bars.index) for bars in stocks.values()}) > 1:
        raise ValueError("Some of the files are daily and some intraday. Use --resample 1D, or decode them apart.")
    shared = pd.concat([bars["close"] for bars in stocks.values()], axis=1, join="inner").dropna().index.sort_values()
    if len(shared) < 2:
        raise ValueError("The stocks have no times in common. Check their dates and time zones.")
    if shared.tz is not None:
        shared = shared.tz_convert(next(iter(stocks.values())).index.tz)
    columns = {name: log_returns(bars.reindex(shared)) for name, bars in stocks.items()}
    return pd.DataFrame(columns).dropna()


def choose_hours(hours: str | None, bars: pd.DataFrame) -> str:
    """``"auto"`` as ``"us"`` or ``"all"``."""
    if hours == "auto":
        return "us" if follows_us_session(bars.index, bars.get("volume")) else "all"
    return hours or "all"


def keep_hours(
    features: pd.DataFrame, hours: str, notes: list[str], volume: pd.Series | None = None, may_be_empty: bool = False
) -> pd.DataFrame:
    """``may_be_empty`` is for a few rows that follow others, and so show nothing by themselves."""
    if hours == "all":
        return features
    if not (may_be_empty and isinstance(features.index, pd.DatetimeIndex)) and not is_intraday(features.index):
        raise ValueError("Hours can only be chosen from rows that have times of day. Leave the option out.")
    kept = features[within_hours(features.index, hours)]
    if not len(kept) and may_be_empty:
        return kept
    if not len(kept):
        raise ValueError(f"No row lies within the hours {hours} ({features.index.tz or 'as the file gives them'}).")
    if hours == "us":
        notes.append(f"These look like US stock bars, so {PAPER_HOURS} was kept; --hours all keeps every row.")
        if (
            late := after_early_close(kept.index, kept.get("volume") if volume is None else volume.reindex(kept.index))
        ).any():
            days = listed([str(day) for day in dict.fromkeys(kept.index[late].date)], 3)
            notes.append(f"Dropped {late.sum():,} rows after the exchange's early close on {days}.")
            return kept[~late]
    return kept


def _finish(
    features: pd.DataFrame, hours: str, deseasonalize: bool, notes: list[str], volume: pd.Series | None = None
) -> pd.DataFrame:
    features = keep_hours(features, hours, notes, volume)
    features = divide_by_profile(features, daily_profile(features)) if deseasonalize else features
    features.attrs["notes"] = notes
    return features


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
    notes: list[str] = []
    return _finish(bar_features(bars, notes), choose_hours(hours, bars), deseasonalize, notes)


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
    wanted, notes = columns.split(",") if isinstance(columns, str) else list(columns), list[str]()
    require(
        0 < len(wanted) == len(set(wanted)), "columns", "some of return, range, volume and trades, each once", columns
    )
    found = keep_hours(bar_features(bars, notes, wanted), choose_hours(hours, bars), notes)
    if "range" in wanted:
        found = with_every_range(found, thin := thin_so_far(found), notes)
        if thin.any():
            warnings.warn(notes[-1], stacklevel=2)
    return _finish(found[wanted], "all", deseasonalize, notes)


def returns(
    bars: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    hours: str | None = "auto",
    deseasonalize: bool = False,
) -> pd.DataFrame:
    """Log returns, one column a stock, at the times that all share.

    Parameters
    ----------
    bars : mapping of names to bars, or a frame of several symbols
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
    if isinstance(bars, pd.DataFrame) and bars.columns.nlevels > 1:
        bars = {name: bars.xs(name, axis=1, level=1) for name in bars.columns.unique(1)}
    stocks = bars if isinstance(bars, Mapping) else {"return": bars}
    if not stocks:
        raise ValueError("bars holds no stock.")
    first = next(iter(stocks.values()))
    joined, lost = joint_returns(stocks), lost_in_joining(stocks) if len(stocks) > 1 else []
    for warning in lost:
        warnings.warn(warning, stacklevel=2)
    return _finish(joined, choose_hours(hours, first), deseasonalize, lost, first.get("volume"))
