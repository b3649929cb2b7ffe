"""``advance``: the next shard, from a shard and new bars for some of its stocks.

    conform → join to the last bars → prepare as the fit's were → reconcile any overlap → label → append

A stock that a stage refuses has the cause in its source, and stays as it was.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..market.bars import PRICE, Bars
from ..market.preparation import (
    Tail,
    bar_ticks_of,
    check_bar_length,
    decoder_input,
    longer_bars,
    rows_in_hours,
    tail_of,
    with_ranges,
)
from ..method.settings import Settings
from ..panel.clock import NEVER, moment
from ..panel.layout import beside, values_at
from ..panel.panel import Panel, end_to_end, side_by_side
from ..reading.splits import extreme_warnings
from ..support.records import altered
from .arrival import conformed, gap_warnings, leaps
from .concerns import runs_of
from .online import labelled_online
from .overlap import RevisedError, reconciled, with_rows_supplied
from .rows import PHASE, chance_name
from .seam import Seam, continued, new_jumps, with_earlier_trades, with_parts
from .shard import Change, Shard, Update
from .standing import rewound, with_phases

_SPREAD_ROWS = 256  # the fewest, by whose spread a revision is judged
_NO_ROWS_KEPT = (
    "An earlier release stored this stock without its rows, so a revision would go unnoticed, by_phase.csv and "
    "tail_delta.csv stay as they were, and a first row that has no return is left out. Give the whole history once "
    "to mend this."
)


@dataclass(frozen=True)
class Rules:
    settings: Settings
    backend: str
    accept_jumps: bool = False


@dataclass
class _Night:
    """What is known so far of the stocks that have new bars. Arrays and lists are by place among ``stocks``."""

    shard: Shard
    stocks: np.ndarray
    seam: Seam
    tail: Tail
    rows: Panel  # from the first given bar on; in the end, those that are to be labelled
    last_ticks: np.ndarray  # of the stored rows
    n_kept: np.ndarray
    notes: dict[int, list[str]] = field(default_factory=dict)


def _ends(bars: Bars) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last tick of each of the panel's stocks."""
    return bars.panel.layout.firsts(bars.panel.ticks, np.iinfo(np.int64).max), bars.panel.layout.lasts(
        bars.panel.ticks, NEVER
    )


def _with_bar_before(shard: Shard, stocks: np.ndarray, stored: Panel, first_given: np.ndarray) -> Panel:
    """A late file may begin before the last bars do. Its first return then starts from a stored price."""
    is_early = (first_given < stored.layout.firsts(stored.ticks, NEVER)) & (
        first_given > shard.standing.first_tick[stocks]
    )
    if not is_early.any() or "close" not in stored:
        return stored
    early = np.flatnonzero(is_early)
    first_given = first_given[is_early]
    past = shard.rows.read_back(
        stocks[early],
        shard.rows.counts[stocks[early]],
        _SPREAD_ROWS,
        lambda rows: rows.layout.firsts(rows.ticks) < first_given,
    )
    n_before = past.count_before(first_given)
    before = past.cut(np.arange(len(early)), n_before - 1, n_before * (past.count_before(first_given + 1) == n_before))
    scales = before.layout.spread(np.array([shard.stocks[stock].price_scale for stock in stocks[early]]))
    before = before.with_columns({"close": before[PRICE] * scales}).beside(stored.like)
    return end_to_end([before.among(early, len(stocks)), stored])


