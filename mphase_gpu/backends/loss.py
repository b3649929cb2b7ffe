"""The HFS loss, in an arithmetic that gives the same bits on every backend."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from .records import Array

_LOG_2 = 0.6931471805599453
_ROOT_HALF = 0.7071067811865476
_LARGEST_CACHED = 1 << 21


def xlogx_table(n: int) -> np.ndarray:
    """x log x for x = 0 ... n at least. The kernel ``tabulate`` in kernels/hfs.cu keeps this order of operations."""
    return _cached_table(1 << n.bit_length()) if n < _LARGEST_CACHED else _table(n + 1)


@lru_cache(maxsize=8)
def _cached_table(size: int) -> np.ndarray:
    return _table(size)


def _table(size: int) -> np.ndarray:
    # Libraries round log differently, which would break ties differently; + - * / round alike everywhere.
    x = np.arange(size, dtype=np.float64)
    mantissa, exponent = np.frexp(np.maximum(x, 1.0))
    low = mantissa < _ROOT_HALF
    mantissa *= 1.0 + low
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = np.zeros(size)
    for odd in range(23, 0, -2):
        series *= square
        series += 2.0 / odd
    series *= ratio
    series += (exponent - low.astype(np.int32)) * _LOG_2
    series *= x
    return series


def hfs_loss(table: Array, rows: Any, events: Any, all_rows: Any, all_events: Any, segments: Any, penalty: Any) -> Any:
    """The loss when ``rows`` and ``events`` are dense. kernels/hfs.cu keeps this order of operations."""
    other_rows, other_events = all_rows - rows, all_events - events
    dense = table[events] + table[rows - events] - table[rows]
    sparse = table[other_events] + table[other_rows - other_events] - table[other_rows]
    return -2.0 * (dense + sparse) + penalty * segments
