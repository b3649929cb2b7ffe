"""The slow path of an update, for a stock whose new rows reach back among its stored ones. Panels are of one stock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimator.results import runs
from ..market.bars import PRICE
from ..market.moves import SPAN, spans
from ..panel.clock import moment
from ..panel.panel import Panel, end_to_end
from ..panel.sessions import session_openings
from .rows import PHASE
from .shard import Stock

_TOLERANCE = 0.1  # standard deviations of a column
_ONLY = np.zeros(1, np.int64)
_ADVICE = "Nothing was appended. To take the revised history, give all of it and add --refit."


class RevisedError(ValueError):
    """The new rows are not of the history that is stored."""


class Overlap(NamedTuple):
    n_dropped: int  # stored rows, from the last back, that are labelled again
    rows: Panel  # from the first of those on
    notes: list[str]
    warnings: list[str]


def _rows(panel: Panel, start: int, stop: int | None = None) -> Panel:
    return panel.cut(_ONLY, start, np.array([panel.layout.n_rows if stop is None else stop]))


def _places(ticks: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each of the rising ``ticks`` is, or -1."""
    places = np.minimum(np.searchsorted(among, ticks), max(len(among) - 1, 0))
    return np.where(among[places] == ticks, places, -1) if len(among) else places - 1


def _rounding(close: np.ndarray) -> np.ndarray:
    """How far a log price may be off, for the decimals that it was written with."""
    for unit in (1e-2, 1e-3, 1e-4):
        if np.allclose(close / unit, (close / unit).round(), rtol=1e-7, atol=1e-3):
            return unit / close
    return 1e-5 / close


def _revisions(old: Panel, new: Panel, stock: Stock) -> dict[str, np.ndarray]:
    """The stored rows that have changed, in each column. Scaling all prices alike is no change."""
    # The last stored bar may have been unfinished, and the first given one cut short.
    places = _places(old.ticks[:-1], new.ticks)
    shared = np.flatnonzero(places >= 0)
    places = places[places >= 0]
    revisions = {}
    for name in stock.decoded:
        moved = np.abs(new[name][places[1:]] - old[name][shared[1:]]) > _TOLERANCE * np.nanstd(old[name])
        revisions[name] = shared[1:][
            moved & (np.diff(places) == 1)
        ]  # a return changes when a missed row comes before it
    if stock.has_prices:  # prices are rounded anew when they are scaled, which moves a return by a known amount
        before, now = old[PRICE][shared], new[PRICE][places]
        allowed = _TOLERANCE * np.nanstd(np.diff(np.log(old[PRICE]))) + _rounding(before) + _rounding(now)
        revisions["return"] = shared[1:][np.abs(np.diff(np.log(now / before))) > allowed[1:]]
        revisions.pop("range", None)
    return revisions


def _last_row_differs(old: Panel, new: Panel, stock: Stock, is_scaled: bool) -> bool:
    if (place := _places(old.ticks[-1:], new.ticks)[0]) < 0:
        return False
    names = [name for name in new.columns if name in old and name not in (PRICE, SPAN)]
    slack = _TOLERANCE * np.array([np.nanstd(old[name][-250:]) for name in names]) if is_scaled else 1e-12
    before, now = np.array([(old[name][-1], new[name][place]) for name in names]).T
    is_unsaid = np.isnan(now) & ~np.isin(names, stock.decoded)
    return not (np.isclose(before, now, rtol=1e-6, atol=slack, equal_nan=True) | is_unsaid).all()


