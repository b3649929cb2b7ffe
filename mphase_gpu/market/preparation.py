"""From bars to the rows that are decoded, for all stocks at once.

    bars → longer bars → returns and ranges → hours → spans → the choice of columns → the daily shape

A first preparation learns each stock's recipe. Later bars go through the same stages with that recipe.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..estimator.frames import namespace
from ..panel.clock import NEVER, NUMBERED, TICKS_A_DAY, has_zone
from ..panel.layout import beside, by_runs, true_rows
from ..panel.panel import Panel
from ..panel.resampling import bar_starts, resampled
from ..panel.times import NEARLY_A_DAY, PAPER_HOURS
from .bars import ACTIVITY, PRICE, Bars, Provenance
from .daily_shape import Profile, daily_profile, have_daily_shape, without_daily_shape
from .drift import default_columns
from .hours import NOT_INTRADAY, choose_hours, in_hours, without_early_closes
from .joint import joint_returns, lost_in_joining
from .moves import RANGE, SPAN, log_ranges, log_returns, spans
from .ranges import are_thin, every_range
from .recipe import Recipe

TABLE_RETURN = "(return)"  # of a table's close, for the forecast of risk
_KEPT_ROWS = 40  # on which the next row's return, range and span depend
_MOST_BLANK_ACTIVITY = 0.2
_WHY_UNASKED = ", or the phases would follow the clock; --no-deseasonalize keeps the daily shape"


class Tail(NamedTuple):
    """What later bars go on from."""

    bars: Panel  # from the last few decoded rows on, with the bars of other hours, from which a return may start
    parts: Panel  # the rows of the last longer bar, to which later ones may add; none without resampling

    def take(self, stocks: np.ndarray) -> Tail:
        return Tail(self.bars.take(stocks), self.parts.take(stocks))


@dataclass(frozen=True)
class Prepared:
    """``rows`` has the columns with their daily shape; and PRICE, RANGE and SPAN where there are prices."""

    rows: Panel
    recipes: list[Recipe]
    sources: list[Provenance]
    described: list[list[str]]  # each stock's decoded columns, and its volume and trades in any case
    tail: Tail

    def __len__(self) -> int:
        return len(self.sources)

    def take(self, stocks: np.ndarray) -> Prepared:
        return Prepared(
            rows=self.rows.take(stocks),
            recipes=[self.recipes[at] for at in stocks],
            sources=[self.sources[at] for at in stocks],
            described=[self.described[at] for at in stocks],
            tail=self.tail if self.recipes[0].joint else self.tail.take(stocks),
        )


def bar_ticks_of(recipes: Sequence[Recipe]) -> np.ndarray:
    return np.array([recipe.bar_ticks for recipe in recipes], np.int64)


def no_rows(like: Panel) -> Panel:
    return like.cut(np.arange(len(like)), 0, np.zeros(len(like), np.int64))


def longer_bars(bars: Bars, recipes: Sequence[Recipe]) -> tuple[Bars, Panel]:
    """The bars of the recipes' length, and the rows of each stock's last one."""
    rows, recipe = bars.panel, recipes[0]
    if not recipe.resample:
        return bars, no_rows(rows)
    starts = bar_starts(rows, recipe.resample)
    parts = rows.select(starts == rows.layout.spread(rows.layout.lasts(starts)))
    if recipe.makes_daily_bars:  # a day's bar takes in the whole day, unless the user named hours
        rows = rows.select(in_hours(rows, [recipe.hours] * len(rows)))
    for source in bars.sources:
        source.notes.append(f"Rows were combined into bars of {recipe.resample}.")
    averaged = tuple(name for name in rows.columns if name != PRICE) if bars.is_table else ()
    return bars.with_panel(resampled(rows, recipe.resample, averaged)), parts


def _moves(bars: Bars, recipes: Sequence[Recipe]) -> tuple[Panel, np.ndarray]:
    """A row for each bar, and (N,) whether it has all that it needs."""
    panel = bars.panel
    bar_ticks = bar_ticks_of(recipes)
    xp = namespace(bars.panel.like)
    if bars.series:
        rows = joint_returns(bars, int(bar_ticks[0]))
        return rows, by_runs(~xp.isnan(sum(rows[name] for name in bars.series)))
    if bars.is_table:
        prices = panel.with_columns({"close": panel[PRICE]}) if PRICE in panel else None
        returns = {} if prices is None else {TABLE_RETURN: log_returns(prices, bar_ticks)}
        return panel.with_columns(panel.columns | returns), np.ones(panel.layout.n_rows, bool)
    other_columns = panel.only([*ACTIVITY, *(recipes[0].columns or ())]).columns
    columns = other_columns | {"return": log_returns(panel, bar_ticks), PRICE: panel["close"]}
    if (ranges := log_ranges(panel)) is not None:
        columns[RANGE] = ranges
    return panel.with_columns(columns), by_runs(~xp.isnan(columns["return"]))


def plain_returns(rows: Panel) -> Array | None:
    """The returns of the close, where there is one."""
    return rows.columns.get(TABLE_RETURN, rows.columns.get("return")) if PRICE in rows else None


def rows_in_hours(bars: Bars, recipes: Sequence[Recipe]) -> Panel:
    """The returns and the other columns of the bars within each stock's hours."""
    rows, is_whole = _moves(bars, recipes)
    hours = ["all"] * len(recipes) if recipes[0].makes_daily_bars else [recipe.hours for recipe in recipes]
    is_us = np.array(hours) == "us"
    bar_ticks = bar_ticks_of(recipes)
    for stock in np.flatnonzero(is_us):
        bars.sources[stock].notes.append(
            f"These look like US stock bars, so {PAPER_HOURS} was kept; --hours all keeps every row."
        )
    rows = without_early_closes(rows.select(is_whole & in_hours(rows, hours)), is_us, bar_ticks, bars.sources)
    if (returns := plain_returns(rows)) is not None:
        return rows.with_columns(rows.columns | {SPAN: spans(rows, returns, bar_ticks)})
    return rows.only(bars.series) if bars.series else rows


