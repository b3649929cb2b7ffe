"""Columns that are numbers already, under the usual names, become bars with none of the guessing that text needs.

Whatever is not plain is handed back, to go through the reader of files, which has a rule or an error for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace
from ..panel.clock import NEVER, NUMBERED, TICKS_A_MINUTE, Clock
from ..panel.panel import Columns, Panel
from ..panel.times import NEARLY_A_DAY
from ..reading.adjusting import FACTOR
from ..reading.cells.zones import localize
from ..reading.meanings.names import DERIVED, FIELDS, PRICES, role_of, sounds_like_volume
from ..reading.splits import LEAST_SPLIT
from ..support.words import listed
from .bars import ACTIVITY, PRICE, Bars
from .recipe import Recipe

_MOST_UNSOUND = 0.1  # of the bars, whose close may lie outside their range


class Understood(NamedTuple):
    bars: Bars  # with adjusted prices they have the column FACTOR too, as the reader's untidied ones have
    doubted: Bars  # as they were given


def _roles(names: Sequence[str], user_columns: Sequence[str]) -> dict[str, str] | None:
    """The name of each role's column; None unless the names settle all that the values could."""
    others = [name for name in names if name not in user_columns]
    if len(others) == 1 and role_of(others[0]) is None and len(others[0]) == 1:
        return {"close": others[0]}  # the y of unique_id, ds and y
    roles = {role: name for name in others if (role := role_of(name)) in (*FIELDS, *PRICES) and len(name) > 2}
    unknown = [name for name in others if name not in roles.values()]
    if not roles.keys() & set(PRICES) or any(role_of(name) or sounds_like_volume(name) for name in unknown):
        return None
    return roles if not unknown or roles.keys() >= set(FIELDS[:5]) else None


def _doubts(given: Panel, roles: dict[str, str], bars: Panel, recipe: Recipe) -> np.ndarray:
    """(S,): the stocks with a value or a time that needs a rule of the reader's."""
    xp = namespace(given.like)
    layout = bars.layout
    close = bars["close"]
    is_doubted = ~layout.has_rows
    is_doubted |= layout.have_step(bars.ticks[1:] <= bars.ticks[:-1])
    is_doubted[layout.flagged(close <= 0)] = True
    if (is_daily := bars.bar_ticks >= NEARLY_A_DAY.value).any() and (
        np.diff(bars.clock.ticks) < NEARLY_A_DAY.value
    ).any():
        is_soon = bars.ticks < layout.previous(bars.ticks, NEVER) + NEARLY_A_DAY.value  # a day may come twice
        is_doubted[layout.flagged(is_soon & layout.spread(is_daily))] = True
    for name, values in bars.columns.items():
        is_doubted[layout.flagged(xp.isinf(values) | (values < 0) if name in ACTIVITY else xp.isinf(values))] = True
    if "high" in bars and "low" in bars:
        is_doubted |= layout.sums((close > bars["high"]) | (close < bars["low"])) > _MOST_UNSOUND * layout.lengths
    if FACTOR in bars:  # a split, through which the volume must be adjusted too
        steps = bars[FACTOR] / layout.previous(bars[FACTOR], np.nan)
        is_doubted[layout.flagged((steps > LEAST_SPLIT) | (steps < 1 / LEAST_SPLIT))] = True
    for name in given.columns.keys() - roles.values() - bars.columns.keys():  # it may be an adjusted close
        is_doubted |= given.layout.sums(given[name] > 0) > 0.9 * given.layout.lengths
    if "open" not in bars:  # they may be single trades
        is_doubted |= bool(recipe.learned and recipe.learned.are_trades)
        if (is_off_the_grid := bars.clock.ticks % TICKS_A_MINUTE != 0).any():
            is_doubted |= (layout.sums(is_off_the_grid[bars.places]) > 0) & (bars.bar_ticks < NEARLY_A_DAY.value)
    return is_doubted


