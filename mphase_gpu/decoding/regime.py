"""The market's own phase: that of the mean of its stocks' scaled returns.

With z the n returns of one time, each over its stock's usual size, and c their usual correlation, the market's move is

    sum(z) / sqrt(n + n (n - 1) c)

which is as large on a holiday, or before most were listed, as when all trade. It is fitted up to the time at which
most stocks' fits end, and labelled online from there.
"""

from __future__ import annotations

import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from ..estimator.frames import Container, Table
from ..estimator.groups import fit_tables
from ..estimator.origins import labels_after
from ..estimator.record import Record
from ..estimator.results import runs
from ..market.recipe import Recipe
from ..method.hardware.choice import backend_for, get_backend, portable
from ..method.hardware.speeds import Workload
from ..method.settings import Settings
from ..panel.clock import TICKS_A_DAY, Clock
from ..panel.panel import Panel
from .alignment import MarketClock
from .models import Models, StockModel
from .pooling import Pool, fit_ends, has_returns, pool_of
from .shard import Change, Shard
from .state import Regime, State

_SHARED = ("n_phases", "random_state", "min_duration", "switch_odds", "shortest_stay")


def shards_with_returns(state: State) -> list[Shard]:
    """Where daily and intraday bars are mixed, those of most stocks."""
    shards = [shard for shard in state.shards if has_returns(shard)]
    is_intraday = 2 * sum(len(shard) for shard in shards if shard.is_intraday) > sum(map(len, shards))
    return [shard for shard in shards if shard.is_intraday == is_intraday]


def _pooled(clock: MarketClock, pools: Iterable[tuple[Pool, str]]) -> Pool:
    """One pool on the market's clock, from pools with their zones."""
    moved = (pool._replace(ticks=np.asarray(clock.of(Clock(pool.ticks, zone)).ticks)) for pool, zone in pools)
    return reduce(Pool.joined, moved).in_order()


def _moves(pool: Pool, correlation: float) -> np.ndarray:
    n, total, _ = pool.totals
    return total / np.sqrt(n + n * (n - 1) * correlation)


def _settings(state: State) -> Settings:
    return Settings(**{name: state.settings[name] for name in _SHARED})


def _fitted(
    state: State, pool: Pool, zone: str, is_intraday: bool, until: int, basis: int, backend: str
) -> Regime | None:
    n_fitted = int(np.searchsorted(pool.ticks, until, "right"))
    n, total, squares = pool.totals[:, :n_fitted]
    shared = (total @ total - squares.sum()) * n.sum() / max(n @ (n - 1) * squares.sum(), 1e-300)
    moves = _moves(pool, correlation := float(np.clip(shared, 0, 1)))
    chosen = backend_for(portable(backend), Workload(n_fitted))
    ((_, outcome),) = fit_tables(
        chosen, _settings(state), [(0, Table(moves[:n_fitted, None], Container(), ["return"]))]
    )
    if isinstance(outcome, Exception):
        return None
    model = StockModel.of(Record(outcome.fit, Container(), ["return"], chosen.name), Recipe(features=["return"]))
    with chosen.session(moves):
        phases, chances = chosen.to_host(outcome.fit.labels), chosen.to_host(outcome.fit.probabilities)
    chances = np.pad(chances, ((0, max(2 - len(chances), 0)), (0, 0)))
    models = Models.of([StockModel.from_entries(model.entries())])
    return Regime(
        models,
        pool.ticks,
        moves[n_fitted:],
        phases,
        chances,
        zone,
        is_intraday,
        correlation,
        pool.sizes,
        basis,
        {},
    )