def _with_later_rows(old: Panel, new: Panel, first: int, bar_ticks: int, price_scale: float) -> Panel:
    """The rows of ``new`` after the stored row before ``first``, with the stored ones after the last of them."""
    rows = _rows(new, int(np.searchsorted(new.ticks, old.ticks[first - 1], "right")))
    later = _rows(old.only(new.columns), max(int(np.searchsorted(old.ticks, new.ticks[-1], "right")), first))
    if not later.layout.n_rows or PRICE not in new or "return" not in new:
        return end_to_end([rows, later])
    # A late file changes the return of the row after it.
    later = later.with_columns(later.columns | {PRICE: later[PRICE] * price_scale})
    whole = end_to_end([_rows(old.only(new.columns), 0, first), rows, later])
    seam = first + rows.layout.n_rows
    if seam not in session_openings(whole, np.array([bar_ticks])):
        whole["return"][seam] = np.log(whole[PRICE][seam] / whole[PRICE][seam - 1])
    return _rows(
        whole.with_columns(whole.columns | {SPAN: spans(whole, whole["return"], np.array([bar_ticks]))}), first
    )


def reconciled(
    old: Panel, new: Panel, stock: Stock, n_online: int, scale: float, bar_ticks: int, is_intraday: bool
) -> Overlap:
    """``old`` are the stored rows from before the first of ``new``. Raises if one of them has been revised."""

    def when(tick: int) -> str:
        return moment(tick, old.clock.zone, is_intraday)

    n_old, notes = old.layout.n_rows, []
    first = n_old  # of the rows that are labelled again
    if stock.described:
        revised = sorted((row, name) for name, rows in _revisions(old, new, stock).items() for row in rows[:2].tolist())
        if wrong := [(row, name) for row, name in revised if old.ticks[row] != stock.doubted]:
            raise RevisedError(
                f"The history was revised: its {wrong[0][1]} differs at {when(old.ticks[wrong[0][0]])}. {_ADVICE}"
            )
        since_the_fit = (new.ticks > old.ticks[max(min(n_old - n_online, n_old - 1), 1) - 1]) & (
            new.ticks < old.ticks[-1]
        )
        missed = new.ticks[since_the_fit & (_places(new.ticks, old.ticks) < 0)]
        if len(missed):
            first = int(np.searchsorted(old.ticks, missed[0]))
            notes = [f"Missed rows from {when(missed[0])} on came late, and the rows since were labelled again."]
        elif _last_row_differs(old, new, stock, scale != 1):
            first = n_old - 1
            notes = [f"The last bar, of {when(old.ticks[-1])}, came again with other values, and was labelled again."]
        if revised and revised[0][0] <= first:
            first = revised[0][0]
            notes = [f"These rows settle the bar of {when(stock.doubted or 0)}, and those since were labelled again."]
    rows = _with_later_rows(old, new, first, bar_ticks, stock.price_scale * scale)
    now = np.append(old.ticks[:first], rows.ticks)
    past = new.ticks[new.ticks <= old.ticks[-1]]
    count = len(np.setxor1d(past, now[(now >= past[0]) & (now <= past[-1])])) if len(past) else 0
    warning = (
        f"{count:,} past rows are in only one of the file and the folder. The labels keep the folder's; "
        "--refit with the whole history takes the file's."
    )
    return Overlap(n_old - first, rows, notes, [warning] if count else [])


def with_rows_supplied(old: Panel, new: Panel, decoded: np.ndarray, stock: Stock, n_fitted: int) -> Panel:
    """The first release kept no rows, but its spreads by phase show whether ``new`` are the same.

    ``decoded`` is (rows, columns), what the decoder sees of ``new``.
    """
    places = _places(old.ticks, new.ticks)
    if (places[:n_fitted] >= 0).all() and stock.spreads:
        phases, values = old[PHASE][:n_fitted], decoded[places[:n_fitted]]
        phases_held = np.unique(runs(phases, np.array([0, n_fitted])).phase)
        spreads = [np.nanstd(values[phases == phase], axis=0, ddof=1) for phase in phases_held]
        if not np.allclose(spreads, stock.spreads, rtol=0.002, equal_nan=True):
            raise RevisedError(f"The history was revised: its spreads by phase are not those stored. {_ADVICE}")
    columns = {
        name: np.where(places >= 0, values[places], 1 if name == SPAN else np.nan)
        for name, values in new.columns.items()
    }
    return old.with_columns(old.columns | {name: values.astype(new[name].dtype) for name, values in columns.items()})