def _prepared(shard: Shard, stocks: np.ndarray, bars: Bars, rules: Rules) -> _Night:
    recipes = shard.models.recipes(stocks)
    series = np.arange(len(bars.panel)) if shard.series else stocks
    stored = shard.tail.take(series)
    resample = recipes[0].resample
    if not bars.is_table:
        for stock, sentences in enumerate(extreme_warnings(bars.panel)):
            bars.source_of(stock).warnings += sentences
    bars = with_earlier_trades(
        stored.parts if resample else stored.bars, bars, [shard.stocks[at].last_trade for at in stocks]
    )
    bars, parts = longer_bars(
        with_parts(stored.parts, bars, resample, shard.is_intraday) if resample else bars, recipes
    )
    check_bar_length(bars, recipes)
    first_given, last_given = _ends(bars)
    context = stored.bars if shard.series else _with_bar_before(shard, stocks, stored.bars, first_given)
    seam = continued(context, bars, shard.is_intraday)
    for stock, jumps in new_jumps(stored.bars, seam, first_given).items():
        _refuse_jumps(bars, stock, jumps, rules)
    rows = with_ranges(rows_in_hours(seam.bars, recipes), recipes, bars.sources)
    tail = tail_of(seam.bars, parts, rows)
    # Bars that end before the stored ones do leave the last longer bar as it is, and perhaps all of them.
    if len(early := np.flatnonzero(last_given < stored.bars.layout.lasts(stored.bars.ticks, NEVER))):
        earlier = np.flatnonzero(is_earlier := last_given < stored.bars.layout.firsts(stored.bars.ticks, NEVER))
        # Stored rows may lie between those and the last few bars, which must not take their place.
        ends = np.where(is_earlier, last_given, np.iinfo(np.int64).max)
        rows = rows.select(rows.ticks <= rows.layout.spread(ends.max(keepdims=True) if shard.series else ends))
        tail = Tail(
            tail.bars.replacing(earlier, stored.bars.take(earlier)),
            tail.parts.replacing(early, stored.parts.take(early)),
        )
    rows = rows.select(
        rows.ticks >= rows.layout.spread(first_given.min(keepdims=True) if shard.series else first_given)
    )
    counts = shard.rows.counts[stocks]
    return _Night(shard, stocks, seam, tail, rows, shard.rows.read(stocks, counts - 1, names=()).ticks, counts.copy())


def _refuse_jumps(bars: Bars, stock: int, jumps: list[str], rules: Rules) -> None:
    if jumps and rules.accept_jumps:
        bars.source_of(stock).warnings += [f"{text} It was accepted." for text in jumps]
    elif jumps:
        advice = "Correct the file, or for a split give the whole history, adjusted. If it is true, add --accept-jumps"
        bars.source_of(stock).fail(
            RevisedError(f"{jumps[0]} Nothing was appended. {advice} (in Python, accept_jumps=True).")
        )


def _supply_rows(night: _Night) -> None:
    """A stock of the first release gets its rows from a whole history."""
    shard, layout, sources = night.shard, night.rows.layout, night.seam.bars.sources
    for at in [at for at, stock in enumerate(night.stocks) if not shard.stocks[stock].described]:
        one_stock = night.stocks[at : at + 1]
        stock = shard.stocks[night.stocks[at]]
        old = shard.rows.read(one_stock)
        new = night.rows.take([at]).on_host()
        if not layout.has_rows[at]:
            sources[at].fail(
                "An earlier release stored this stock without its last price. Give its whole history once."
            )
        elif 2 * new.layout.n_rows < old.layout.n_rows or new.ticks[0] > old.ticks[0]:
            sources[at].warnings.append(_NO_ROWS_KEPT)
        else:
            try:
                whole = with_rows_supplied(
                    old,
                    new,
                    decoder_input(new, shard.models.recipes(one_stock)),
                    stock,
                    shard.rows.n_fitted[one_stock[0]],
                )
            except RevisedError as error:
                sources[at].fail(error)
                continue
            described = [name for name in ("return", "range", "volume", "trades", *stock.decoded) if name in new]
            stocks = list(shard.stocks)
            stocks[one_stock[0]] = replace(
                stock,
                described=list(dict.fromkeys(described)),
                has_prices="close" in night.seam.bars.panel,
                spreads=None,
                rescaled_in=stock.n_nights + 1,
            )
            night.shard = shard = replace(
                shard,
                stocks=stocks,
                rows=shard.rows.rewritten(one_stock, whole),
                standing=rewound(shard, one_stock, np.zeros(1, np.int64)),
            )
            night.notes[at] = []


