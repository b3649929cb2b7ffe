"""Where a shard's stocks stand at their last rows: the phase, since when, and the risk.

Each part is worked out when it is first wanted, and from then on only reads the rows that have come since.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..backends.groups import alike
from ..estimator.frames import namespace
from ..market.bars import PRICE
from ..market.forecasting.carry import Memory
from ..market.forecasting.variance import PLANS, Plan, latest_forecast
from ..market.moves import RANGE, SPAN
from ..market.preparation import TABLE_RETURN, bar_ticks_of, is_evidence
from ..panel.layout import beside, by_runs
from .concerns import runs_of
from .rows import PHASE, chances_of
from .shard import Shard, Standing

LEVEL = 0.01  # of the value at risk
RISK_COLUMNS = ("return", TABLE_RETURN, PRICE, RANGE, SPAN)
_LEAD_IN, _LONGEST_DELAY = 250, 500  # rows
_RISK_ROWS = 9000  # before the last fit, with which the forecast begins
_ROWS_AT_ONCE = 40_000  # so that the forecast's many passes stay in the processor's cache


def _catch_up_labels(shard: Shard, now: Standing, stocks: np.ndarray) -> None:
    seen = now.n_labels_seen[stocks]
    rows = shard.rows.read(stocks, seen, names=[PHASE])
    runs, of_stocks = runs_of(rows.layout, rows[PHASE])
    is_fresh = seen == 0
    has_runs = of_stocks.has_rows
    is_switch = runs.phase != of_stocks.previous(runs.phase, np.where(is_fresh, -1, now.phase[stocks]))
    is_volatile = runs.phase == of_stocks.spread(np.maximum(shard.n_phases[stocks] - 1, 1))
    for totals, added in (
        (now.n_labelled, of_stocks.sums(runs.rows)),
        (now.n_volatile, of_stocks.sums(runs.rows * is_volatile)),
        (now.n_switches, of_stocks.sums(is_switch) - is_fresh),
    ):
        totals[stocks] = np.where(is_fresh, 0, totals[stocks]) + added

    def ticks_at(flat_rows: np.ndarray) -> np.ndarray:
        return rows.clock.ticks[rows.places[flat_rows]]

    to_own_rows = seen - rows.layout.starts
    now.first_tick[stocks[is_fresh]] = ticks_at(of_stocks.firsts(runs.start)[is_fresh])
    switches = of_stocks.of_rows(np.flatnonzero(is_switch))
    turned = stocks[switches.has_rows]
    since = switches.lasts(runs.start[is_switch])[switches.has_rows]
    now.since_row[turned] = since + to_own_rows[switches.has_rows]
    now.since_tick[turned] = ticks_at(since)
    now.is_known[turned] = False

    labelled = stocks[has_runs]
    last = of_stocks.lasts(runs.stop)[has_runs] - 1
    now.phase[labelled] = of_stocks.lasts(runs.phase)[has_runs]
    now.last_tick[labelled] = ticks_at(last)
    last += to_own_rows[has_runs]
    chances = chances_of(shard.rows.read(labelled, last, last + 1).on_host(), shard.n_chances)
    now.probability[labelled] = chances[now.phase[labelled], np.arange(len(labelled))]
    now.n_labels_seen[stocks] = shard.rows.counts[stocks]


def with_phases(shard: Shard) -> Shard:
    """The shard with each stock's present phase, its probability and its start."""
    if not len(stocks := np.flatnonzero(shard.standing.n_labels_seen != shard.rows.counts)):
        return shard
    _catch_up_labels(shard, now := shard.standing.copy(), stocks)
    return replace(shard, standing=now)


def _catch_up_known(shard: Shard, now: Standing, stocks: np.ndarray, backend: str) -> None:
    """Filters the rows around the start of each stock's present phase, from a fresh start before it."""
    now.known_tick[stocks], now.is_known[stocks] = now.since_tick[stocks], True
    stocks = stocks[now.since_row[stocks] < shard.rows.n_fitted[stocks]]
    stocks = stocks[[bool(shard.stocks[at].described and shard.models.each[at].record.fit.model) for at in stocks]]
    if not len(stocks):
        return
    since, counts, k = now.since_row[stocks], shard.rows.counts[stocks], shard.n_chances
    rows = shard.rows.read(stocks, np.maximum(since - _LEAD_IN, 0), since + _LONGEST_DELAY)
    rows = rows.select(is_evidence(rows, shard.models.recipes(stocks)))
    chances = shard.models.filtered(backend, stocks, rows, 0 * stocks, np.full((len(stocks), k), np.nan), k)
    shows_it = by_runs(
        namespace(chances).argmax(chances, axis=0) == beside(chances, rows.layout.spread(now.phase[stocks]))
    )
    showing = np.flatnonzero(shows_it & (rows.ticks >= rows.layout.spread(now.since_tick[stocks])))
    shown = rows.layout.of_rows(showing)
    latest = np.minimum(since + _LONGEST_DELAY, counts - 1)
    now.known_tick[stocks] = shown.firsts(
        rows.ticks[showing], shard.rows.read(stocks, latest, latest + 1, [PHASE]).ticks
    )
    now.is_known[stocks] = shown.has_rows | (since + _LONGEST_DELAY < counts)


