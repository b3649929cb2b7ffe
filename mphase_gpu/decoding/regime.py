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
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..estimator.frames import Container, Table
from ..estimator.groups import fit_tables
from ..estimator.origins import labels_after
from ..estimator.record import Record
from ..estimator.results import runs
from ..market.daily_shape import without_daily_shape
from ..market.moves import SPAN
from ..market.preparation import TABLE_RETURN, plain_returns
from ..market.recipe import Recipe
from ..method.hardware.choice import backend_for, get_backend, portable
from ..method.hardware.speeds import Workload
from ..method.settings import Settings
from ..panel.clock import TICKS_A_DAY, Clock, distinct_ticks
from ..panel.loops import Loop, Out, runs_compiled
from ..panel.panel import Panel
from .alignment import MarketClock
from .models import Models, StockModel
from .shard import Change, Shard
from .state import Regime, State

RETURN_COLUMNS = ("return", TABLE_RETURN, SPAN)
_LARGEST = 12  # usual sizes; a split or a bad price is one stock's matter
_SHARED = ("n_phases", "random_state", "min_duration", "switch_odds", "shortest_stay")


class _Sums(NamedTuple):
    ticks: np.ndarray  # (T,)
    totals: np.ndarray  # (3, T): of 1, z and z squared


def shards_with_returns(state: State) -> list[Shard]:
    """Where daily and intraday bars are mixed, those of most stocks."""
    shards = [shard for shard in state.shards if plain_returns(shard.rows.fitted) is not None]
    is_intraday = 2 * sum(len(shard) for shard in shards if shard.is_intraday) > sum(map(len, shards))
    return [shard for shard in shards if shard.is_intraday == is_intraday]


def _returns(shard: Shard, starts: np.ndarray | int) -> Panel:
    """The column "z": those that are of one bar, without their daily shape."""
    rows = shard.rows.read(shard.everyone, starts, names=RETURN_COLUMNS).on_host()
    profiles = [recipe.profile for recipe in shard.models.recipes(shard.everyone)] if shard.is_intraday else []
    returns = rows[TABLE_RETURN] if TABLE_RETURN in rows else without_daily_shape(rows, profiles, ["return"])["return"]
    return rows.with_columns({"z": returns}).select(np.isfinite(returns) & (rows[SPAN] == 1))


def _summed(parts: list[_Sums]) -> _Sums:
    ticks, places = distinct_ticks(np.concatenate([part.ticks for part in parts]))
    totals = np.stack([np.bincount(places, line, len(ticks)) for line in np.hstack([part.totals for part in parts])])
    return _Sums(ticks[is_used := totals[0] > 0], totals.compress(is_used, axis=1))


@Loop
def _add_scaled(z: np.ndarray, places: np.ndarray, stops: np.ndarray, sizes: np.ndarray, totals: Out) -> None:
    start = 0
    for stock in range(len(stops)):
        for row in range(np.uint64(start), np.uint64(stops[stock])):
            scaled = min(max(z[row] / sizes[stock], -_LARGEST), _LARGEST)
            place = np.uint64(places[row])
            totals[0, place] += 1
            totals[1, place] += scaled
            totals[2, place] += scaled * scaled
        start = stops[stock]


def _totals(rows: Panel, sizes: np.ndarray) -> np.ndarray:
    """(3, times of the clock): the sums of 1, z and z squared, with each stock's z over its one of ``sizes``."""
    if runs_compiled(rows["z"]):
        _add_scaled(rows["z"], rows.places, rows.layout.stops, sizes, totals := np.zeros((3, len(rows.clock))))
        return totals
    z = (rows["z"] / rows.layout.spread(sizes)).clip(-_LARGEST, _LARGEST)
    return np.array([np.bincount(rows.places, each, len(rows.clock)) for each in (None, z, z * z)], float)


def _sums(shard: Shard, clock: MarketClock, starts: np.ndarray | int, sizes: dict[str, float]) -> _Sums:
    """A stock that is not among ``sizes`` is added to them, and must be read from its first row."""
    rows = _returns(shard, starts)
    if any(stock.folder not in sizes for stock in shard.stocks):
        has_nights = len(shard.rows.segments) > 1
        fitted = rows.cut(shard.everyone, 0, rows.count_before(_fit_ends(shard) + 1)) if has_nights else rows
        means = fitted.layout.sums(np.abs(fitted["z"])) / np.maximum(fitted.layout.lengths, 1)
        sizes |= {
            stock.folder: sizes.get(stock.folder, mean or 1)
            for stock, mean in zip(shard.stocks, means.tolist(), strict=True)
        }
    totals = _totals(rows, np.array([sizes[stock.folder] for stock in shard.stocks], float))
    return _Sums(np.asarray(clock.of(rows.clock).ticks), totals)


def _moves(sums: _Sums, correlation: float) -> np.ndarray:
    n, total, _ = sums.totals
    return total / np.sqrt(n + n * (n - 1) * correlation)


def _fit_ends(shard: Shard) -> np.ndarray:
    lengths = shard.rows.fitted.layout.lengths
    return shard.rows.fitted.cut(shard.everyone, lengths - 1, lengths).ticks


def _settings(state: State) -> Settings:
    return Settings(**{name: state.settings[name] for name in _SHARED})


def _fitted(
    state: State, shards: list[Shard], clock: MarketClock, until: int, basis: int, backend: str
) -> Regime | None:
    sizes: dict[str, float] = {}
    sums = _summed([_sums(shard, clock, 0, sizes) for shard in shards])
    n_fitted = int(np.searchsorted(sums.ticks, until, "right"))
    n, total, squares = sums.totals[:, :n_fitted]
    shared = (total @ total - squares.sum()) * n.sum() / max(n @ (n - 1) * squares.sum(), 1e-300)
    moves = _moves(sums, correlation := float(np.clip(shared, 0, 1)))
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
        sums.ticks,
        moves[n_fitted:],
        phases,
        chances,
        clock.zone,
        shards[0].is_intraday,
        correlation,
        sizes,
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
    sizes = dict(regime.sizes)
    parts = []
    reach = since - TICKS_A_DAY * clock.is_by_date
    for shard in shards:
        starts = 0 * shard.everyone
        if all(stock.folder in sizes for stock in shard.stocks):
            starts = shard.rows.counts - shard.rows.n_since(reach)
        parts.append(_sums(shard, clock, starts, sizes))
    sums = _summed(parts)
    n_kept = int(np.searchsorted(regime.ticks, since))
    is_new = sums.ticks >= since
    moves = np.append(regime.moves[: n_kept - regime.n_fitted], _moves(sums, regime.correlation)[is_new])
    return replace(regime, ticks=np.append(regime.ticks[:n_kept], sums.ticks[is_new]), moves=moves, sizes=sizes)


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


def with_regime(state: State, backend: str) -> State:
    """Current; or None where the stocks have too few returns, or no common clock."""
    clock = MarketClock(shards := shards_with_returns(state))
    if not shards or not clock.is_common:
        return replace(state, regime=None)
    stocks = [stock for shard in shards for stock in shard.stocks]
    ends = np.concatenate([clock.of(Clock(_fit_ends(shard), shard.zone)).ticks for shard in shards]).tolist()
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
        regime = _fitted(state, shards, clock, until, basis, backend)
    elif regime.nights == nights:
        return state
    else:
        regime = _caught_up(regime, shards, clock)
    return replace(state, regime=regime and replace(_labelled(regime, _settings(state), backend), nights=nights))
