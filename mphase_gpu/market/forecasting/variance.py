"""The forecast of variance and of the tail, for many stocks at once.

    variance[t] = unit[t] * exp(w @ x[:, t])

The coefficients w are fitted again every few hundred rows, each time on a window of the rows before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...backends.records import Array
from ...panel.layout import Layout
from ...panel.panel import Panel
from ...panel.sessions import without_nan
from ..moves import RANGE, SPAN
from ..preparation import plain_returns
from .carry import Carry, Memory
from .fitting import gamma_regression, lower_tail, usual_coefficients
from .regressors import regressors
from .seasons import TimesOfDay, calendar_so_far

FEWEST_ROWS, _FEWEST_DAYS = 250, 3
_WARM_UP = 100  # rows, before which the slow means are too young to be fitted on
_RECENT = np.array([0, 0.1, 0.22, 0.18, 0.27])  # of the first regressors, in a rough forecast with no fit
_CELLS_AT_ONCE = 1 << 16


class Plan(NamedTuple):
    is_intraday: bool
    window: int  # rows in a fit
    step: int  # and between two fits
    weight: float  # of a row against the usual coefficients, which are of daily bars

    def last_fit(self, n_rows: np.ndarray) -> np.ndarray:
        """The row of the last fit among so many; negative before the first."""
        return FEWEST_ROWS - 1 + (n_rows - FEWEST_ROWS) // self.step * self.step


PLANS = {False: Plan(False, 2000, 250, 1.0), True: Plan(True, 8000, 1000, 30.0)}  # by whether the bars are intraday


class Problem(NamedTuple):
    """The regression for one horizon, over the rows in which the price traded."""

    layout: Layout
    x: np.ndarray  # (P, N)
    unit: np.ndarray  # (N,), as are the next three
    y: np.ndarray  # the mean square of the next rows over ``unit``; NaN where they have not come
    returns: np.ndarray  # with no split, and clipped
    range_share: np.ndarray  # of the recent rows that have a range
    horizon: int


class Fits(NamedTuple):
    coefficients: np.ndarray  # (W, P)
    tail: np.ndarray  # (W, 2): the quantile of the next return over its forecast deviation, and the mean beyond it


def is_live(rows: Panel) -> np.ndarray:
    """(N,): whether a row has a return, and its price traded."""
    returns: Array = plain_returns(rows)
    return ~np.isnan(returns) & (rows[SPAN] > 0)


def _following(layout: Layout, values: np.ndarray, horizon: int) -> np.ndarray:
    """The mean of the next ``horizon`` values of each row's stock."""
    padded = np.append(values[1:], np.zeros(horizon))
    means = padded[: len(values)] if horizon == 1 else sliding_window_view(padded, horizon)[: len(values)].mean(axis=1)
    return np.where(layout.ages + horizon < layout.spread(layout.lengths), means, np.nan)


def problems(carry: Carry, live: Panel, plan: Plan, horizons: set[int]) -> dict[int, Problem]:
    """``live`` has only rows for which ``is_live`` holds."""
    returns = plain_returns(live) / np.sqrt(live[SPAN], dtype=float)
    ranges = without_nan(live[RANGE]) if RANGE in live else np.zeros(len(returns))
    times = dict[int, TimesOfDay]()
    daily_shape = np.ones(len(returns))
    if plan.is_intraday:
        times = {horizon: TimesOfDay(carry, live.clock.whole_minutes[live.places], horizon) for horizon in horizons}
        daily_shape = np.sqrt(times[1].shape("squares", returns**2, carry.ewma("level", returns**2, 1000)))
    x, slow, cleaned = regressors(carry, returns / daily_shape, ranges / daily_shape, not plan.is_intraday)
    cleaned = cleaned * daily_shape
    range_share = carry.ewma("range share", (ranges > 0) * 1.0, 250)
    by_horizon = {}
    for horizon in horizons:
        later = _following(live.layout, cleaned**2, horizon)
        unit = slow
        if plan.is_intraday:
            shape = times[horizon].shape("next squares", later, carry.ewma("cleaned level", cleaned**2, 1000))
            if horizon == 1:  # against the recent size, of which the forecast will be a multiple
                sizes = later / slow / np.exp(_RECENT @ x[: len(_RECENT)])
                shape = times[1].with_openings(shape, sizes, live.clock.days[live.places])
            unit = slow * shape
        by_horizon[horizon] = Problem(live.layout, x, unit, later / unit, cleaned, range_share, horizon)
    return by_horizon


def _fit_windows(problem: Problem, today: np.ndarray, plan: Plan, level: float) -> Fits:
    layout = problem.layout
    last = today - problem.horizon
    rows = last[:, None] + np.arange(1 - plan.window, 1)
    used = rows >= layout.starts[layout.owners(today)][:, None] + _WARM_UP
    rows = np.maximum(rows, 0)
    x = problem.x.take(rows, axis=1).transpose(1, 0, 2)
    usual = usual_coefficients(problem.range_share[today], problem.horizon)
    usual = np.pad(usual, ((0, 0), (0, len(problem.x) - usual.shape[1])))
    # Targets of several rows overlap, and say less each.
    w = gamma_regression(x, np.where(used, problem.y[rows], 1), used, usual, plan.weight * problem.horizon**-0.36)
    if problem.horizon > 1:
        return Fits(w, np.full((len(today), 2), np.nan))
    deviations = np.sqrt(problem.unit[rows] * np.exp((w[:, None] @ x)[:, 0]))
    sign = 1 if level < 0.5 else -1
    scaled = np.where(used, sign * problem.returns[rows + 1] / deviations, np.nan)
    return Fits(w, sign * np.stack(lower_tail(scaled, min(level, 1 - level)), axis=1))


