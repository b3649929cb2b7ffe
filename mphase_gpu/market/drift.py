"""Which columns are decoded where the user names none."""

from __future__ import annotations

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace
from ..panel.layout import Layout, beside
from ..panel.panel import Panel
from .bars import ACTIVITY, Provenance

_FEWEST_INTRADAY_DAYS = 70  # within which the paper's triplet is always decoded
_MONTH = 20  # trading days
_DRIFT = 1.25  # the busiest month over the quietest


def _months(rows: Panel, is_intraday: np.ndarray) -> tuple[Layout, Layout, np.ndarray]:
    """The rows of each month, the months of each stock, and whether a stock is long enough to be judged."""
    if is_intraday.any():
        cells = rows.cells
        day_starts = cells.rows.starts[cells.stocks.changes(cells.day)]
    else:
        day_starts = np.arange(rows.layout.n_rows)
    days = rows.layout.of_rows(day_starts)
    month = days.ages * days.spread(days.lengths // _MONTH) // days.spread(days.lengths)
    starts = day_starts[days.changes(month)]
    is_long = days.lengths > np.where(is_intraday, _FEWEST_INTRADAY_DAYS, 2 * _MONTH)
    return rows.layout.runs(starts), rows.layout.of_rows(starts), is_long


def _drift(values: Array, stocks: Layout, months: Layout, months_of_stocks: Layout) -> np.ndarray:
    """(S,): the geometric mean of the busiest month over that of the quietest."""
    n_known, sums = months.known_sums(values)
    mean = months_of_stocks.sums(sums) / np.maximum(months_of_stocks.sums(n_known), 1)
    floors = beside(values, stocks.spread((0.01 * mean + 1e-30).astype(np.float32)))
    logs = namespace(values).log(values.astype(np.float32) + floors)
    levels = months.known_sums(logs)[1] / np.where(n_known, n_known, np.nan)
    drifts = np.ones(len(stocks))
    firsts = months_of_stocks.first_rows
    drifts[stocks.has_rows] = np.exp(np.fmax.reduceat(levels, firsts) - np.fmin.reduceat(levels, firsts))
    return drifts


def default_columns(
    rows: Panel, offered: list[list[str]], is_intraday: np.ndarray, sources: list[Provenance]
) -> list[list[str]]:
    """Activity drifts over the years, and its eras would then be the phases, whatever the returns do."""
    if not (activity := [name for name in ACTIVITY if name in rows]) or not rows.layout.n_rows:
        return offered
    months, months_of_stocks, is_long = _months(rows, is_intraday)
    drifts = {name: is_long & (_drift(rows[name], rows.layout, months, months_of_stocks) > _DRIFT) for name in activity}
    chosen = []
    for stock, names in enumerate(offered):
        drifting = [name for name in names if name in drifts and drifts[name][stock]]
        chosen.append(kept := [name for name in names if name not in drifting])
        if drifting:
            sources[stock].notes.append(
                f"Decoded {' and '.join(kept)} without {' and '.join(drifting)}, whose level drifts from month to "
                f"month: the phases would follow that drift. --columns {','.join(names)} decodes them all."
            )
    return chosen
