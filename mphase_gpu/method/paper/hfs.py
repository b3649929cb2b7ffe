"""What HFS needs before the search, and what follows from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.records import WORD, Array, Segmentation
from ...backends.requests import SCALES, CountBlocks, PoolBlocks
from ...backends.sampling import spread_rows

FEWEST_BLOCKS = 12
_SAMPLED_WORDS = 128


def penalty_value(penalty: str | float, n_rows: np.ndarray) -> np.ndarray:
    return np.log(n_rows) if penalty == "bic" else np.full(len(n_rows), 2.0 if penalty == "aic" else float(penalty))


def automatic_min_run(backend: Backend, bits: Ragged, n_rows: np.ndarray) -> np.ndarray:
    """(members,): a floor for T* that follows the length of the phases.

    Event counts of neighbouring blocks covary most significantly when a block is about a sixth of a
    phase. The floor grows with that block: about 5 for phases of 60 rows and 12 for phases of 300.
    """
    if n_rows.max() < WORD:
        return np.full(len(n_rows), 3)
    # Blocks within a word are plentiful, so a few words stand in for all.
    words = n_rows // WORD
    blocks = 8 << np.arange(SCALES)
    n_sampled = np.minimum(words, _SAMPLED_WORDS)
    is_within = blocks < WORD
    sampled = spread_rows(np.maximum(words, _SAMPLED_WORDS), _SAMPLED_WORDS)
    counts = np.where(is_within, n_sampled[:, None], words[:, None]) * WORD // blocks  # (members, scales)
    is_used = is_within | (counts >= FEWEST_BLOCKS)
    pooled = backend.run(PoolBlocks(CountBlocks(bits, words, sampled, n_sampled, is_used.sum(axis=1) - 3)))
    products, squares, with_pairs, with_sums, mean_squares = np.moveaxis(pooled, 2, 0)
    counts = np.maximum(counts, 1)
    # A ball's mean count is its total at the finest scale of its kind, times ``share``.
    first = np.where(is_within, 0, 3)
    share = blocks / blocks[first] / counts[:, first]
    pairs = np.maximum(counts - np.where(is_within, n_sampled[:, None], 1), 1)
    covariance = products - share * with_pairs + pairs * share**2 * mean_squares
    variance = (squares - 2 * share * with_sums + counts * share**2 * mean_squares) / counts
    # Taking out the mean lowers the covariance by about the variance, which is put back where blocks are few.
    scores = np.where(
        is_within, covariance / pairs * np.sqrt(n_rows[:, None] / blocks), (covariance + variance) / np.sqrt(counts)
    )
    votes = np.maximum(scores / blocks, 1e-9) ** 4 * is_used
    best_block = 8 * 2 ** ((votes * np.arange(SCALES)).sum(axis=1) / votes.sum(axis=1))
    return np.rint(14 * (best_block / 50) ** 0.7).astype(np.int64)


def state_rates(segmentation: Segmentation, n_rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each ball's event rate in its sparse and dense states; equal where it has one segment."""
    sparse = (segmentation.events - segmentation.dense_events) / np.maximum(n_rows - segmentation.dense_rows, 1)
    return sparse, np.where(
        segmentation.dense_rows > 0, segmentation.dense_events / np.maximum(segmentation.dense_rows, 1), sparse
    )


def dense_mask(xp: Any, segmentation: Segmentation, rows: Array) -> Array:
    """(rows, V) bool for rising ``rows``. Only a caller's request builds anything of this size."""
    first, last = xp.searchsorted(rows, segmentation.start), xp.searchsorted(rows, segmentation.stop)
    seen = first < last
    edges = xp.zeros((len(rows) + 1, len(segmentation.loss)), xp.int8)
    edges[first[seen], segmentation.ball[seen]] = 1
    edges[last[seen], segmentation.ball[seen]] -= 1
    return xp.cumsum(edges[:-1], axis=0, dtype=xp.int8) > 0
