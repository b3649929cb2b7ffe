"""``risk``: tomorrow's volatility, value at risk and expected shortfall."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.checks import is_number, require, require_count
from ..columns import check_bars, log_ranges, log_returns
from .clock import Clock
from .fitting import gamma_regression, lower_tail, usual_coefficients
from .regressors import ewma, regressors

COLUMNS = ("variance", "volatility", "value_at_risk", "expected_shortfall")
FEWEST_ROWS, _FEWEST_DAYS = 250, 3
_WARM_UP = 100  # rows, before which the slow means are too young to be fitted on
# Rows in a window and between refits, and a row's weight against the usual coefficients, which are of daily bars.
_DAILY, _INTRADAY = (2000, 250, 1.0), (8000, 1000, 30.0)
_STALE = 3, 30  # unchanged prices in a row, of days and of intraday bars, from which on the rows are a halt
_CELLS_AT_ONCE = 1 << 18


class Problem(NamedTuple):
    """For one horizon: variance[t] = unit[t] * exp(x[t] @ w)."""

    x: np.ndarray  # (N, P)
    unit: np.ndarray  # (N,)
    y: np.ndarray  # (N,) the mean square of the next rows over ``unit``; NaN where they have not come
    horizon: int


def _following(squares: np.ndarray, horizon: int) -> np.ndarray:
    totals = np.cumsum(squares)
    return np.append((totals[horizon:] - totals[:-horizon]) / horizon, np.full(horizon, np.nan))[: len(squares)]


def problems(
    clock: Clock, returns: np.ndarray, ranges: np.ndarray, horizons: set[int]
) -> tuple[dict[int, Problem], np.ndarray]:
    """And the cleaned returns."""
    own = np.sqrt(clock.shape(returns * returns, 1))
    x, slow, cleaned = regressors(returns / own, ranges / own, not clock.is_intraday)
    squares, found = (cleaned * own) ** 2, {}
    for horizon in horizons:
        later = _following(squares, horizon)
        unit = slow * clock.shape(later, horizon, ewma(squares, 1000))
        found[horizon] = Problem(x, unit, later / unit, horizon)
    return found, cleaned * own


def _in_windows(
    problem: Problem, has_range: np.ndarray, today: np.ndarray, window: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (W, P) that are known at the rows ``today``, and each one's window of rows (W, window)."""
    rows = today[:, None] - problem.horizon - np.arange(window)
    used, rows = rows >= _WARM_UP, np.maximum(rows, 0)
    usual = usual_coefficients(ewma(has_range, 250)[today], problem.horizon)
    usual = np.pad(usual, ((0, 0), (0, problem.x.shape[1] - usual.shape[1])))
    y = np.where(used, problem.y[rows], 1)
    # Targets of several rows overlap, and say less each.
    return gamma_regression(problem.x.take(rows, axis=0), y, used, usual, weight * problem.horizon**-0.36), np.where(
        used, rows, -1
    )


def forecasts(
    found: dict[int, Problem],
    returns: np.ndarray,
    has_range: np.ndarray,
    plan: tuple[int, int, float],
    level: float,
    first: int = 0,
) -> np.ndarray:
    """(3, N): the variance over the longest horizon, and the next row's quantile and shortfall; from row ``first``."""
    (window, step, weight), result = plan, np.full((3, len(returns)), np.nan)
    refits, following = np.arange(FEWEST_ROWS - 1, len(returns), step), np.append(returns[1:], np.nan)
    refits = refits[refits + step > first]
    for today in np.array_split(refits, len(refits) * window // _CELLS_AT_ONCE + 1) if len(refits) else ():
        rows = np.arange(today[0], min(today[-1] + step, len(returns)))
        fit = (rows - today[0]) // step
        for horizon, problem in sorted(found.items()):
            w, fitted = _in_windows(problem, has_range, today, window, weight)
            result[0, rows] = problem.unit[rows] * np.exp((problem.x[rows] * w[fit]).sum(axis=1))
            if horizon == 1:
                spread = np.sqrt(
                    problem.unit[fitted] * np.exp((problem.x.take(fitted, axis=0) @ w[:, :, None])[..., 0])
                )
                tail = lower_tail(np.where(fitted >= 0, following[fitted] / spread, np.nan), level)
                result[1:, rows] = np.array(tail)[:, fit] * np.sqrt(result[0, rows])
    return result


def risk_of(
    times: pd.DatetimeIndex,
    returns: np.ndarray,
    ranges: np.ndarray,
    horizon: int = 1,
    level: float = 0.01,
    only_last: bool = False,
) -> np.ndarray:
    """(4, N), in the order of COLUMNS. A row with no return, or in a halt, keeps the forecast of the row before."""
    result, rows = np.full((len(COLUMNS), len(times)), np.nan), np.arange(len(times))
    if len(times) < FEWEST_ROWS:
        return result
    clock, moved = Clock(times), (np.abs(returns) > 0) | (ranges > 0)
    still = rows - np.maximum.accumulate(np.where(moved, rows, -len(rows)))
    live = np.flatnonzero(~np.isnan(returns) & (still < _STALE[clock.is_intraday]))
    if len(live) < FEWEST_ROWS:
        return result
    own_clock = clock if len(live) == len(times) else Clock(times[live])
    found, cleaned = problems(own_clock, returns[live], ranges[live], {1, horizon})
    plan = _INTRADAY if clock.is_intraday else _DAILY
    own = forecasts(found, cleaned, (ranges[live] > 0).astype(float), plan, level, (len(live) - 1) * only_last)
    result[[0, 2, 3]] = own[:, np.maximum(np.searchsorted(live, rows, "right") - 1, 0)]
    result[1] = np.sqrt(result[0] * clock.rows_a_year())
    result[:, clock.day_numbers < _FEWEST_DAYS] = np.nan
    return result


def risk(bars: pd.DataFrame, horizon: int = 1, level: float = 0.01) -> pd.DataFrame:
    """Forecast the size of the coming returns, after each bar, from the bars up to it alone.

    Parameters
    ----------
    bars : DataFrame
        On a DatetimeIndex, with ``close``. ``high`` and ``low`` make the forecast better. A Series is taken as closes.
    horizon : int
        The rows over which ``variance`` and ``volatility`` look ahead.
    level : float
        The chance that the next return falls below ``value_at_risk``.

    Returns
    -------
    DataFrame
        On the index of ``bars``, and NaN for the first 250 rows. ``variance`` is the mean squared log return of the
        next ``horizon`` rows, and ``volatility`` its root, annualised. ``value_at_risk`` is the ``level`` quantile of
        the next log return, and ``expected_shortfall`` the mean below it; both are negative. Intraday returns leave
        out the nights.

    Examples
    --------
    >>> from arch.data import sp500
    >>> bars = sp500.load().rename(columns=str.lower)
    >>> mp.market.risk(bars).loc["2008-10-10", ["volatility", "value_at_risk"]].round(1).tolist()
    [0.8, -0.1]
    """
    require_count("horizon", horizon, 1)
    require(is_number(level) and 0 < level <= 0.25, "level", "above 0 and at most 0.25", level)
    check_bars(bars := bars.to_frame("close") if isinstance(bars, pd.Series) else bars)
    priced = bars[bars["close"].notna()]
    found = (
        risk_of(priced.index, log_returns(priced).to_numpy(), log_ranges(priced), horizon, level)
        if len(priced)
        else np.empty((4, 0))
    )
    return pd.DataFrame(found.T, priced.index, list(COLUMNS)).reindex(bars.index, method="ffill")
