"""Row samples and shuffles that are the same on every backend and need no upload of size N."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.records import Array

_GOLDEN = 0.6180339887498949


def spread_rows(xp: Any, n_rows: int, count: int, shift: float = 0.0) -> Array:
    """At most ``count`` rows, one from each equal span. A plain stride would lock on to a daily cycle."""
    if n_rows <= count:
        return xp.arange(n_rows)
    spans = xp.arange(count, dtype=xp.float64)
    rows = (spans + (spans * _GOLDEN + shift) % 1.0) * (n_rows / count)
    return xp.minimum(rows.astype(xp.int64), n_rows - 1)


def steady_rows(xp: Any, n_rows: int, count: int) -> Array:
    """From ``count`` to twice as many rows, or all. Appending a row nearly always leaves the others as they were."""
    width = max(n_rows // count, 1)
    spans = xp.arange(n_rows // width, dtype=xp.float64)
    return ((spans + spans * _GOLDEN % 1.0) * width).astype(xp.int64)


def shuffle_within(xp: Any, groups: Array, rng: np.random.Generator) -> Array:
    """A random order of the rows that keeps each inside its group; ``groups`` never falls."""
    keys = xp.arange(len(groups), dtype=xp.uint64) + np.uint64(rng.integers(1 << 62))
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xD6E8FEB86659FD93):
        keys *= np.uint64(odd)
        keys ^= keys >> np.uint64(32)
    return xp.argsort((groups.astype(xp.uint64) << np.uint64(32)) | (keys >> np.uint64(32)), kind="stable")


def sequence_of_rows(xp: Any, bounds: np.ndarray) -> Array:
    return xp.searchsorted(xp.asarray(bounds[1:]), xp.arange(int(bounds[-1])), side="right")
