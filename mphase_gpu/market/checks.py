"""What is settled or warned of in whole histories, before they are prepared."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..panel.clock import NAIVE, NUMBERED, Clock, has_zone
from ..panel.panel import Panel
from ..panel.sessions import belong_in_new_york, in_zone
from ..panel.times import NEW_YORK
from ..reading.cells.zones import localize
from ..reading.options import Learned
from ..reading.splits import price_warnings
from ..support.zones import zone_of
from .bars import Bars
from .recipe import Recipe


def in_exchange_time(bars: Bars, recipe: Recipe) -> list[Bars]:
    """Part the bars that stay on their clock from those that follow the US session once they are on New York's."""
    if bars.is_table or recipe.reading.timezone:
        return [bars]
    in_new_york = in_zone(bars.panel, NEW_YORK)
    moves, notes = belong_in_new_york(bars.panel, in_new_york)
    for source, is_moved, note in zip(bars.sources, moves, notes, strict=True):
        source.notes += [note] if note else []
        if is_moved and bars.panel.clock.zone == NAIVE:
            source.learned = replace(source.learned, naive_zone="UTC")
    moved = bars.with_panel(in_new_york).take(np.flatnonzero(moves))
    return list(filter(len, [bars.take(np.flatnonzero(~moves)), moved]))


def on_fitted_clock(bars: Bars, zone: str | None, learned: Learned | None) -> Bars:
    """A model's hours and daily shape are on its own clock, which a few new rows are too few to show."""
    panel = bars.panel
    if not zone or panel.clock.zone in (zone, NUMBERED):
        return bars
    if panel.clock.zone == NAIVE and learned and learned.naive_zone:
        panel = in_zone(panel, learned.naive_zone)
    for source in bars.sources if not has_zone(panel.clock.zone) else ():
        source.notes.append(f"The times have no zone, so they were taken to be in the model's, {zone}; see --timezone.")
    clock = Clock.of(localize(panel.clock.index, zone_of(zone)))
    return bars.with_panel(Panel(panel.layout, clock, panel.places, panel.columns))


def warn_of_prices(bars: Bars) -> None:
    if bars.is_table:
        return
    are_adjusted = [bars.source_of(stock).is_adjusted for stock in range(len(bars.panel))]
    for stock, sentences in enumerate(price_warnings(bars.panel, are_adjusted)):
        bars.source_of(stock).warnings += (
            [f"{bars.series[stock]}: {text}" for text in sentences] if bars.series else sentences
        )
