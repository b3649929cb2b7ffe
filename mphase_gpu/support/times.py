"""What an index says of time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

RECENT_ROWS = 2000


def times_of(index: Any) -> pd.DatetimeIndex | None:
    """An index's times, or None for no index and for one that holds no times."""
    if index is None or not len(index):
        return None
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    if index.dtype.kind == "M" or (index.dtype == object and index.inferred_type == "date"):
        return pd.DatetimeIndex(index)
    return None


def follows(earlier: Any, later: Any) -> bool:
    """Whether ``later`` begins just after ``earlier`` ends: a usual step on, or after a night, weekend or holiday."""
    before, after = (
        times_of(None if each is None else each[span])
        for each, span in ((earlier, slice(-RECENT_ROWS, None)), (later, slice(1)))
    )
    if before is None or after is None or len(before) < 2 or (before.tz is None) != (after.tz is None):
        return False
    both = before.append(after.tz_convert(before.tz) if before.tz else after)
    steps = np.diff(both.values)
    wall = both.tz_localize(None).values
    if not (steps > np.timedelta64(0)).all():
        return False
    days = wall.astype("datetime64[D]")
    clock = wall - days
    same_day = days[1:] == days[:-1]
    usual = np.sort(steps[:-1])[len(steps) // 2 - 1]
    if steps[-1] <= 1.5 * usual:
        return True
    if same_day[-1]:
        return bool(steps[-1] <= steps[:-1][same_day[:-1]].max(initial=usual))
    breaks = ~same_day[:-1] & (steps[:-1] > 1.5 * usual)
    if not breaks.any():
        return False
    skipped = np.busday_count(days[:-1] + np.timedelta64(1, "D"), days[1:])
    opens_as_usual = clock[-1] <= clock[1:-1][breaks].max() + 2 * usual
    return bool(opens_as_usual and skipped[-1] <= max(skipped[:-1][breaks][-50:].max(), 1))
