"""Row samples, random draws and shuffles that are the same on every backend and in any group."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ...backends.records import Array

_GOLDEN = 0.6180339887498949


class Draws:
    """Random numbers by purpose, so that none depends on which others were drawn. A group's members share them."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._seed = int(rng.integers(1 << 62))

    def generator(self, purpose: str, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, number, *purpose.encode()])


def rounded_down(n_rows: Any, bits: int = 3) -> Any:
    """To that many leading bits. Series that are alike in this have samples of one size."""
    spare = np.maximum(np.frexp(n_rows)[1] - bits, 0)
    return n_rows >> spare << spare


@lru_cache(maxsize=64)
def _places(count: int, shift: float) -> np.ndarray:
    spans = np.arange(count, dtype=np.float64)
    return (spans + np.modf(spans * _GOLDEN + shift)[0] * (1 - 1e-6) + 5e-7) / count


def spread_rows(n_rows: Any, count: int, shift: float = 0.0) -> np.ndarray:
    """(..., count): one row from each equal span. A plain stride would lock on to a daily cycle."""
    return np.multiply.outer(n_rows, _places(count, shift)).astype(np.int64)


def steady_rows(n_rows: np.ndarray, count: int) -> np.ndarray:
    """As ``spread_rows``, but appending a row nearly always leaves the sample as it was."""
    return spread_rows(rounded_down(n_rows, 5), count)


def sample_size(n_rows: np.ndarray, wanted: int) -> int:
    return min(wanted, int(rounded_down(n_rows.min())))


def shuffle_within(xp: Any, groups: Array, rng: np.random.Generator) -> Array:
    """A random order of the rows that keeps each inside its group; ``groups`` never falls."""
    keys = xp.arange(len(groups), dtype=xp.uint64) + np.uint64(rng.integers(1 << 62))
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93, 0xD6E8FEB86659FD93):
        keys *= np.uint64(odd)
        keys ^= keys >> np.uint64(32)
    return xp.argsort((groups.astype(xp.uint64) << np.uint64(32)) | (keys >> np.uint64(32)), kind="stable")


def sequence_of_rows(xp: Any, bounds: np.ndarray) -> Array:
    return xp.searchsorted(xp.asarray(bounds[1:]), xp.arange(int(bounds[-1])), side="right")
