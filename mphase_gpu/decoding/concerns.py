"""Where the phases of freshly fitted stocks are likely to mislead. A check gives sentences for each stock."""

from __future__ import annotations

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace
from ..estimator.mistakes import eras_at
from ..estimator.results import Segments
from ..market.moves import SPAN
from ..market.preparation import Prepared
from ..panel.clock import NUMBERED
from ..panel.layout import Layout, beside, values_at
from ..panel.panel import HALF_HOURS, Panel

_CLOCK_SHARE = 0.12  # of the labels' variance, explained by the half hour of the day
_LEVEL_CORRELATION = 0.98
Sentences = list[list[str]]


def runs_of(layout: Layout, phases: Array) -> tuple[Segments, Layout]:
    """The runs of one phase in the flat rows, on the host; and the runs of each stock. Blank rows are in none."""
    starts = layout.changes(phases)
    run_phases = values_at(phases, starts).astype(np.int64)
    stops = layout.runs(starts).stops
    return Segments(starts[run_phases >= 0], stops[run_phases >= 0], run_phases[run_phases >= 0]), layout.of_rows(
        starts[run_phases >= 0]
    )


def _variances(values: Array, layout: Layout) -> np.ndarray:
    counts = np.maximum(layout.lengths, 1)
    return layout.sums((values - beside(values, layout.spread(layout.sums(values) / counts))) ** 2) / counts


def _levels(rows: Panel, names: list[str]) -> Sentences:
    rows = rows.only(names)
    rows = rows.select(~namespace(rows.like).isnan(sum(rows.columns.values())))
    layout = rows.layout
    # A random walk's steps are small against its range, and the more so the longer it is.
    allowed = 2 * np.clip(10 / np.maximum(layout.lengths, 1), 1 - _LEVEL_CORRELATION, 0.1)
    wanders = {
        name: _variances(values - layout.previous(values, layout.firsts(values)), layout)
        < allowed * _variances(values, layout)
        for name, values in rows.columns.items()
    }
    sentences: Sentences = [[] for _ in range(len(rows))]
    for stock in np.flatnonzero(np.any(list(wanders.values()), axis=0)):
        wandering = [repr(name) for name in names if wanders[name][stock]]
        sentences[stock].append(
            f"{', '.join(wandering[:6])}: the values wander as price levels do, so the phases will mostly mark high "
            "and low stretches. If these are prices, decode their returns instead (leave out --columns)."
        )
    return sentences


def _cell_sums(cells: Layout, runs: Segments, by_run: np.ndarray) -> np.ndarray:
    """The sum in each cell of values that are even within a run, and 0 in none. Their running sum is linear there."""
    totals = np.cumsum(by_run * runs.rows)
    corners = np.ravel([runs.start, runs.stop], "F"), np.ravel([totals - by_run * runs.rows, totals], "F")
    return np.diff(np.interp(cells.stops, *corners), prepend=0)


def _shares_of_the_clock(rows: Panel, runs: Segments, of_stocks: Layout) -> tuple[np.ndarray, np.ndarray]:
    """(S,) each: the share of the labels' variance that the half hour of the day explains, and the days."""
    cells = rows.cells
    slots = cells.stocks.spread(HALF_HOURS * np.arange(len(rows))) + cells.half_hour
    counts, sums = (
        np.bincount(slots, _cell_sums(cells.rows, runs, each), HALF_HOURS * len(rows)).reshape(len(rows), -1)
        for each in (np.ones_like(runs.phase), runs.phase)
    )
    of_the_mean = sums.sum(axis=1) ** 2 / counts.sum(axis=1)
    explained = (sums**2 / np.maximum(counts, 1)).sum(axis=1) - of_the_mean
    variation = of_stocks.sums(runs.phase**2 * runs.rows) - of_the_mean
    return explained / np.maximum(variation, 1e-3), cells.stocks.of_rows(cells.stocks.changes(cells.day)).lengths


def concerns_about_phases(prepared: Prepared, phases: Array, is_intraday: bool) -> Sentences:
    rows, recipes = prepared.rows, prepared.recipes
    sentences = _levels(rows, recipes[0].columns) if recipes[0].columns else [[] for _ in recipes]
    runs, of_stocks = runs_of(rows.layout, phases)
    if is_intraday:
        explained, n_days = _shares_of_the_clock(rows, runs, of_stocks)
        # Chance alone explains 1 / days, and in a short series easily twice that.
        for stock in np.flatnonzero(explained >= _CLOCK_SHARE + 1.5 / n_days).tolist():
            advice = "" if recipes[stock].profile else " Add --deseasonalize to see what is unusual for the hour."
            sentences[stock].append(
                f"The phases largely follow the time of day, which explains {explained[stock]:.0%} of their "
                f"variation.{advice}"
            )
    for stock, recipe in enumerate(recipes):
        at = rows.layout.rows(stock)
        stock_runs = of_stocks.rows(stock)
        own_runs = Segments(runs.start[stock_runs] - at.start, runs.stop[stock_runs] - at.start, runs.phase[stock_runs])
        if rows.clock.zone != NUMBERED:
            sentences[stock] += eras_at(own_runs, rows.ticks[at].view("datetime64[ns]"), len(recipe.features or ()))
        # Over years, volume drifts so far that it can split the series into a before and an after.
        if (
            "volume" in (recipe.features or ())
            and not is_intraday
            and 1 < len(own_runs.phase) < 1 + (at.stop - at.start) / 250
        ):
            sentences[stock].append(
                "With so few switches, the phases may mark a slow drift in volume. For volatility alone, add "
                "--columns return."
            )
    return sentences


def notes_on_spans(prepared: Prepared) -> Sentences:
    rows = prepared.rows
    notes = [list[str]() for _ in prepared.recipes]
    if SPAN not in rows or not prepared.recipes[0].uses_spans:
        return notes
    n_stale = rows.layout.sums(rows[SPAN] == 0)
    n_long = rows.layout.sums(rows[SPAN] > 1)
    for stock in np.flatnonzero(n_stale):
        notes[stock].append(
            f"{n_stale[stock]:,} unchanged closes, in a halt or among many others, were taken as no evidence. Each "
            "has the phase of the row before."
        )
    for stock in np.flatnonzero(n_long):
        notes[stock].append(f"{n_long[stock]:,} returns are of several days, and were scaled to the size of one day's.")
    return notes