def with_ranges(rows: Panel, recipes: Sequence[Recipe], sources: list[Provenance]) -> Panel:
    """The rows with the column ``range``, where it is decoded."""
    if RANGE not in rows or "range" not in (recipes[0].features or ()):
        return rows
    is_thin = rows.layout.spread(np.array([bool(recipe.thin) for recipe in recipes]))
    return rows.with_columns(rows.columns | {"range": every_range(rows, is_thin, sources)})


def check_columns(bars: Bars, wanted: Sequence[Sequence[str]]) -> None:
    """Fails each stock whose bars lack a column that is wanted of it."""
    if bars.is_table or bars.series:
        return
    has_range = "high" in bars.panel and "low" in bars.panel
    offered = ["return", *(["range"] if has_range else []), *(name for name in ACTIVITY if name in bars.panel)]
    for source, names in zip(bars.sources, wanted, strict=True):
        if absent := [name for name in names if name not in offered and name not in bars.panel]:
            source.fail(f"The bars have no {absent[0]!r}; they give {', '.join(offered)}.")


def _says_something(bars: Panel, name: str) -> np.ndarray:
    """(S,): whether a column varies, and has few blanks."""
    layout, values = bars.layout, bars[name]
    n_blank = layout.sums(is_blank := namespace(values).isnan(values))
    if n_blank.any():
        bars = bars.only([name]).select(~is_blank)
    varies = bars.layout.have_step(bars[name][1:] != bars[name][:-1])
    return varies & (n_blank < _MOST_BLANK_ACTIVITY * layout.lengths)


def described_columns(bars: Bars, wanted: Sequence[str]) -> list[list[str]]:
    """Each stock's columns: the return, all that is ``wanted``, and whichever of volume and trades say something."""
    if bars.is_table or bars.series:
        return [list(bars.series or wanted)] * len(bars)
    is_useful = {name: _says_something(bars.panel, name) for name in ACTIVITY if name in bars.panel}
    first = ["return", *(["range"] if "range" in wanted else [])]
    last = [name for name in wanted if name not in (*first, *ACTIVITY)]
    described = []
    for stock, source in enumerate(bars.sources):
        activity = [name for name in is_useful if name in wanted or is_useful[name][stock]]
        described.append([*first, *activity, *last])
        for name in is_useful.keys() - activity if not wanted else ():
            source.notes.append(f"The {name} column is constant or has too many blanks, so it was left out.")
    return described


