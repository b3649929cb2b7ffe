"""Which hours of the day are kept, and the days on which the New York Stock Exchange closed early."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..panel.clock import NUMBERED, TICKS_A_MINUTE
from ..panel.layout import Layout, rows_of_spans
from ..panel.panel import Panel
from ..panel.sessions import follow_us_session, within_hours
from ..panel.times import NEW_YORK
from ..support.words import listed
from .bars import Bars, Provenance
from .calendars import early_closes

_AFTERNOON, _CLOSE = 840, 960  # minutes of the day: by which an early close has nearly always come, and the usual one
_EARLIEST_CLOSE = 660
_THIN = 0.35  # of the morning's volume in a bar
NOT_INTRADAY = "Hours can only be chosen from rows that have times of day. Leave the option out."


def choose_hours(bars: Bars, asked: str) -> list[str]:
    """The hours of each source, with ``"auto"`` as ``"us"`` or ``"all"``. A joint decode goes by its first series."""
    if asked != "auto" or bars.is_table:
        return ["all" if asked == "auto" else asked] * len(bars)
    return np.where(follow_us_session(bars.panel)[: len(bars)], "us", "all").tolist()


def in_hours(rows: Panel, hours: list[str]) -> np.ndarray:
    """(N,): whether each row lies within its stock's hours."""
    is_kept = np.ones(rows.layout.n_rows, bool)
    for span in set(hours) - {"all"} if rows.clock.zone != NUMBERED else ():
        is_inside = within_hours(rows.clock, span).take(rows.places)
        has_span = np.array(hours) == span
        is_kept &= is_inside if has_span.all() else is_inside | rows.layout.spread(~has_span)
    return is_kept


def _thin_afternoons(rows: Panel, bar_ticks: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The rows of each day of each stock; and whether its afternoon has few rows, or little volume."""
    cells = rows.cells
    days = cells.stocks.runs(firsts := cells.stocks.changes(cells.day))
    owners = cells.stocks.owners(firsts)
    is_afternoon = 30 * cells.half_hour >= _AFTERNOON
    late_rows, early_rows = (days.sums(cells.rows.lengths * part) for part in (is_afternoon, ~is_afternoon))
    is_thin = late_rows < 0.98 * (_CLOSE - _AFTERNOON) // (bar_ticks[owners] / TICKS_A_MINUTE)
    volume = cells.rows.known_sums(rows["volume"])[1] if "volume" in rows else np.zeros(len(cells.day))
    late_volume, early_volume = (days.sums(volume * part) for part in (is_afternoon, ~is_afternoon))
    is_thin |= late_volume * early_rows < _THIN * early_volume * late_rows
    return Layout(late_rows + early_rows), is_thin | (cells.stocks.sums(volume) == 0)[owners]


def without_early_closes(rows: Panel, is_us: np.ndarray, bar_ticks: np.ndarray, sources: list[Provenance]) -> Panel:
    """Drop what follows an early close from rows within the usual hours.

    A day that trades on as ever is left alone, whatever its date.
    """
    clock = rows.clock
    # Toronto has New York's hours, and holidays of its own.
    if not is_us.any() or not rows.layout.n_rows or ("/" in clock.zone and clock.zone not in (NEW_YORK, "US/Eastern")):
        return rows
    days, is_thin = _thin_afternoons(rows, bar_ticks)
    last_places = rows.places[days.stops - 1]
    is_thin &= is_us[rows.layout.owners(days.starts)] & (clock.whole_minutes[last_places] >= _EARLIEST_CLOSE)
    which, dates = pd.factorize(clock.days[last_places[is_thin]])
    years = 1970 + dates.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64)
    closes = [early_closes(year).get(day, 1440) for year, day in zip(years.tolist(), dates.tolist(), strict=True)]
    closes_of_days = np.array(closes, np.int64)[which]
    short = np.flatnonzero(is_thin)[closes_of_days < 1440]
    candidates = rows_of_spans(days.starts[short], days.stops[short])
    is_late = clock.whole_minutes[rows.places[candidates]] >= closes_of_days[closes_of_days < 1440].repeat(
        days.lengths[short]
    )
    if not len(late := candidates[is_late]):
        return rows
    owners = rows.layout.owners(late)
    for stock in np.unique(owners).tolist():
        late_days = clock.days[rows.places[late[owners == stock]]].astype("datetime64[D]")
        named = listed([str(day) for day in np.unique(late_days)], 3)
        sources[stock].notes.append(f"Dropped {len(late_days):,} rows after the exchange's early close on {named}.")
    is_kept = np.ones(rows.layout.n_rows, bool)
    is_kept[late] = False
    return rows.select(is_kept)
