"""Where a stock stands at its last row: its phase, since when, and its risk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..estimator.decoder import record_of
from ..reading.sessions import is_intraday, wall_clock
from .forecasting.risk import risk_of
from .history import RECENT_ROWS, SURE, History
from .preparation import RANGE
from .totals import Totals

_LEAD_IN, _LONGEST_DELAY = 250, 500  # rows


class Present(NamedTuple):
    row: int  # the last that has a phase
    phase: int
    probability: float
    since: int  # the row at which that phase began, in hindsight
    known_since: int  # and the first from then on at which an online label showed it
    volatility: float  # a year; NaN with no prices or too few, as is the next
    value_at_risk: float


def plain_returns(history: History, times: pd.Index) -> np.ndarray | None:
    """Log returns at the history's last ``times``, with any daily shape put back; None unless it is of one stock."""
    if history.prices is None or "return" not in (columns := history.columns or {}):
        return None
    returns = columns["return"][history.held(slice(-len(times), None))]
    profile = (record_of(history.model).preparation or {}).get("profile")
    return returns * np.interp(wall_clock(times)[1], profile[""], profile["return"]) if profile else returns


def past_risk(history: History, only_last: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """The last rows' returns, and the (4, rows) forecasts that ``mp.market.risk`` makes after each."""
    times = history.times[-RECENT_ROWS:] if is_intraday(history.times) else history.times
    if not isinstance(times, pd.DatetimeIndex) or (returns := plain_returns(history, times)) is None:
        return None
    ranges = (history.columns or {}).get(RANGE, np.zeros(len(times)))[-len(times) :]
    return returns, risk_of(times, returns, ranges, only_last=only_last)


def known_since(history: History) -> tuple[int, int]:
    """The row at which the present phase began, and the first from then on at which an online label showed it."""
    since, phase = int(history.present_runs.start[0]), history.present_runs.phase[0]
    if since >= history.n_fitted or not (history.model.refine and history.columns):
        return since, since
    if history.earlier and since == history.earlier.since < history.n_fitted - _LONGEST_DELAY:
        return since, history.earlier.known_since
    first = max(since - _LEAD_IN, 0)
    shown = history.filtered(slice(first, since + _LONGEST_DELAY))[since - first :].argmax(axis=1) == phase
    return since, since + int(shown.argmax()) if shown.any() else min(since + _LONGEST_DELAY, len(history.times) - 1)


def totals_of(history: History) -> Totals | None:
    """Of a history that is held whole."""
    if not (history.n_summed and history.by_phase):
        return None
    n_sure = np.count_nonzero(history.probabilities[:, : history.n_summed] >= SURE)
    return Totals(history.n_summed, *history.by_phase.totals(), int(n_sure), *known_since(history))


def present(history: History) -> Present:
    run, risk = history.present_runs, past_risk(history, only_last=True)
    phase = int(run.phase[0])
    volatility, value_at_risk = (np.nan, np.nan) if risk is None else risk[1][1:3, -1].tolist()
    probability = float(history.last_probabilities[phase])
    return Present(int(run.stop[-1]) - 1, phase, probability, *known_since(history), volatility, value_at_risk)
