"""What HFS needs before the search, and what follows from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import WORD, Array, Segmentation
from ...backends.requests import CountBlocks
from ..rows.sampling import spread_rows

LARGEST_BLOCK = 8192  # rows; suits phases of 50,000 rows and more
FEWEST_BLOCKS = 12
_SAMPLED_WORDS = 128


def penalty_value(penalty: str | float, n_rows: int) -> float:
    return float({"aic": 2.0, "bic": math.log(n_rows)}[penalty] if isinstance(penalty, str) else penalty)


def automatic_min_run(bits: Array, n_rows: int) -> Steps[int]:
    """A floor for T* that follows the length of the phases.

    Event counts of neighbouring blocks covary most significantly when a block is about a sixth of a
    phase. The floor grows with that block: about 5 for phases of 60 rows and 12 for phases of 300.
    """
    if n_rows < WORD:
        return 3
    words, levels = n_rows // WORD, 0
    while words >> levels >= FEWEST_BLOCKS and WORD << levels <= LARGEST_BLOCK:
        levels += 1
    # Blocks within a word are plentiful, so a few words stand in for all.
    sampled = spread_rows(words, _SAMPLED_WORDS)
    products, pair_sums, sums, squares = (yield CountBlocks(bits, words, sampled, levels)).astype(np.float64).T
    blocks = 8 << np.arange(3 + levels)
    counts = np.append(len(sampled) * WORD // blocks[:3], words >> np.arange(levels))
    pairs = counts - np.where(blocks < WORD, len(sampled), 1)
    first = np.where(blocks < WORD, 0, 3)
    means = sums[first] * (blocks / blocks[first] / counts[first])[:, None]
    covariance = (products - means * pair_sums + pairs[:, None] * means**2).sum(axis=1)
    variance = (squares - 2 * means * sums + counts[:, None] * means**2).sum(axis=1) / counts
    # Taking out the mean lowers the covariance by about the variance, which is put back where blocks are few.
    scores = np.where(
        blocks < WORD, covariance / pairs * np.sqrt(n_rows / blocks), (covariance + variance) / np.sqrt(counts)
    )
    votes = np.maximum(scores / blocks, 1e-9) ** 4
    best_block = 8 * 2 ** np.average(np.arange(len(votes)), weights=votes)
    return round(14 * (best_block / 50) ** 0.7)


def state_rates(found: Segmentation, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each ball's event rate in its sparse and dense states; equal where it has one segment."""
    sparse = (found.events - found.dense_events) / np.maximum(n_rows - found.dense_rows, 1)
    return sparse, np.where(found.dense_rows > 0, found.dense_events / np.maximum(found.dense_rows, 1), sparse)


def dense_mask(xp: Any, found: Segmentation, rows: Array) -> Array:
    """(rows, V) bool for rising ``rows``. Only a caller's request builds anything of this size."""
    first, last = xp.searchsorted(rows, found.start), xp.searchsorted(rows, found.stop)
    seen = first < last
    edges = xp.zeros((len(rows) + 1, len(found.loss)), xp.int8)
    edges[first[seen], found.ball[seen]] = 1
    edges[last[seen], found.ball[seen]] -= 1
    return xp.cumsum(edges[:-1], axis=0, dtype=xp.int8) > 0
