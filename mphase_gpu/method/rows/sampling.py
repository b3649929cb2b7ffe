"""Row samples, random draws and shuffles that are the same on every backend and in any group."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.records import Array
from ...backends.sampling import Sample


class Draws:
    """Random numbers by purpose, so that none depends on which others were drawn. A group's members share them."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._seed = int(rng.integers(1 << 62))

    def generator(self, purpose: str, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, number, *purpose.encode()])


def rounded_down(n_rows: Any, bits: int = 3) -> Any:
    """Round down to that many leading bits. Series that are alike in this have samples of one size."""
    spare = np.maximum(np.frexp(n_rows)[1] - bits, 0)
    return n_rows >> spare << spare


def steady_sample(n_rows: np.ndarray, size: int) -> Sample:
    """Appending a row nearly always leaves it as it was."""
    return Sample(rounded_down(n_rows, 5), size)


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