def fits_at(problem: Problem, today: np.ndarray, plan: Plan, level: float) -> Fits:
    """Fit from what is known at each of the rows ``today``."""
    parts = np.array_split(today, min(len(today) * plan.window // _CELLS_AT_ONCE + 1, len(today)))
    fits = [_fit_windows(problem, part, plan, level) for part in parts]
    return Fits(*map(np.concatenate, zip(*fits, strict=True)))


def _variance(problem: Problem, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return problem.unit[rows] * np.exp(np.einsum("pn,np->n", problem.x[:, rows], coefficients))


def forecasts(problem: Problem, plan: Plan, level: float) -> np.ndarray:
    """(3, N): the variance; and at a horizon of one row, the next return's quantile and the mean beyond it."""
    ages = problem.layout.ages
    result = np.full((3, problem.layout.n_rows), np.nan)
    is_fit = plan.last_fit(ages + 1) == ages
    if len(rows := np.flatnonzero(ages >= FEWEST_ROWS - 1)):
        fits = fits_at(problem, np.flatnonzero(is_fit), plan, level)
        fit_of_row = np.cumsum(is_fit)[rows] - 1
        result[0, rows] = _variance(problem, rows, fits.coefficients[fit_of_row])
        result[1:, rows] = fits.tail[fit_of_row].T * np.sqrt(result[0, rows])
    return result


def every_forecast(rows: Panel, bar_ticks: np.ndarray, plan: Plan, horizon: int, level: float) -> dict[str, np.ndarray]:
    """(N,) each. A row with no return, or whose price did not trade, keeps the forecast of the row before."""
    layout = rows.layout
    lives = is_live(rows)
    live = rows.select(lives)
    by_horizon = {
        steps: forecasts(each, plan, level)
        for steps, each in problems(Carry(live.layout), live, plan, {1, horizon}).items()
    }
    rows_a_year, days_before = calendar_so_far(Carry(layout), rows.clock.days[rows.places], bar_ticks)
    latest = np.cumsum(lives) - 1
    latest[(latest < layout.spread(live.layout.starts)) | (days_before < _FEWEST_DAYS)] = -1
    variance, next_variance, quantile, shortfall = (
        np.append(line, np.nan)[latest] for line in (by_horizon[horizon][0], *by_horizon[1])
    )
    widening = np.sqrt(horizon * variance / next_variance)
    return {
        "variance": variance,
        "volatility": np.sqrt(variance * rows_a_year),
        "value_at_risk": quantile,
        "expected_shortfall": shortfall,
        "horizon_value_at_risk": quantile * widening,
        "horizon_expected_shortfall": shortfall * widening,
    }


class Latest(NamedTuple):
    """(S,) each, after each stock's last row."""

    volatility: np.ndarray  # a year
    value_at_risk: np.ndarray
    is_due: np.ndarray  # whether the rows have reached a new fit, for which they must be given from the first
    n_settled: np.ndarray  # of the given rows, which the memory stands for
    memory: Memory


_UNSETTLED = 2  # rows. The last may come again with other values, and the state after a row depends on the next.
_CALENDAR = "calendar: "


def latest_forecast(rows: Panel, bar_ticks: np.ndarray, plan: Plan, level: float, memory: Memory | None) -> Latest:
    """The last forecast of the rows that follow those of ``memory``; or with none, of rows from the first on."""
    layout = rows.layout
    lives = is_live(rows)
    before = memory or {}
    live = rows.select(lives)
    carry = Carry(live.layout, before, n_live := np.maximum(live.layout.lengths - _UNSETTLED, 0))
    problem = problems(carry, live, plan, {1})[1]

    first_unsettled = np.append(np.flatnonzero(lives), 0)[live.layout.starts + n_live]
    n_settled = np.where(live.layout.has_rows, first_unsettled - layout.starts, 0)
    of_calendar = {name.removeprefix(_CALENDAR): state for name, state in before.items() if name.startswith(_CALENDAR)}
    calendar = Carry(layout, of_calendar, n_settled)
    rows_a_year, days_before = map(layout.lasts, calendar_so_far(calendar, rows.clock.days[rows.places], bar_ticks))

    last_fit = np.maximum(plan.last_fit(live.layout.lasts(carry.ages, -1) + 1), 0)
    has_fit = last_fit > 0
    fits = {"fit": last_fit, "coefficients": np.zeros((len(rows), len(problem.x))), "tail": np.zeros((len(rows), 2))}
    if memory:
        fits = {name: memory[name] for name in fits}
    elif has_fit.any():
        fits["coefficients"][has_fit], fits["tail"][has_fit] = fits_at(
            problem, (live.layout.starts + last_fit)[has_fit], plan, level
        )

    variance = np.full(len(rows), np.nan)
    known = has_fit & (days_before >= _FEWEST_DAYS)
    variance[known] = _variance(problem, live.layout.stops[known] - 1, fits["coefficients"][known])
    after = carry.after | fits | {_CALENDAR + name: state for name, state in calendar.after.items()}
    return Latest(
        np.sqrt(variance * rows_a_year),
        fits["tail"][:, 0] * np.sqrt(variance),
        fits["fit"] != last_fit,
        n_settled,
        after,
    )
