"""What HFS needs before the search, and what follows from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import WORD, Array, Segmentation, Switches
from ..rows.sampling import spread_rows

LARGEST_BLOCK = 8192  # rows; suits phases of 50,000 rows and more
FEWEST_BLOCKS = 12
_SAMPLED_WORDS = 128


def penalty_value(penalty: str | float, n_rows: int) -> float:
    return float({"aic": 2.0, "bic": math.log(n_rows)}[penalty] if isinstance(penalty, str) else penalty)


def automatic_min_run(backend: Backend, bits: Array, n_rows: int) -> int:
    """A floor for T* that follows the length of the phases.

    Event counts of neighbouring blocks covary most significantly when a block is about a sixth of a
    phase. The floor grows with that block: about 5 for phases of 60 rows and 12 for phases of 300.
    """
    xp = backend.xp
    if n_rows < WORD:
        return 3
    # Blocks within a word are plentiful, so a few words stand in for all. Time runs down axis 0.
    sampled = xp.take(bits, spread_rows(xp, n_rows // WORD, _SAMPLED_WORDS), axis=1).view(xp.uint8)
    counts = xp.ascontiguousarray(xp.bitwise_count(sampled).reshape(len(bits), -1, 8).transpose(2, 1, 0)).astype(
        xp.float32
    )
    counts -= counts.reshape(-1, len(bits)).mean(axis=0)
    scores = []
    for block in (8, 16, 32):
        covariance = xp.dot(counts[1:].ravel(), counts[:-1].ravel()) / ((len(counts) - 1) * counts.shape[1])
        scores.append(covariance * math.sqrt(n_rows / block) / block)
        counts = counts[1::2] + counts[::2]
    counts = xp.ascontiguousarray(xp.bitwise_count(bits[:, : n_rows // WORD]).T).astype(xp.float32)
    counts -= counts.mean(axis=0)
    while len(counts) >= FEWEST_BLOCKS and block < LARGEST_BLOCK:
        block, flat = 2 * block, counts.ravel()
        # Taking out the mean lowers the covariance by about the variance, which the second term puts back.
        covariance = xp.dot(flat[len(bits) :], flat[: -len(bits)]) + xp.dot(flat, flat) / len(counts)
        scores.append(covariance / (block * math.sqrt(len(counts))))
        counts = counts[1::2] + counts[:-1:2]
    votes = np.maximum(backend.to_host(xp.stack(scores)).astype(np.float64), 1e-9) ** 4
    best_block = 8 * 2 ** np.average(np.arange(len(votes)), weights=votes)
    return round(14 * (best_block / 50) ** 0.7)


def state_rates(xp: Any, found: Segmentation, n_rows: int) -> tuple[Array, Array]:
    """Each ball's event rate in its sparse and dense states; equal where it has one segment."""
    sparse = (found.events - found.dense_events) / xp.maximum(n_rows - found.dense_rows, 1)
    return sparse, xp.where(found.dense_rows > 0, found.dense_events / xp.maximum(found.dense_rows, 1), sparse)


def list_switches(xp: Any, found: Segmentation, n_rows: int) -> Switches:
    rows = xp.concatenate([found.start, found.stop])
    order = xp.argsort(rows)
    sign = xp.where(order < len(found.start), 1, -1).astype(xp.int64)
    return Switches(rows[order], xp.concatenate([found.ball, found.ball])[order], sign, found, n_rows)


def dense_mask(xp: Any, found: Segmentation, rows: Array) -> Array:
    """(rows, V) bool for rising ``rows``. Only a caller's request builds anything of this size."""
    first, last = xp.searchsorted(rows, found.start), xp.searchsorted(rows, found.stop)
    seen = first < last
    edges = xp.zeros((len(rows) + 1, len(found.loss)), xp.int8)
    edges[first[seen], found.ball[seen]] = 1
    edges[last[seen], found.ball[seen]] -= 1
    return xp.cumsum(edges[:-1], axis=0, dtype=xp.int8) > 0
