"""``risk``: tomorrow's volatility, value at risk and expected shortfall."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...panel.panel import Panel
from ...panel.times import NEARLY_A_DAY
from ...support.checks import is_number, require, require_count
from ..bars import PRICE
from ..given import one_stock
from ..moves import RANGE, SPAN, log_ranges, log_returns, spans
from .variance import FEWEST_ROWS, PLANS, every_forecast


def check_risk_options(horizon: Any, level: Any) -> None:
    require_count("horizon", horizon, 1)
    require(is_number(level) and 0 < level < 1 and level != 0.5, "level", "between 0 and 1, and not a half", level)


def moves_of(bars: Panel) -> tuple[Panel, np.ndarray]:
    """What the forecast needs of bars at every hour; and (S,) their length, as the first rows show it."""
    bar_ticks = bars.cut(np.arange(len(bars)), 0, np.full(len(bars), FEWEST_ROWS)).bar_ticks
    columns = {"return": log_returns(bars, bar_ticks), PRICE: bars["close"]} | bars.only(["volume"]).columns
    if (ranges := log_ranges(bars)) is not None:
        columns[RANGE] = ranges
    rows = bars.with_columns(columns)
    return rows.with_columns(columns | {SPAN: spans(rows, rows["return"], bar_ticks)}).on_host(), bar_ticks


def risk(bars: pd.DataFrame, horizon: int = 1, level: float = 0.01) -> pd.DataFrame:
    """Forecast the size of the coming returns, after each bar, from the bars up to it alone.

    Parameters
    ----------
    bars : DataFrame
        One stock's, as ``decode_market`` takes them. Highs and lows make the forecast better. A Series is of closes.
    horizon : int
        The rows over which ``variance``, ``volatility`` and the two ``horizon_`` columns look ahead.
    level : float
        The chance that a return falls below its value at risk. Above a half, it gives the upper tail.

    Returns
    -------
    DataFrame
        On the index of ``bars``, and NaN for the first 250 rows. ``variance`` is the mean squared log return of the
        next ``horizon`` rows, and ``volatility`` its root, annualised. ``value_at_risk`` is the ``level`` quantile of
        the next log return, and ``expected_shortfall`` the mean beyond it. ``horizon_value_at_risk`` and
        ``horizon_expected_shortfall`` are those of the return summed over the horizon. Intraday returns leave out
        the nights.

    Examples
    --------
    >>> from arch.data import sp500
    >>> mp.market.risk(sp500.load()).loc["2008-10-10", ["volatility", "value_at_risk"]].round(1).tolist()
    [0.8, -0.1]
    """
    check_risk_options(horizon, level)
    stock, index = one_stock(bars)
    rows, bar_ticks = moves_of(stock.panel)
    forecasts = every_forecast(rows, bar_ticks, PLANS[bool(bar_ticks[0] < NEARLY_A_DAY.value)], horizon, level)
    return pd.DataFrame(forecasts, rows.times(0)).reindex(index, method="ffill")