def _reconcile(night: _Night) -> None:
    shard, rows, sources = night.shard, night.rows, night.seam.bars.sources
    first_ticks = rows.layout.firsts(rows.ticks)
    if not len(overlapping := np.flatnonzero(rows.layout.has_rows & (first_ticks <= night.last_ticks))):
        return
    stocks, counts = night.stocks[overlapping], night.n_kept[overlapping]
    past = shard.rows.read_back(
        stocks, counts, _SPREAD_ROWS, lambda old: old.layout.firsts(old.ticks) < first_ticks[overlapping]
    )
    given = rows.take(overlapping).on_host()
    bar_ticks = bar_ticks_of(shard.models.recipes(stocks))
    later = []
    for place, (at, stock) in enumerate(zip(overlapping.tolist(), stocks.tolist(), strict=True)):
        old = past.take([place])
        new = given.take([place])
        n_online = counts[place] - shard.rows.n_fitted[stock]
        scale = 1.0 if shard.series else night.seam.scale[at]
        try:
            overlap = reconciled(old, new, shard.stocks[stock], n_online, scale, bar_ticks[place], shard.is_intraday)
        except RevisedError as error:
            sources[at].error = error  # which says more than a jump does
            later.append(new)
            continue
        night.n_kept[at] -= overlap.n_dropped
        night.notes |= {at: overlap.notes} if overlap.notes else {}
        sources[at].warnings += overlap.warnings
        later.append(overlap.rows)
    night.rows = rows.replacing(overlapping, side_by_side(later))


def _check_times(night: _Night, rules: Rules) -> None:
    shard = night.shard
    bars = night.seam.bars
    rows = night.rows.only(())
    new = rows.select(rows.ticks > rows.layout.spread(night.last_ticks))
    for at, jumps in leaps(shard, night.stocks, new, night.last_ticks).items():
        _refuse_jumps(bars, at, jumps, rules)
    for at, warning in gap_warnings(shard, night.stocks, new, night.last_ticks).items():
        bars.sources[at].warnings.append(warning)
    for at in np.flatnonzero(night.seam.is_ambiguous).tolist():
        when = moment(night.last_ticks[0 if shard.series else at], shard.zone, shard.is_intraday)
        bars.source_of(at).warnings.append(
            f"The close of {when} came again with another value, and was taken to have been unfinished. If the prices "
            "were adjusted for a dividend since, give them again from an earlier day, which mends this."
        )


def changes_among(rows: Panel, present: np.ndarray, since: np.ndarray) -> list[list[Change]]:
    """Each stock's changes from its ``present`` phase, among its rows from the tick ``since`` on."""
    rows = rows.select(rows.ticks >= rows.layout.spread(since))
    runs, of_stocks = runs_of(rows.layout, rows[PHASE])
    before = of_stocks.previous(runs.phase, present)
    by_stock = [list[Change]() for _ in present]
    for phase in np.unique(runs.phase[runs.phase != before]).tolist():
        turns = np.flatnonzero((runs.phase != before) & (runs.phase == phase))
        chances = values_at(rows[chance_name(phase)], runs.start[turns]).round(4).tolist()
        for turn, stock, chance in zip(turns, of_stocks.owners(turns), chances, strict=True):
            tick = int(rows.ticks[runs.start[turn]])
            by_stock[stock].append(
                {"tick": tick, "from_phase": int(before[turn]), "to_phase": phase, "probability": chance}
            )
    return [sorted(changes, key=lambda change: change["tick"]) for changes in by_stock]


def _has_other_tail(night: _Night) -> np.ndarray:
    """(stocks,). Bars outside the hours add no row, but the next return may start from them."""
    now = night.tail.bars
    old = night.shard.tail.bars if night.shard.series else night.shard.tail.bars.take(night.stocks)
    differs = (now.layout.lasts(now.ticks) != old.layout.lasts(old.ticks)) | (night.seam.scale != 1)
    for name in now.columns.keys() & old.columns.keys() if not (differs | night.rows.layout.has_rows).all() else ():
        values = now.layout.lasts(now[name], np.nan)
        differs |= ~np.isclose(values, old.layout.lasts(old[name], np.nan), rtol=1e-9, equal_nan=True) & ~np.isnan(
            values
        )
    return differs.any(keepdims=True) if night.shard.series else differs