def _prices(given: Panel, roles: dict[str, str]) -> Columns:
    best, *others = (given[roles[role]] for role in PRICES if role in roles)
    columns: dict[str, Array] = {
        role: best if role == "close" else given[roles[role]] for role in FIELDS if role in roles or role == "close"
    }
    if "adjusted" in roles:
        with np.errstate(all="ignore"):
            factor = best / (others[0] if others else best)
        columns |= {role: columns[role] * factor for role in ("open", "high", "low") if role in columns}
        columns[FACTOR] = factor
    return columns


def _as_table(given: Bars, names: list[str]) -> Understood:
    panel, layout = given.panel, given.panel.layout
    columns = {name: panel[name] for name in names}
    is_doubted = ~layout.has_rows
    is_doubted |= layout.have_step(panel.ticks[1:] < panel.ticks[:-1])
    for values in columns.values():
        is_doubted[layout.flagged(namespace(values).isinf(values))] = True
    closes = {role_of(name): values for name, values in panel.columns.items() if len(name) > 2}
    if (close := next((closes[role] for role in PRICES if role in closes), None)) is not None:
        columns[PRICE] = as_price(close)
    tables = Bars(panel.with_columns(columns), given.sources, is_table=True)
    return Understood(tables.take(np.flatnonzero(~is_doubted)), given.take(np.flatnonzero(is_doubted)))


def as_price(close: Array) -> Array:
    """A table's closes, with NaN where one is no price. A table's rows all stay."""
    return namespace(close).where((close > 0) & (close < np.inf), close, np.nan)


def _in_given_zone(bars: Bars, zone: str | None) -> Bars:
    """Raises if a time does not exist there."""
    panel = bars.panel
    if not zone or panel.clock.zone in (zone, NUMBERED):
        return bars
    return bars.with_panel(
        Panel(panel.layout, Clock.of(localize(panel.clock.index, zone)), panel.places, panel.columns)
    )


def without_factor(bars: Bars) -> Bars:
    return bars.with_panel(bars.panel.only(name for name in bars.panel.columns if name != FACTOR))


def understood(given: Bars, recipe: Recipe) -> Understood:
    """Find the fields from columns under the caller's own names."""
    try:
        given = _in_given_zone(given, recipe.reading.timezone)
    except ValueError:
        return Understood(given.take([]), given)
    panel = given.panel
    wanted = recipe.columns or []
    if panel.clock.zone == NUMBERED or recipe.reading.names or (recipe.learned and recipe.learned.names):
        return Understood(given.take([]), given)
    if wanted and all(name in panel for name in wanted):
        return _as_table(given, wanted)
    user_columns = [name for name in wanted if name not in (*FIELDS, *DERIVED)]
    roles = _roles(list(panel.columns), user_columns)
    is_bars = not wanted or any(name in wanted and name not in panel for name in DERIVED)
    if not roles or not is_bars or any(name not in panel or role_of(name) for name in user_columns):
        return Understood(given.take([]), given)

    bars = panel.with_columns(_prices(panel, roles) | {name: panel[name] for name in user_columns})
    bars = bars.select(~namespace(bars.like).isnan(bars["close"]))
    is_doubted = _doubts(panel, roles, bars, recipe)
    left_out = [name for name in panel.columns if name not in (*roles.values(), *user_columns)]
    for stock in np.flatnonzero(~is_doubted).tolist():
        source = given.sources[stock]
        source.is_adjusted = "adjusted" in roles
        source.notes += [f"Left out the numeric columns {listed(left_out, 12)}."] if left_out else []
        source.notes += ["Adjusted closes were used."] if source.is_adjusted else []
        if n_blank := panel.layout.lengths[stock] - bars.layout.lengths[stock]:
            source.notes.append(f"Dropped {n_blank:,} rows with no price.")
    return Understood(given.with_panel(bars).take(np.flatnonzero(~is_doubted)), given.take(np.flatnonzero(is_doubted)))
