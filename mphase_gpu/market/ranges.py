"""Thin bars have no range, and their zeros would be a phase of their own."""

from __future__ import annotations

import numpy as np
import pandas as pd

_THIN_SHARE = 0.02
_RECENT = 20


def is_thin(features: pd.DataFrame) -> bool:
    return bool((features["range"] == 0).mean() > _THIN_SHARE)


def with_every_range(features: pd.DataFrame, thin: bool, notes: list[str]) -> pd.DataFrame:
    ranges, moves = features["range"], features["return"].abs()
    count = int((ranges == 0).sum())
    if thin:
        # Of all bars alike, or the thin ones would still stand out.
        notes.append(
            f"{count:,} of {len(ranges):,} bars are too thin to have a range, so the size of the return stands in for "
            "the range of every bar. Longer bars (--resample) would have ranges of their own."
        )
        return features.assign(range=moves)
    if count:
        notes.append(f"{count:,} thin bars have no range, and were given the median of the {_RECENT} before them.")
        recent = ranges[ranges > 0].rolling(_RECENT, min_periods=1).median().reindex(ranges.index).ffill()
        return features.assign(range=ranges.where(ranges > 0, np.fmax(recent, moves)))
    return features