def _appended(night: _Night, rules: Rules) -> tuple[Shard, dict[int, Update]]:
    shard = with_phases(night.shard)
    sources = night.seam.bars.sources
    layout = night.rows.layout
    is_changed = layout.has_rows | _has_other_tail(night) | np.isin(np.arange(len(sources)), list(night.notes))
    if not len(changed := np.flatnonzero(is_changed & [not source.error for source in sources])):
        return night.shard, {}
    stocks = night.stocks[changed]
    n_kept = night.n_kept[changed]
    rows = night.rows.take(changed)
    counts = shard.rows.counts
    scales = np.ones(len(stocks)) if shard.series else night.seam.scale[changed]
    price_scales = scales * [shard.stocks[stock].price_scale for stock in stocks]
    if PRICE in rows and (price_scales != 1).any():
        rows = rows.with_columns(
            rows.columns | {PRICE: rows[PRICE] / beside(rows.like, rows.layout.spread(price_scales))}
        )
    rows = labelled_online(shard, stocks, n_kept, rows, rules.settings, rules.backend)
    changes = changes_among(rows, shard.standing.phase[stocks], night.last_ticks[changed] + (n_kept == counts[stocks]))

    all_stocks = list(shard.stocks)
    updates = {}
    n_new = (n_kept + rows.layout.lengths - counts[stocks]).tolist()
    is_doubted = np.array([night.seam.is_ambiguous.any()]) if shard.series else night.seam.is_ambiguous
    for place, (at, stock) in enumerate(zip(changed.tolist(), stocks.tolist(), strict=True)):
        old, source = all_stocks[stock], sources[at]
        updates[stock] = Update(
            source.input, False, n_new[place], changes[place], night.notes.get(at, []), source.warnings
        )
        all_stocks[stock] = altered(
            old,
            n_phases=2 if old.n_phases == 1 and any(change["to_phase"] for change in changes[place]) else old.n_phases,
            n_nights=old.n_nights + 1,
            n_kept=int(n_kept[place]),
            price_scale=float(price_scales[place]),
            rescaled_in=old.rescaled_in if scales[place] == 1 else old.n_nights + 1,
            last_trade=max(source.traded[1], old.last_trade or 0) if source.traded else old.last_trade,
            doubted=int(night.last_ticks[at]) if is_doubted[at] else old.doubted,
            update=updates[stock],
        )
    tail = night.tail
    if not shard.series:
        tail = Tail(*(old.replacing(stocks, new.take(changed)) for old, new in zip(shard.tail, tail, strict=True)))
    later_rows = shard.rows.followed_by(stocks, n_kept, rows) if rows.layout.n_rows else shard.rows
    return replace(
        shard, stocks=all_stocks, rows=later_rows, tail=tail, standing=rewound(shard, stocks, n_kept)
    ), updates


def sound_ones(stocks: np.ndarray, bars: Bars) -> tuple[np.ndarray, Bars]:
    return stocks[[not source.error for source in bars.sources]], bars.sound()


def advance(shard: Shard, stocks: np.ndarray, bars: Bars, rules: Rules) -> tuple[Shard, dict[int, Update]]:
    """``bars`` are of the rising ``stocks``. Also gives what was added to each stock that has changed."""
    stocks, bars = sound_ones(stocks, conformed(shard, stocks, bars))
    if not len(stocks):
        return shard, {}
    night = _prepared(with_phases(shard), stocks, bars, rules)
    _supply_rows(night)
    _reconcile(night)
    _check_times(night, rules)
    later, updates = _appended(night, rules)
    return later if updates else shard, updates
