"""The ordinary mistakes in a caller's rows, and results that are likely to be misread. Each gives a sentence."""

from __future__ import annotations

import numpy as np

from ..backends.sampling import spread_rows
from ..method.refinement.anchored import MANY_COLUMNS
from ..method.rows.embedding import Scaler
from ..support.times import times_of
from .frames import Table, namespace, to_host
from .results import Segments

SCALE_ROWS = 20  # enough to tell percent from a crash
_SAMPLED_ROWS = 256
# A column's median size over its root mean square in the fit. Percent for fractions gives 30 to 80, and March 2020
# after the calm of 2017 about 10. A few rows must be further off than any split is.
_TOO_LARGE, _TOO_LARGE_AT_ONCE, _TOO_SMALL = 20, 400, 1 / 50
MOST_BLANK = 0.1
_ERA_YEARS, _ERA_YEARS_OF_MANY = 10, 3  # many columns together drift sooner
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


def several_series(table: Table) -> list[str]:
    """Trades may share a time too, but not most times with as many rows each."""
    index = table.container.host_index
    levels = [] if index is None else [index.get_level_values(level) for level in range(index.nlevels)]
    times = next((level_times for level_times in map(times_of, levels) if level_times is not None), None)
    if times is None or (len(levels) == 1 and (np.diff(times.asi8[:_SAMPLED_ROWS]) > 0).all() and times.is_unique):
        return []
    counts = np.unique(times.asi8, return_counts=True)[1]
    is_panel = counts.max() > 1 if len(levels) > 1 else counts.max() > 1 and np.mean(counts == counts.max()) > 0.5
    if not is_panel:
        return []
    return [
        f"The index has up to {counts.max():,} rows at one time, as a panel of several series has, and they are "
        "decoded as one. Give the frame to decode_many, which parts it by a level of names."
    ]


def blank_rows(table: Table) -> list[str]:
    """Counted only where a sample shows that there may be many."""
    if np.isnan(_sample(table)).any(axis=1).sum() <= MOST_BLANK / 3 * min(len(table.rows), _SAMPLED_ROWS):
        return []
    blank = namespace(table.rows).isnan(table.rows)
    lost = int(blank.any(axis=1).sum())
    by_column = to_host(blank.sum(axis=0))
    if lost <= MOST_BLANK * len(blank) or len(blank) < SCALE_ROWS:
        return []
    return [
        f"{lost:,} of {len(blank):,} rows have a blank and get no phase; {_column(table, int(by_column.argmax()))} is "
        f"blank in {by_column.max():,}. Fill or drop that column."
    ]


def other_scale(table: Table, scaler: Scaler) -> list[str]:
    sizes = np.abs(_sample(table))
    for position in np.flatnonzero(scaler.weight > 0).tolist():
        nonzero = sizes[:, position][sizes[:, position] > 0]
        fitted = float(np.hypot(scaler.mean[position], 1 / scaler.weight[position]))
        if not len(nonzero):
            continue
        ratio = (size := float(np.median(nonzero))) / fitted
        if ratio > _TOO_LARGE_AT_ONCE or (len(nonzero) >= SCALE_ROWS // 2 and not _TOO_SMALL < ratio < _TOO_LARGE):
            return [
                f"The new rows are on another scale than the fitted ones: {_column(table, position)} is typically "
                f"{size:.3g} in size, and was about {fitted:.3g}. Prices or percent in place of returns would do that. "
                "Prepare them as the fitted rows were."
            ]
    return []


def ruled_out_switches(runs: Segments, bounds: np.ndarray, transition: np.ndarray) -> list[str]:
    """A chance of zero is taken as a very small one, since rows that contradict it must still get a label."""
    is_switch = (runs.start[1:] == runs.stop[:-1]) & ~np.isin(runs.start[1:], bounds)
    if not len(ruled_out := np.flatnonzero(is_switch & (transition[runs.phase[:-1], runs.phase[1:]] == 0))):
        return []
    before = runs.phase[ruled_out[0]]
    after = runs.phase[ruled_out[0] + 1]
    return [
        f"The labels make {len(ruled_out):,} switches to which transition gives no chance, first from phase {before} "
        f"to {after} at row {runs.start[ruled_out[0] + 1]:,}. The rows contradict that matrix."
    ]


def _years(times: np.ndarray) -> float:
    return float((times[-1] - times[0]) / np.timedelta64(8766, "h"))


def _spans_eras(times: np.ndarray, n_columns: int) -> bool:
    return _years(times) >= (_ERA_YEARS if n_columns < MANY_COLUMNS else _ERA_YEARS_OF_MANY)


def times_to_check_for_eras(table: Table) -> np.ndarray | None:
    """The table's times, if they span enough years. That check reads the labels, which for cuDF stay on the device."""
    times = None if table.container.library == "cudf" else times_of(table.container.index)
    return times.values if times is not None and _spans_eras(times.values, table.rows.shape[1]) else None


def eras_at(runs: Segments, times: np.ndarray, n_columns: int) -> list[str]:
    """A sentence if one date parts the phases, which then only mark a drift. ``times`` are every row's datetime64."""
    years = _years(times)
    switches = np.count_nonzero(np.diff(runs.phase))
    if not _spans_eras(times, n_columns) or not 0 < switches <= _ERA_SWITCHES * years:
        return []
    # The date that explains most lies between two runs.
    n_rows = runs.rows.sum()
    before = np.cumsum(runs.rows)[:-1]
    centered = runs.phase - runs.phase @ runs.rows / n_rows
    explained = np.cumsum(centered * runs.rows)[:-1] ** 2 * n_rows / (before * (n_rows - before))
    if explained.max() <= _ERA_SHARE * (centered**2 @ runs.rows):
        return []
    year = times[runs.stop[explained.argmax()] - 1].astype("datetime64[Y]")
    return [
        f"The phases look like eras: {switches:,} {'switch' if switches == 1 else 'switches'} in {years:.0f} years "
        f"mostly part the time before {year} from the time since. They mark a drift "
        "of the level, and say little about the present. Fit on the last five to ten years, use walk_forward, or ask "
        "for three or four phases."
    ]
