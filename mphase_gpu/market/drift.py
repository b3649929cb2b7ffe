"""Which columns the command decodes when it is not told."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..reading.sessions import is_intraday, wall_clock
from .columns import ACTIVITY

_WEEKS = 70  # trading days of intraday bars, within which the paper's triplet is always decoded
_MONTH = 20  # trading days
_DRIFT = 1.25  # the busiest month over the quietest


def default_columns(features: pd.DataFrame, notes: list[str]) -> list[str]:
    """Activity drifts over the years, and its eras would then be the phases, whatever the returns do."""
    days = np.arange(len(features))
    if is_intraday(features.index):
        days = np.cumsum(np.diff(wall_clock(features.index)[0], prepend=0) != 0) - 1
    if not len(days) or days[-1] < (_WEEKS if is_intraday(features.index) else 2 * _MONTH):
        return list(features)
    months = days * ((days[-1] + 1) // _MONTH) // (days[-1] + 1)
    drifting = [name for name in ACTIVITY if name in features and _drift(features[name].to_numpy(), months) > _DRIFT]
    kept = [name for name in features if name not in drifting]
    if drifting:
        notes.append(
            f"Decoded {' and '.join(kept)} without {' and '.join(drifting)}, whose level drifts from month to month: "
            f"the phases would follow that drift. --columns {','.join(features)} decodes them all."
        )
    return kept


def _drift(values: np.ndarray, months: np.ndarray) -> float:
    if not (known := ~np.isnan(values)).all():
        values, months = values[known], months[known]
    starts = np.append(0, np.flatnonzero(months[1:] != months[:-1]) + 1)
    sums = np.add.reduceat(np.log(values + (0.01 * values.mean() + 1e-300)), starts)
    return float(np.exp(np.ptp(sums / np.diff(starts, append=len(values)))))
