"""Row samples and shuffles that are the same on every backend and need no upload of size N."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import Gather

_GOLDEN = 0.6180339887498949


def spread_rows(n_rows: int, count: int, shift: float = 0.0) -> np.ndarray:
    """At most ``count`` rows, one from each equal span. A plain stride would lock on to a daily cycle."""
    if n_rows <= count:
        return np.arange(n_rows)
    spans = np.arange(count, dtype=np.float64)
    rows = (spans + np.modf(spans * _GOLDEN + shift)[0]) * (n_rows / count)
    return np.minimum(rows.astype(np.int64), n_rows - 1)


def steady_rows(n_rows: int, count: int) -> np.ndarray:
    """From ``count`` to twice as many rows, or all. Appending a row nearly always leaves the others as they were."""
    width = max(n_rows // count, 1)
    spans = np.arange(n_rows // width, dtype=np.float64)
    return ((spans + np.modf(spans * _GOLDEN)[0]) * width).astype(np.int64)


def gathered(lines: Array, *samples: np.ndarray) -> Steps[list[np.ndarray]]:
    """Several samples on the host, for the price of one."""
    found = yield Gather(lines, np.concatenate(samples))
    ends = np.cumsum([0, *map(len, samples)]).tolist()
    return [np.ascontiguousarray(found[..., start:stop]) for start, stop in pairwise(ends)]


def shuffle_within(xp: Any, groups: Array, rng: np.random.Generator) -> Array:
    """A random order of the rows that keeps each inside its group; ``groups`` never falls."""
    keys = xp.arange(len(groups), dtype=xp.uint64) + np.uint64(rng.integers(1 << 62))
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xD6E8FEB86659FD93):
        keys *= np.uint64(odd)
        keys ^= keys >> np.uint64(32)
    return xp.argsort((groups.astype(xp.uint64) << np.uint64(32)) | (keys >> np.uint64(32)), kind="stable")


def sequence_of_rows(xp: Any, bounds: np.ndarray) -> Array:
    return xp.searchsorted(xp.asarray(bounds[1:]), xp.arange(int(bounds[-1])), side="right")