def first_risk_row(plan: Plan, n_rows: np.ndarray) -> np.ndarray:
    """The row at which risk starts. It moves only with a new fit, so forecasts do not depend on the nights."""
    return np.maximum(plan.last_fit(n_rows) - _RISK_ROWS, 0) // plan.step * plan.step


def _forecast(shard: Shard, now: Standing, memory: Memory, stocks: np.ndarray, goes_on: bool) -> np.ndarray:
    """Changes ``now`` and ``memory``. Returns the stocks that have reached a new fit, and must start afresh."""
    starts = now.risk_next_row[stocks] if goes_on else now.risk_first_row[stocks]
    rows = shard.rows.read(stocks, starts, names=RISK_COLUMNS).on_host()
    before = {name: state[stocks] for name, state in memory.items()} if goes_on else None
    forecasts = latest_forecast(
        rows, bar_ticks_of(shard.models.recipes(stocks)), PLANS[shard.is_intraday], LEVEL, before
    )
    now.volatility[stocks], now.value_at_risk[stocks] = forecasts.volatility, forecasts.value_at_risk
    now.risk_next_row[stocks] = starts + forecasts.n_settled
    for name, state in forecasts.memory.items():
        if name not in memory:
            memory[name] = np.zeros((len(shard), *state.shape[1:]), state.dtype)
        memory[name][stocks] = state
    return stocks[forecasts.is_due]


def _caught_up_risk(shard: Shard, now: Standing, stocks: np.ndarray) -> Memory:
    counts = shard.rows.counts
    memory = {name: state.copy() for name, state in shard.risk_memory.items()}
    now.n_risks_seen[stocks], now.volatility[stocks], now.value_at_risk[stocks] = counts[stocks], np.nan, np.nan
    if SPAN not in shard.rows.fitted:
        return memory
    first = first_risk_row(PLANS[shard.is_intraday], counts[stocks])
    goes_on = (now.risk_next_row[stocks] > 0) & (now.risk_first_row[stocks] == first)
    now.risk_first_row[stocks] = first
    afresh = stocks[~goes_on]
    if goes_on.any():
        afresh = np.union1d(afresh, _forecast(shard, now, memory, stocks[goes_on], goes_on=True))
    for some in alike(np.cumsum((counts - now.risk_first_row)[afresh]) // _ROWS_AT_ONCE):
        _forecast(shard, now, memory, afresh[some], goes_on=False)
    return memory


def with_today(shard: Shard, backend: str) -> Shard:
    """The shard with all of its standing."""
    shard = with_phases(shard)
    unknown = np.flatnonzero(~shard.standing.is_known & (shard.standing.n_risks_seen != shard.rows.counts))
    if not len(stocks := np.flatnonzero(shard.standing.n_risks_seen != shard.rows.counts)):
        return shard
    _catch_up_known(shard, now := shard.standing.copy(), unknown, backend)
    return replace(shard, standing=now, risk_memory=_caught_up_risk(shard, now, stocks))


def rewound(shard: Shard, stocks: np.ndarray, n_kept: np.ndarray) -> Standing:
    """The standing, less all that depends on the rows of ``stocks`` from ``n_kept`` on."""
    now = shard.standing.copy()
    memory = shard.risk_memory
    now.n_labels_seen[stocks[n_kept < now.n_labels_seen[stocks]]] = 0
    now.n_risks_seen[stocks] = 0
    # The memory depends on the row after its own, and the coefficients on the row of their fit.
    is_lost = n_kept <= now.risk_next_row[stocks]
    if memory:
        is_lost |= (n_kept < shard.rows.counts[stocks]) & (memory["fit"][stocks] >= memory["rows"][stocks])
    now.risk_next_row[stocks[is_lost]] = 0
    return now
