"""Thin bars have no range, and their zeros would be a phase of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

_THIN_SHARE = 0.02
_FEW = 4  # thin bars, which do not yet make a series thin
_RECENT = 20


def is_thin(features: pd.DataFrame) -> bool:
    return bool((features["range"] == 0).mean() > _THIN_SHARE)


def thin_so_far(features: pd.DataFrame) -> np.ndarray:
    """For each row, whether the rows up to it are thin. No later row changes that."""
    counts = np.cumsum(features["range"].to_numpy() == 0)
    return counts > np.maximum(_THIN_SHARE * np.arange(1, len(counts) + 1), _FEW)


def with_every_range(features: pd.DataFrame, thin: bool | np.ndarray, notes: list[str]) -> pd.DataFrame:
    """Where ``thin``, the size of the return stands in for every bar's range, or the thin ones would stand out."""
    ranges, moves, thin = features["range"], features["return"].abs(), np.broadcast_to(thin, len(features))
    if count := int(((ranges == 0) & ~thin).sum()):
        notes.append(f"{count:,} thin bars have no range, and were given the median of the {_RECENT} before them.")
        recent = ranges[ranges > 0].rolling(_RECENT, min_periods=1).median().reindex(ranges.index).ffill()
        ranges = ranges.where(ranges > 0, np.fmax(recent, moves))
    if thin.any():
        which = "every bar" if thin.all() else f"{thin.sum():,} bars, the first at {features.index[thin.argmax()]}"
        notes.append(
            f"{(features['range'] == 0).sum():,} of {len(ranges):,} bars are too thin to have a range, so the size of "
            f"the return stands in for the range of {which}. Longer bars (--resample) would have ranges of their own."
        )
    return features.assign(range=ranges.where(~thin, moves))
