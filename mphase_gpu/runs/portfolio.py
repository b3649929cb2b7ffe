"""What a market's regime and its stocks' risk mean for a portfolio."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..decoding.alignment import by_time
from ..decoding.pooling import RETURN_COLUMNS
from ..decoding.regime import shards_with_returns
from ..decoding.standing import RISK_COLUMNS
from ..decoding.state import Regime, State
from ..market.bars import PRICE
from ..market.forecasting.seasons import rows_a_year
from ..market.forecasting.variance import PLANS, every_forecast
from ..market.moves import SPAN
from ..market.preparation import bar_ticks_of, plain_returns
from ..panel.clock import Clock
from ..panel.panel import Panel
from ..support.words import listed

_TAIL = 2  # standard deviations
NO_RETURNS = "This needs stocks that have prices, and times on one clock. A joint decode has its phases in .phases."


def _with_prices(state: State) -> State:
    if not (shards := shards_with_returns(state)):
        raise ValueError(NO_RETURNS)
    return State(state.settings, shards)


def _names(state: State, priced: State) -> pd.Index:
    return pd.Index([state.names[folder] for folder in priced.places], name="stock")


def _traded_returns(rows: Panel) -> Panel:
    returns: Array = plain_returns(rows)
    return rows.with_columns({"return": np.where(rows[SPAN] > 0, returns, np.nan)})


def _log_returns(state: State) -> pd.DataFrame:
    """Time by stock; NaN where a stock has no row, or its price did not trade."""
    priced = _with_prices(state)
    panels = (shard.rows.read(shard.everyone, names=(*RETURN_COLUMNS, PRICE)).on_host() for shard in priced.shards)
    times, grid = by_time(priced, map(_traded_returns, panels), "return", np.nan)
    return pd.DataFrame(grid.T, times, _names(state, priced))


def _checked(weights: Any, names: pd.Index) -> pd.Series:
    if not isinstance(weights, Mapping | pd.Series):
        raise TypeError(f"weights must be a dict or a Series, by stock; got {type(weights).__name__}.")
    given = pd.Series(weights if isinstance(weights, pd.Series) else dict(weights), dtype=float)
    if unknown := [str(name) for name in given.index if name not in names]:
        raise ValueError(f"weights names {listed(unknown, 8)}, but the market has no such stock with prices.")
    if not (given.index.is_unique and np.isfinite(given).all() and given.any()):
        raise ValueError("weights must have one finite number for each stock, and not all of them zero.")
    return given.reindex(names, fill_value=0.0)


def _panel(returns: pd.Series) -> Panel:
    columns = {"return": returns.to_numpy(), PRICE: np.ones(len(returns)), SPAN: np.ones(len(returns), np.int8)}
    return Panel.of_one(Clock.of(returns.index), columns)


def by_regime(state: State, regime: Regime, weights: Any) -> pd.DataFrame:
    returns = _log_returns(state)
    held = None if weights is None else _checked(weights, returns.columns)
    market = returns.mean(axis=1)
    a_year = rows_a_year(whole := _panel(market), int(whole.bar_ticks[0]))
    is_far = ((returns - returns.mean()).abs() > _TAIL * returns.std()).astype(float).where(returns.notna())
    phases = pd.Series(regime.phases, Clock(regime.ticks, regime.zone).index).reindex(returns.index, method="ffill")
    tables = {}
    for phase in np.unique(regime.phases).tolist():
        in_phase = returns[is_own := phases == phase]
        beside = (
            in_phase.notna().mul(market[is_own], axis=0).where(in_phase.notna())
        )  # the market, where each stock traded
        beta = ((in_phase - in_phase.mean()) * (beside - beside.mean())).sum() / (beside - beside.mean()).pow(2).sum()
        columns = {"volatility": in_phase.std() * a_year**0.5, "beta": beta, "tail": is_far[is_own].mean()}
        if held is not None:
            parts = in_phase.fillna(0) * held
            parts -= parts.mean()
            covariances = parts.mul(parts.sum(axis=1), axis=0).sum()
            columns["contribution"] = covariances / covariances.sum()
        tables[phase] = pd.DataFrame(columns)
    return pd.concat(tables, names=["phase", "stock"])


def portfolio_risk(state: State, weights: Any, horizon: int, level: float) -> pd.DataFrame:
    """What is not in a stock, as before its listing or on its holiday, is cash."""
    returns = _log_returns(state)
    held = _checked(weights, returns.columns)
    held_returns = returns.loc[:, held != 0].dropna(how="all")
    gains = np.expm1(held_returns).fillna(0) @ held[held != 0]
    if (gains <= -1).any():
        raise ValueError(
            f"These weights lose all of the portfolio's value at {gains.idxmin()}. Give shares, not percent."
        )
    rows = _panel(np.log1p(gains))
    plan = PLANS[shards_with_returns(state)[0].is_intraday]
    forecasts = pd.DataFrame(every_forecast(rows, rows.bar_ticks, plan, horizon, level), held_returns.index)
    return forecasts.reindex(returns.index, method="ffill")


def risk_of_each(state: State, horizon: int, level: float) -> pd.DataFrame:
    priced = _with_prices(state)
    panels = []
    for shard in priced.shards:
        rows = shard.rows.read(shard.everyone, names=RISK_COLUMNS).on_host()
        bar_ticks = bar_ticks_of(shard.models.recipes(shard.everyone))
        panels.append(rows.with_columns(every_forecast(rows, bar_ticks, PLANS[shard.is_intraday], horizon, level)))
    grids = {measure: by_time(priced, panels, measure, np.nan) for measure in panels[0].columns}
    frames = {measure: pd.DataFrame(grid.T, times, _names(state, priced)) for measure, (times, grid) in grids.items()}
    return pd.concat(frames, axis=1, names=["measure", "stock"])
