"""Several stocks' returns as the columns of one series."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..estimator.mistakes import MOST_BLANK
from ..panel.clock import TICKS_A_DAY, Clock, has_zone
from ..panel.panel import Panel, side_by_side
from ..panel.sessions import in_zone
from .bars import Bars, Provenance
from .moves import log_returns


def on_dates(panel: Panel, zone: str) -> Panel:
    """Daily bars at the midnights of their own dates, in ``zone``."""
    return Panel(panel.layout, Clock.of_wall(panel.clock.days * TICKS_A_DAY, zone), panel.places, panel.columns)


def as_one(stocks: Mapping[str, Panel], source: Provenance) -> Bars:
    """Join the stocks into one series, on the first stock's clock. Daily bars of other zones keep their dates."""
    panels = list(stocks.values())
    zones = [panel.clock.zone for panel in stocks.values()]
    are_intraday = {bool(panel.is_intraday[0]) for panel in panels if panel.layout.n_rows > 1}
    if len(set(map(has_zone, zones))) > 1:
        raise ValueError(
            "Some of the files have a time zone and some do not. Give the zone with --timezone (timezone=)."
        )
    if len(are_intraday) > 1:
        raise ValueError("Some of the files are daily and some intraday. Use --resample 1D, or decode them apart.")
    if len(set(zones)) > 1:
        panels = [(on_dates if are_intraday == {False} else in_zone)(panel, zones[0]) for panel in panels]
    return Bars(side_by_side(panels), [source], series=list(stocks))


def lost_in_joining(bars: Bars) -> list[str]:
    """A warning where the times that all stocks share are far fewer than those that any of them has."""
    assert bars.series
    n_stocks_at = np.bincount(bars.panel.with_own_clock().places)
    if (lost := np.count_nonzero(n_stocks_at < len(bars.series))) <= MOST_BLANK * len(n_stocks_at):
        return []
    blank = len(n_stocks_at) - bars.panel.layout.lengths
    return [
        f"{lost:,} of {len(n_stocks_at):,} times were dropped, since not every stock has a price then: "
        f"{bars.series[blank.argmax()]!r} is blank in {blank.max():,}. Leave that stock out to keep them."
    ]


def joint_returns(bars: Bars, bar_ticks: int) -> Panel:
    """Prices are aligned before they are differenced, so that a row's returns all cover the same span.

    The first stock's volume comes along, to tell an early close by.
    """
    assert bars.series
    panel = bars.panel.with_own_clock()
    n_series = len(bars.series)
    shared = panel.select((np.bincount(panel.places) == n_series)[panel.places])
    returns = log_returns(shared, np.full(n_series, bar_ticks)).reshape(n_series, shared.layout.n_rows // n_series)
    first = shared.take([0])
    return first.with_columns(first.only(["volume"]).columns | dict(zip(bars.series, returns, strict=True)))


def as_fitted(bars: Bars, names: list[str]) -> Bars:
    """The bars with the series that a model was fitted on, in their order."""
    assert bars.series
    if absent := [name for name in names if name not in bars.series]:
        raise ValueError(f"The model was fitted on {', '.join(names)}; no file or symbol is named {absent[0]!r}.")
    return Bars(bars.panel.take([bars.series.index(name) for name in names]), bars.sources, series=names)