def profile_of(rows: Panel, stock: int, names: list[str], recipe: Recipe, source: Provenance) -> Profile | None:
    """None, and the stock fails, if it has too few rows for one."""
    places = rows.places[rows.layout.rows(stock)]
    if recipe.bar_ticks < NEARLY_A_DAY.value and len(places) and np.ptp(rows.clock.days[places[[0, -1]]]):
        return daily_profile(rows, stock, names, recipe.bar_ticks)
    source.fail("Taking out the time of day needs at least two days of intraday rows.")
    return None


def with_choices(
    rows: Panel, recipes: list[Recipe], described: list[list[str]], sources: list[Provenance], is_table: bool
) -> tuple[Panel, list[Recipe]]:
    """Learns from these rows which columns are decoded, whether the ranges are thin, and the daily shape."""
    asked = recipes[0]
    is_intraday = bar_ticks_of(recipes) < NEARLY_A_DAY.value
    if asked.joint or asked.columns:
        decoded = [asked.columns or names for names in described]
    else:
        decoded = default_columns(rows, described, is_intraday, sources)
    thin = are_thin(rows).tolist() if RANGE in rows and "range" in decoded[0] else [None] * len(rows)
    recipes = [
        replace(each, features=names, thin=thin_columns)
        for each, names, thin_columns in zip(recipes, decoded, thin, strict=True)
    ]
    rows = with_ranges(rows, recipes, sources)

    has_shape = np.full(len(rows), bool(asked.deseasonalize))
    if asked.deseasonalize is None and not is_table:
        has_shape = have_daily_shape(rows, [names if is_intraday[at] else [] for at, names in enumerate(decoded)])
    reason = "" if asked.deseasonalize else _WHY_UNASKED
    for stock, (recipe, source) in enumerate(zip(recipes, sources, strict=True)):
        profile = profile_of(rows, stock, described[stock], recipe, source) if has_shape[stock] else None
        if profile:
            source.notes.append(f"Each column was divided by its typical size at that time of day{reason}.")
        recipes[stock] = replace(recipe, deseasonalize=profile is not None, profile=profile)
    return rows, recipes


def tail_of(bars: Bars, parts: Panel, rows: Panel) -> Tail:
    """A stock with no row keeps all of its bars."""
    panel = bars.panel
    stocks = np.arange(len(rows))
    last_rows = rows.cut(stocks, rows.layout.lengths - _KEPT_ROWS, rows.layout.lengths)
    since = bars.for_series(last_rows.layout.firsts(last_rows.ticks, NEVER))
    first_bars = [
        np.searchsorted(panel.ticks[panel.layout.rows(at)], tick) - 1 for at, tick in enumerate(since.tolist())
    ]
    return Tail(panel.cut(np.arange(len(panel)), np.array(first_bars), panel.layout.lengths), parts)


def with_hours_and_length(bars: Bars, recipe: Recipe) -> tuple[Bars, Panel, list[Recipe]]:
    """Learns each stock's hours and bar length. Also gives the longer bars, and the parts of the last."""
    panel, zone = bars.panel, bars.panel.clock.zone
    hours = choose_hours(bars, "all" if recipe.makes_daily_bars and recipe.hours in ("auto", "us") else recipe.hours)
    for stock, source in enumerate(bars.sources):
        is_shorter = (
            recipe.resample and panel.layout.lengths[stock] > 1 and recipe.resample_ticks < panel.bar_ticks[stock]
        )
        if recipe.resample and (zone == NUMBERED or is_shorter):
            source.fail(f"--resample {recipe.resample} needs rows with times that are at most that far apart.")
        if hours[stock] != "all" and not panel.is_intraday[stock]:
            source.fail(NOT_INTRADAY)
    recipe = replace(recipe, resample=None) if zone == NUMBERED else recipe
    bars, parts = longer_bars(bars, [replace(recipe, hours=hours[0])])
    has_length = (bars.panel.layout.lengths > 1) & (zone != NUMBERED)
    recipes = [
        replace(
            recipe,
            hours=hours[stock],
            bar_seconds=float(bars.panel.bar_ticks[stock] / 1e9) if has_length[stock] else None,
            zone=zone if has_zone(zone) else None,
            learned=recipe.learned or source.learned,
            uses_spans=not (bars.is_table or bars.series),
        )
        for stock, source in enumerate(bars.sources)
    ]
    return bars, parts, recipes


