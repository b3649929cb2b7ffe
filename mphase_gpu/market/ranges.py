"""Thin bars have no range, and their zeros would be a phase of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..estimator.frames import namespace, to_host
from ..panel.layout import beside, by_runs
from ..panel.panel import Panel
from .bars import Provenance
from .moves import RANGE

_THIN_SHARE = 0.02
_FEW = 4  # thin bars, which do not yet make a series thin
_RECENT = 20


def are_thin(rows: Panel) -> np.ndarray:
    """(S,)."""
    return rows.layout.sums(rows[RANGE] == 0) > _THIN_SHARE * rows.layout.lengths


def thin_so_far(rows: Panel) -> np.ndarray:
    """(N,): whether its stock's rows up to each are thin. No later row changes that."""
    layout = rows.layout
    totals = np.append(0, np.cumsum(by_runs(rows[RANGE] == 0)))
    counts = totals[1:] - layout.spread(totals[layout.starts])
    return counts > np.maximum(_THIN_SHARE * (layout.ages + 1), _FEW)


def _with_recent_medians(ranges: np.ndarray, moves: np.ndarray) -> np.ndarray:
    has_range = ranges > 0
    medians = pd.Series(ranges[has_range]).rolling(_RECENT, min_periods=1).median().to_numpy()
    recent = np.append(np.nan, medians)[np.cumsum(has_range)]
    return np.where(has_range, ranges, np.fmax(recent, moves))


def every_range(rows: Panel, is_thin: np.ndarray, sources: list[Provenance]) -> Array:
    """(N,). Where ``is_thin`` (N,), the size of the return stands in for the range, or thin bars would stand out."""
    xp = namespace(rows[RANGE])
    layout = rows.layout
    raw = rows[RANGE]
    ranges = raw.copy()
    moves = xp.abs(rows["return"])
    thin = beside(raw, is_thin)
    n_without, n_filled, n_thin = (layout.sums(each) for each in (raw == 0, (raw == 0) & ~thin, is_thin))
    for stock in np.flatnonzero(n_filled).tolist():
        at = layout.rows(stock)
        ranges[at] = beside(raw, _with_recent_medians(to_host(raw[at]), to_host(moves[at])))
        sources[stock].notes.append(
            f"{n_filled[stock]:,} thin bars have no range, and were given the median of the {_RECENT} before them."
        )
    for stock in np.flatnonzero(n_thin).tolist():
        which = "every bar"
        if n_thin[stock] < layout.lengths[stock]:
            which = f"{n_thin[stock]:,} bars, the first at {rows.times(stock)[is_thin[layout.rows(stock)].argmax()]}"
        sources[stock].notes.append(
            f"{n_without[stock]:,} of {layout.lengths[stock]:,} bars are too thin to have a range, so the size of the "
            f"return stands in for the range of {which}. Longer bars (--resample) would have ranges of their own."
        )
    return xp.where(thin, moves, ranges)
