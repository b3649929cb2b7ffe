"""Checks of tonight's bars against a shard: their clock, their columns, and rows that are missing before them."""

from __future__ import annotations

import numpy as np

from ..market.bars import Bars
from ..market.checks import on_fitted_clock
from ..market.closures import first_gap
from ..market.joint import as_fitted
from ..market.preparation import bar_ticks_of, check_columns
from ..panel.clock import NUMBERED, TICKS_A_DAY, Clock, has_zone, kind_of_times, moment
from ..panel.panel import Panel
from .shard import Shard

_LEAP = 300 * TICKS_A_DAY
_ROWS_FOR_THE_CALENDAR = 500, 20_000  # of daily and of intraday bars, which show on which days a stock trades


def _dates(given: Panel, zone: str) -> np.ndarray:
    """(N,): the day that each bar is of. It is that of its own clock, unless it is a midnight of the stored one."""
    clock = given.clock
    if not (has_zone(zone) and has_zone(clock.zone)):
        return clock.days[given.places]
    stored = Clock(clock.ticks, zone)
    return np.where(stored.minutes == 0, stored.days, clock.days)[given.places]


def _on_stored_days(shard: Shard, stocks: np.ndarray, bars: Bars) -> Bars:
    """A daily bar is a date. With another time of day or zone, it takes on those of the stored ones."""
    given, zone, counts = bars.panel, shard.zone, shard.rows.counts[stocks]
    last = shard.rows.read(stocks, counts - 1, names=())
    usual = given.layout.spread(bars.for_series(last.clock.wall[last.places] % TICKS_A_DAY))
    is_as_usual = given.clock.wall[given.places] % TICKS_A_DAY == usual
    if given.clock.zone == zone and is_as_usual.all():
        return bars
    dates = _dates(given, zone)
    ticks = Clock.of_wall(dates * TICKS_A_DAY + usual, zone).ticks
    if given.clock.zone == zone:  # a stamp such as the opening in UTC moves with the seasons
        ticks = np.where(usual > 0, given.ticks, ticks)
    stored = shard.rows.read(stocks, names=())
    for at in range(len(given)):
        rows = given.layout.rows(at)
        old = stored.layout.rows(0 if bars.series else at)
        days = stored.clock.days[stored.places[old]]
        places = np.minimum(np.searchsorted(days, dates[rows]), len(days) - 1)
        ticks[rows] = np.where(days[places] == dates[rows], stored.ticks[old][places], ticks[rows])
    panel = Panel(given.layout, Clock(ticks, zone), np.arange(len(ticks)), given.columns)
    is_repeated = panel.layout.previous(dates, -(2**40)) == dates
    return bars.with_panel(panel.select(~np.roll(is_repeated, -1)))


def conformed(shard: Shard, stocks: np.ndarray, bars: Bars) -> Bars:
    """The bars on the shard's clock and device. A stock whose bars cannot follow its stored ones has failed."""
    recipes = shard.models.recipes(stocks)
    given = bars.panel
    try:
        bars = as_fitted(bars, shard.series) if shard.series else bars
        are_days = not (shard.is_intraday or recipes[0].resample or NUMBERED in (shard.zone, given.clock.zone))
        if are_days and not (given.is_intraday & (given.layout.lengths > 3)).any():
            bars = _on_stored_days(shard, stocks, bars)
        bars = on_fitted_clock(bars, recipes[0].zone, shard.stocks[stocks[0]].learned)
        if bars.panel.clock.zone != shard.zone:
            kinds = kind_of_times(bars.panel.clock.zone), kind_of_times(shard.zone)
            raise ValueError(f"The new rows have {kinds[0]}, and the stored ones {kinds[1]}.")
    except ValueError as error:
        for source in bars.sources:
            source.fail(error)
        return bars
    check_columns(bars, [recipe.features or () for recipe in recipes])
    for source, stock, n_given, n_stored in zip(
        bars.sources, stocks, given.layout.lengths, shard.rows.counts[stocks], strict=False
    ):
        if bars.is_table and (absent := [name for name in shard.stocks[stock].decoded if name not in given]):
            source.fail(f"The new rows have no {absent[0]!r}.")
        if shard.zone == NUMBERED and n_given < n_stored:
            source.fail(
                f"The table has no times, so its {n_given:,} rows cannot be placed after the {n_stored:,} stored "
                "ones. Give the whole history."
            )
    return bars.with_panel(bars.panel.beside(shard.rows.fitted.like))


def leaps(shard: Shard, stocks: np.ndarray, new: Panel, last_ticks: np.ndarray) -> dict[int, list[str]]:
    """Sentences on times that jump as a mistyped year does, by place among ``stocks``."""
    before = new.layout.previous(new.ticks, last_ticks)
    sentences = dict[int, list[str]]()
    longest = np.maximum(_LEAP, 5 * bar_ticks_of(shard.models.recipes(stocks)))
    for row in np.flatnonzero(new.ticks - before > new.layout.spread(longest)):
        span = " to ".join(moment(tick, shard.zone, shard.is_intraday) for tick in (before[row], new.ticks[row]))
        sentences.setdefault(int(new.layout.owners(np.asarray(row))), []).append(
            f"The time jumps from {span}, which looks like a mistyped year."
        )
    return sentences


def gap_warnings(shard: Shard, stocks: np.ndarray, new: Panel, last_ticks: np.ndarray) -> dict[int, str]:
    """A sentence on each gap between the stored rows and the ``new`` ones, by place among ``stocks``."""
    if shard.zone == NUMBERED:
        return {}
    days = new.clock.days[new.places]
    tail = shard.tail.bars.take(stocks)
    before = new.layout.previous(days, Clock(last_ticks, shard.zone).days)
    skips = np.flatnonzero(days - before > 1)
    skips_weekday = np.busday_count(*(each.astype("datetime64[D]") for each in (before[skips] + 1, days[skips]))) > 0
    # A few hours of bars cannot show that a stock rests at the weekend, unless it rests at night too.
    tail_days, tail_minutes = tail.clock.days[tail.places], tail.clock.minutes[tail.places]
    is_restless = tail.layout.sums(((tail_days + 3) % 7 > 4) | (shard.is_intraday & (tail_minutes >= 22 * 60))) > 0
    flagged = np.unique(new.layout.owners(skips[skips_weekday | is_restless[new.layout.owners(skips)]]))
    if not len(flagged):
        return {}
    reach, sentences = _ROWS_FOR_THE_CALENDAR[shard.is_intraday], {}
    stored = shard.rows.read(stocks[flagged], np.maximum(shard.rows.counts[stocks[flagged]] - reach, 0), names=())
    stored_days = stored.clock.days[stored.places]
    lengths = bar_ticks_of(shard.models.recipes(stocks)) / TICKS_A_DAY
    for at, stock in enumerate(flagged.tolist()):
        rows = new.layout.rows(stock)
        if (row := first_gap(stored_days[stored.layout.rows(at)], days[rows], lengths[stock])) is not None:
            ends = np.append(last_ticks[stock], new.ticks[rows])[row : row + 2]
            span = " and ".join(moment(tick, shard.zone, shard.is_intraday) for tick in ends)
            sentences[stock] = (
                f"There are no rows between {span}. If some were missed, give their file, or the whole history."
            )
    return sentences