def check_rows_are_left(rows: Panel, recipes: list[Recipe], sources: list[Provenance]) -> None:
    for stock in np.flatnonzero(~rows.layout.has_rows):
        recipe = recipes[stock]
        if recipe.hours != "all":
            sources[stock].fail(
                f"No row lies within the hours {recipe.hours} ({recipe.zone or 'as the file gives them'})."
            )
        elif recipe.joint:
            sources[stock].fail("The stocks have no times in common. Check their dates and time zones.")


def prepare(bars: Bars, recipe: Recipe) -> Prepared | None:
    """The first preparation. A stock that fails has its error in its source, and is left out. None if all fail."""
    check_columns(bars, [recipe.columns or ()] * len(bars))
    if not len(bars := bars.sound()):
        return None
    bars, parts, recipes = with_hours_and_length(bars, recipe)
    if bars.series:
        bars.sources[0].notes.append(
            f"Returns of {len(bars.series)} stocks were taken at the times that all of them share."
        )
        bars.sources[0].warnings += lost_in_joining(bars)
    rows = rows_in_hours(bars, recipes)
    described = described_columns(bars, recipe.columns or ())
    check_rows_are_left(rows, recipes, bars.sources)
    rows, recipes = with_choices(rows, recipes, described, bars.sources, bars.is_table)
    prepared = Prepared(rows, recipes, bars.sources, described, tail_of(bars, parts, rows))
    sound = np.flatnonzero([not source.error for source in bars.sources])
    return prepared.take(sound) if len(sound) else None


def check_bar_length(bars: Bars, recipes: Sequence[Recipe]) -> None:
    """Fails each stock whose bars are not of the fitted length. A quiet night's are far apart too, but not evenly."""
    panel = bars.panel
    fitted = bars.for_series(bar_ticks_of(recipes))
    is_off = (panel.layout.lengths > 1) & ((panel.bar_ticks < fitted * 2 / 3) | (panel.bar_ticks > fitted * 3 / 2))
    for stock in np.flatnonzero(is_off) if panel.clock.zone != NUMBERED else ():
        rows = panel.layout.rows(stock)
        ticks = panel.bar_ticks[stock]
        steps = np.diff(panel.ticks[rows])
        is_even = len(steps) > 4 and np.mean(np.abs(steps - ticks) < ticks / 5) > 0.6
        are_dates = fitted[stock] < TICKS_A_DAY / 4 and not panel.clock.minutes[panel.places[rows]].any()
        if ticks < fitted[stock] or is_even or are_dates:
            apart = pd.Timedelta(ticks), pd.Timedelta(fitted[stock])
            bars.source_of(stock).fail(
                f"These bars are {apart[0]} apart, but the model was fitted on bars {apart[1]} apart."
            )


def prepared_as_before(bars: Bars, recipes: list[Recipe]) -> tuple[Panel, Tail]:
    """The rows of bars that follow no others, by recipes that are settled. The bars are on the fitted clock."""
    bars, parts = longer_bars(bars, recipes)
    check_bar_length(bars, recipes)
    rows = with_ranges(rows_in_hours(bars, recipes), recipes, bars.sources)
    return rows, tail_of(bars, parts, rows)


def is_evidence(rows: Panel, recipes: Sequence[Recipe]) -> np.ndarray:
    """(N,): false for a price that did not trade. The decoder never sees such a row."""
    is_live = np.ones(rows.layout.n_rows, bool)
    if SPAN in rows and len(stale := true_rows(rows[SPAN] == 0)):
        is_live[stale] = ~np.array([recipe.uses_spans for recipe in recipes])[rows.layout.owners(stale)]
    return is_live


def decoder_input(rows: Panel, recipes: Sequence[Recipe]) -> Array:
    """(N, columns) of stocks that decode the same columns, from rows that are all evidence."""
    xp = namespace(rows.like)
    names = recipes[0].features or []
    columns = without_daily_shape(rows, [recipe.profile for recipe in recipes], names)
    matrix = xp.stack([columns[name] for name in names], axis=1)
    if SPAN in rows and "return" in names and len(long := true_rows(rows[SPAN] > 1)):
        long = long[np.array([recipe.uses_spans for recipe in recipes])[rows.layout.owners(long)]]
        at = beside(matrix, long)
        matrix[at, names.index("return")] /= xp.sqrt(rows[SPAN][at].astype(np.float64))
    return matrix
