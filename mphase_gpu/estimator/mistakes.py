"""The ordinary mistakes in a caller's rows, and results that are likely to be misread. Each gives a sentence."""

from __future__ import annotations

import numpy as np

from ..backends.records import Array
from ..method.rows.embedding import Scaler
from ..method.rows.sampling import spread_rows
from ..support.times import times_of
from .frames import Table, namespace, to_host

SCALE_ROWS = 20  # enough to tell percent from a crash
_SAMPLED_ROWS = 256
# A column's median size over its root mean square in the fit. Percent for fractions gives 30 to 80, and March 2020
# after the calm of 2017 about 10. A few rows must be further off than any split is.
_TOO_LARGE, _TOO_LARGE_AT_ONCE, _TOO_SMALL = 20, 400, 1 / 50
MOST_BLANK = 0.1
_ERA_YEARS = 10
_ERA_SWITCHES = 0.7  # a year; a daily stock usually has one to three
_ERA_SHARE = 0.4  # of the variation of the labels, explained by a single date


def _column(table: Table, position: int) -> str:
    return f"column {table.names[position]!r}" if table.names else f"column {position}"


def _sample(table: Table) -> np.ndarray:
    rows = table.rows
    if len(rows) > _SAMPLED_ROWS:
        rows = rows[namespace(rows).asarray(spread_rows(len(rows), _SAMPLED_ROWS))]
    return np.asarray(to_host(rows), np.float64)


def reversed_time(table: Table) -> list[str]:
    times = times_of(table.container.host_index) if len(table.rows) > 2 else None
    if times is None or times.asi8[0] <= times.asi8[-1] or np.mean(np.diff(times.asi8) < 0) < 0.5:
        return []
    first, last = times.values[[0, -1]].astype("datetime64[D]")
    return [
        f"The rows run newest first, from {first} back to {last}, and are decoded in that order: the last row "
        "is the oldest, and online labels see the future. Sort them with sort_index()."
    ]


def blank_rows(table: Table) -> list[str]:
    """Counted only where a sample shows that there may be many."""
    if np.isnan(_sample(table)).any(axis=1).sum() <= MOST_BLANK / 3 * min(len(table.rows), _SAMPLED_ROWS):
        return []
    blank = namespace(table.rows).isnan(table.rows)
    lost, by_column = int(blank.any(axis=1).sum()), to_host(blank.sum(axis=0))
    if lost <= MOST_BLANK * len(blank) or len(blank) < SCALE_ROWS:
        return []
    return [
        f"{lost:,} of {len(blank):,} rows have a blank and get no phase; {_column(table, int(by_column.argmax()))} is "
        f"blank in {by_column.max():,}. Fill or drop that column."
    ]


def other_scale(table: Table, scaler: Scaler) -> list[str]:
    sizes = np.abs(_sample(table))
    for position in np.flatnonzero(scaler.weight > 0).tolist():
        own = sizes[:, position][sizes[:, position] > 0]
        fitted = float(np.hypot(scaler.mean[position], 1 / scaler.weight[position]))
        if not len(own):
            continue
        ratio = (size := float(np.median(own))) / fitted
        if ratio > _TOO_LARGE_AT_ONCE or (len(own) >= SCALE_ROWS // 2 and not _TOO_SMALL < ratio < _TOO_LARGE):
            return [
                f"The new rows are on another scale than the fitted ones: {_column(table, position)} is typically "
                f"{size:.3g} in size, and was about {fitted:.3g}. Prices or percent in place of returns would do that. "
                "Prepare them as the fitted rows were."
            ]
    return []


def eras(phases: Array, index: object) -> list[str]:
    """Phases recur. Where one date parts them, over ten years or more, they mark a drift."""
    times = times_of(index)
    if times is None or not (years := (times.values[-1] - times.values[0]) / np.timedelta64(8766, "h")) >= _ERA_YEARS:
        return []
    rows = np.flatnonzero((labels := to_host(phases)) >= 0)
    centered = labels[rows] - labels[rows].mean()
    before = np.arange(1, len(rows))
    explained = np.cumsum(centered)[:-1] ** 2 * len(rows) / (before * (len(rows) - before))
    switches = np.count_nonzero(np.diff(labels[rows]))
    if switches > _ERA_SWITCHES * years or explained.max() <= _ERA_SHARE * (centered @ centered):
        return []
    return [
        f"The phases look like eras: {switches:,} {'switch' if switches == 1 else 'switches'} in {years:.0f} years "
        f"mostly part the time before {times[rows[explained.argmax()]].year} from the time since. They mark a drift "
        "of the level, and say little about the present. Fit on the last five to ten years, use walk_forward, or ask "
        "for three or four phases."
    ]