def _caught_up(regime: Regime, shards: list[Shard], clock: MarketClock) -> Regime:
    """The moves are summed again from the first row that has changed."""
    firsts = []
    for shard in shards:
        behind = np.array([stock.n_nights - regime.nights.get(stock.folder, -1) for stock in shard.stocks])
        starts = np.where(behind == 1, [stock.n_kept for stock in shard.stocks], shard.rows.n_fitted)
        lagging = np.flatnonzero((behind != 0) & (starts < shard.rows.counts))
        rows = shard.rows.read(lagging, starts[lagging], starts[lagging] + 1, names=())
        firsts += np.asarray(clock.of(Clock(rows.ticks, shard.zone)).ticks).tolist()
    if not firsts:
        return regime
    since = max(min(firsts), int(regime.ticks[regime.n_fitted - 1]) + 1)
    reach = since - TICKS_A_DAY * clock.is_by_date

    def lately(shard: Shard) -> Pool:
        is_known = all(stock.folder in regime.sizes for stock in shard.stocks)
        return pool_of(shard, shard.rows.counts - shard.rows.n_since(reach) if is_known else 0, regime.sizes)

    pool = _pooled(clock, ((lately(shard), shard.zone) for shard in shards))
    sizes = regime.sizes | pool.sizes
    n_kept = int(np.searchsorted(regime.ticks, since))
    is_new = pool.ticks >= since
    moves = np.append(regime.moves[: n_kept - regime.n_fitted], _moves(pool, regime.correlation)[is_new])
    return replace(regime, ticks=np.append(regime.ticks[:n_kept], pool.ticks[is_new]), moves=moves, sizes=sizes)


def _labelled(regime: Regime, settings: Settings, backend: str) -> Regime:
    phases, chances = regime.phases[: regime.n_fitted], regime.chances[:, : regime.n_fitted]
    if n_online := len(regime.moves):
        rows = Panel.of_one(Clock(regime.ticks[-n_online:], regime.zone), {"return": regime.moves})
        one = np.zeros(1, int)
        online = regime.models.filtered(backend, one, rows, one, chances[None, :, -1].astype(float), len(chances))
        online = online if settings.has_stand_in else np.eye(2, 1).repeat(n_online, axis=1)
        last = runs(phases, np.array([0, len(phases)]))
        labels = labels_after(get_backend("numpy"), (int(last.phase[-1]), int(last.rows[-1])), online.T, settings.hold)
        phases = np.append(phases, labels)
        chances = np.hstack([chances, online.astype(np.float32)])
    return replace(regime, phases=phases, chances=chances)


def online_changes(regime: Regime | None) -> list[Change]:
    if regime is None:
        return []
    phases = regime.phases
    return [
        Change(
            tick=int(regime.ticks[row]),
            from_phase=int(phases[row - 1]),
            to_phase=int(phases[row]),
            probability=round(float(regime.chances[phases[row], row]), 4),
        )
        for row in np.flatnonzero(np.diff(phases[regime.n_fitted - 1 :])) + regime.n_fitted
    ]


def with_regime(state: State, backend: str, decoded: Pool | None = None) -> State:
    """Current; or None where the stocks have too few returns, or no common clock.

    ``decoded`` is the pool of the stocks that this run has decoded. If those are all, no row is read again.
    """
    clock = MarketClock(shards := shards_with_returns(state))
    if not shards or not clock.is_common:
        return replace(state, regime=None)
    stocks = [stock for shard in shards for stock in shard.stocks]
    ends = np.concatenate([clock.of(Clock(fit_ends(shard), shard.zone)).ticks for shard in shards]).tolist()
    until = max((count, end) for end, count in Counter(ends).items())[1]
    # A later listing joins the online part, and is no cause for a new fit.
    fits = sorted(
        (stock.folder, stock.n_fits, stock.input["files"])
        for stock, end in zip(stocks, ends, strict=True)
        if end <= until
    )
    basis = zlib.crc32(json.dumps([fits, until, clock.zone, clock.is_by_date]).encode())
    regime = state.regime
    nights = {stock.folder: stock.n_nights for stock in stocks}
    if regime is None or regime.basis != basis:
        if decoded and decoded.sizes.keys() == nights.keys() and not clock.is_by_date:
            pool = decoded.in_order()
        else:
            pool = _pooled(clock, ((pool_of(shard), shard.zone) for shard in shards))
        regime = _fitted(state, pool, clock.zone, shards[0].is_intraday, until, basis, backend)
    elif regime.nights == nights:
        return state
    else:
        regime = _caught_up(regime, shards, clock)
    return replace(state, regime=regime and replace(_labelled(regime, _settings(state), backend), nights=nights))
