"""Fitting stored stocks again, from a warm start that keeps the numbers of their phases."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ..estimator.decoder import PhaseDecoder, concerns_of, record_of
from ..estimator.frames import Table
from ..market.bars import PRICE, Bars
from ..market.checks import warn_of_prices
from ..market.preparation import Prepared, Tail, prepared_as_before
from ..market.recipe import Recipe
from ..panel.layout import beside
from ..panel.panel import Panel
from .advance import Rules, advance, changes_among, sound_ones
from .arrival import conformed
from .decode import StockFit, shards_of, tables_of
from .history import decoder_of
from .rows import PHASE, chance_name
from .shard import Shard, Update
from .standing import with_phases


def _fitted_again(model: PhaseDecoder, table: Table) -> StockFit | Exception:
    """Fit from the earlier model, or afresh where that finds another number of phases."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they go in the stock's own
            fresh = None if model.refine and model.n_phases == model.n_phases_ else clone(model).fit(table.rows)
            is_other = fresh is not None and (not model.refine or fresh.n_phases_ != model.n_phases_)
            model = fresh if fresh and is_other else model.set_params(warm_start=True).fit(table.rows)
    except Exception as error:
        return error
    return StockFit(replace(record_of(model), names=table.names), [text for _, text in concerns_of(model)])


def _corrected(recipes: list[Recipe], bars: Bars) -> list[Recipe]:
    """The recipes, with the rules that have come since the first fit."""
    return [replace(recipe, uses_spans=not (bars.is_table or bars.series)) for recipe in recipes]


def _stored_rows(shard: Shard, stocks: np.ndarray, bars: Bars) -> tuple[Panel, Tail]:
    rows = shard.rows.read(stocks)
    labels = [PHASE, *map(chance_name, range(shard.n_chances))]
    columns = {name: values for name, values in rows.columns.items() if name not in labels}
    for at, (stock, source) in enumerate(zip(stocks, bars.sources, strict=True)):
        source.n_rows = int(rows.layout.lengths[at]) + shard.stocks[stock].rows_dropped
        if not shard.stocks[stock].described:
            source.fail("An earlier release stored this stock without its rows. Give --refit its whole history.")
    scales = np.array([shard.stocks[stock].price_scale for stock in stocks])
    if PRICE in rows and (scales != 1).any():
        columns[PRICE] = rows[PRICE] * beside(rows.like, rows.layout.spread(scales))
    return rows.with_columns(columns), shard.tail if shard.series else shard.tail.take(stocks)


def _refitted(
    shard: Shard, stocks: np.ndarray, bars: Bars, rows: Panel, tail: Tail, template: PhaseDecoder
) -> list[Shard]:
    """``shard`` is as it was before tonight."""
    last_ticks = shard.rows.read(stocks, shard.rows.counts[stocks] - 1, names=()).ticks
    for at in np.flatnonzero(rows.layout.lasts(rows.ticks) < last_ticks).tolist():
        bars.sources[at].fail("These rows end before the stored ones do. Give --refit the history up to the present.")
    if not len(sound := np.flatnonzero([not source.error for source in bars.sources])):
        return []
    described = [
        [name for name in shard.stocks[at].described or shard.stocks[at].decoded if name in rows] for at in stocks
    ]
    prepared = Prepared(rows, _corrected(shard.models.recipes(stocks), bars), bars.sources, described, tail).take(sound)
    fits = [
        _fitted_again(decoder_of(shard, stock, template), table)
        for stock, table in zip(stocks[sound], tables_of(prepared), strict=True)
    ]
    places = {shard.stocks[stock].folder: at for at, stock in enumerate(stocks)}
    refitted = []
    for new in shards_of(prepared, fits):
        old_places = np.array([places[stock.folder] for stock in new.stocks])
        n_new = new.rows.counts - new.rows.fitted.count_before(last_ticks[old_places] + 1)
        changes = changes_among(
            new.rows.fitted, shard.standing.phase[stocks[old_places]], last_ticks[old_places] + (n_new > 0)
        )
        for at, (stock, old) in enumerate(
            zip(new.stocks, (shard.stocks[each] for each in stocks[old_places]), strict=True)
        ):
            update = Update(stock.input, True, int(n_new[at]), changes[at])
            new.stocks[at] = replace(stock, key=old.key, symbol=old.symbol, n_fits=old.n_fits + 1, update=update)
        refitted.append(new)
    return refitted


def refit(shard: Shard, stocks: np.ndarray, bars: Bars, rules: Rules, template: PhaseDecoder) -> list[Shard]:
    """Shards of those of ``stocks`` that got through. A whole history replaces the stored one."""
    stocks, bars = sound_ones(stocks, conformed(shard := with_phases(shard), stocks, bars))
    if not len(stocks):
        return []
    trial = replace(bars, sources=[replace(source, notes=[], warnings=[]) for source in bars.sources])
    rows = prepared_as_before(trial, shard.models.recipes(stocks))[0]
    first_ticks = shard.rows.read(stocks, 0, np.ones(len(stocks), np.int64), ()).ticks
    is_whole = (2 * rows.layout.lengths >= shard.rows.counts[stocks]) & (rows.layout.firsts(rows.ticks) <= first_ticks)
    refitted = []
    if is_whole.any():
        warn_of_prices(whole := bars.take(np.flatnonzero(is_whole)))
        prepared = prepared_as_before(whole, shard.models.recipes(stocks[is_whole]))
        refitted += _refitted(shard, stocks[is_whole], whole, *prepared, template)
    if not is_whole.all():
        longer = advance(shard, stocks[~is_whole], some := bars.take(np.flatnonzero(~is_whole)), rules)[0]
        refitted += _refitted(shard, stocks[~is_whole], some, *_stored_rows(longer, stocks[~is_whole], some), template)
    return refitted
