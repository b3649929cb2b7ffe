"""A pandas index as plain arrays, and back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...support.zones import zone_of, zone_text


def flatten_index(index: Any) -> list[dict[str, Any]] | None:
    if index is None:
        return None
    return [_flatten_level(index.get_level_values(number)) for number in range(index.nlevels)]


def _flatten_level(level: Any) -> dict[str, Any]:
    import pandas as pd

    name = level.name if isinstance(level.name, str | int | None) else str(level.name)
    zone, period = None, None
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(level.tolist())
    if level.dtype == object and level.inferred_type == "datetime":  # as times of mixed offsets are
        level = pd.to_datetime(level, utc=any(getattr(time, "tzinfo", None) for time in level))
    if isinstance(level, pd.PeriodIndex):
        values, period = level.asi8, level.freqstr
    elif getattr(level, "tz", None) is not None:
        values = level.values  # in UTC
        zone = zone_text(level.tz)
    elif zone := getattr(getattr(level.dtype, "pyarrow_dtype", None), "tz", None):
        values = np.asarray(pd.DatetimeIndex(level).tz_convert(None))
    else:
        values = np.asarray(level, "datetime64[D]" if level.inferred_type == "date" else None)
    values = values.astype(str) if values.dtype == object else values
    return {"values": values, "name": name, "zone": zone, "period": period}


def build_index(levels: list[dict[str, Any]] | None) -> Any:
    if levels is None:
        return None
    import pandas as pd

    built = []
    for level in levels:
        values, period = level["values"], level["period"]
        if period and values.dtype.kind == "i":
            index = pd.PeriodIndex.from_ordinals(values, freq=period)
        else:
            index = pd.Index(values.tolist() if values.dtype == "datetime64[D]" else values)
            index = index.to_period(period) if period else index
        index = index.tz_localize("UTC").tz_convert(zone_of(level["zone"])) if level["zone"] else index
        built.append(index.rename(level["name"]))
    return built[0] if len(built) == 1 else pd.MultiIndex.from_arrays(built)
