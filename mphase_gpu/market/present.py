"""Where a stock stands at its last row: its phase, since when, and its risk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimator.decoder import record_of
from ..reading.sessions import is_intraday, wall_clock
from .forecasting.risk import risk_of
from .history import History
from .preparation import RANGE

_INTRADAY_ROWS = 10_000  # the last, from which an intraday forecast is made
_LEAD_IN, _LONGEST_DELAY = 250, 500  # rows


class Present(NamedTuple):
    row: int  # the last that has a phase
    phase: int
    probability: float
    since: int  # the row at which that phase began, in hindsight
    known_since: int  # and the first from then on at which an online label showed it
    volatility: float  # a year; NaN with no prices or too few, as is the next
    value_at_risk: float


def plain_returns(history: History, rows: slice = slice(None)) -> np.ndarray | None:
    """Log returns, with any daily shape put back; None unless the rows are of one stock's prices."""
    if history.prices is None or "return" not in (columns := history.columns or {}):
        return None
    profile, returns = (record_of(history.model).preparation or {}).get("profile"), columns["return"][rows]
    return (
        returns * np.interp(wall_clock(history.times[rows])[1], profile[""], profile["return"]) if profile else returns
    )


def past_risk(history: History, only_last: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """The last rows' returns, and the (4, rows) forecasts that ``mp.market.risk`` makes after each."""
    rows = slice(-_INTRADAY_ROWS if is_intraday(history.times) else 0, None)
    if not isinstance(history.times, pd.DatetimeIndex) or (returns := plain_returns(history, rows)) is None:
        return None
    ranges = (history.columns or {}).get(RANGE, np.zeros(len(history.times)))[rows]
    return returns, risk_of(history.times[rows], returns, ranges, only_last=only_last)


def _known_since(history: History, since: int, phase: int) -> int:
    if since >= history.n_fitted or not (history.model.refine and history.columns):
        return since
    first = max(since - _LEAD_IN, 0)
    shown = history.filtered(slice(first, since + _LONGEST_DELAY))[since - first :].argmax(axis=1) == phase
    return since + int(shown.argmax()) if shown.any() else min(since + _LONGEST_DELAY, len(history.times) - 1)


def present(history: History) -> Present:
    run, risk = history.present_runs, past_risk(history, only_last=True)
    phase, since = int(run.phase[0]), int(run.start[0])
    volatility, value_at_risk = (np.nan, np.nan) if risk is None else risk[1][1:3, -1].tolist()
    probability = float(history.last_probabilities[phase])
    return Present(
        int(run.stop[-1]) - 1, phase, probability, since, _known_since(history, since, phase), volatility, value_at_risk
    )
