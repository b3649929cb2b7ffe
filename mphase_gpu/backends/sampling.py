"""Rows spread evenly over a series, which are the same on every backend. ``kernels/small.cuh`` has the twin."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

_GOLDEN = 0.6180339887498949


@lru_cache(maxsize=64)
def places_in_spans(count: int, shift: float) -> np.ndarray:
    """(count,) from 0 to 1."""
    spans = np.arange(count, dtype=np.float64)
    return (spans + np.modf(spans * _GOLDEN + shift)[0] * (1 - 1e-6) + 5e-7) / count


def spread_rows(n_rows: Any, count: int, shift: float = 0.0) -> np.ndarray:
    """(..., count): one row from each equal span. A plain stride would lock on to a daily cycle."""
    return np.multiply.outer(n_rows, places_in_spans(count, shift)).astype(np.int64)


class Sample(NamedTuple):
    """``size`` rows of the first ``span``. A device works them out itself."""

    span: np.ndarray
    size: int
    shift: float = 0.0

    @property
    def rows(self) -> np.ndarray:
        """(members, size)."""
        return spread_rows(self.span, self.size, self.shift)
