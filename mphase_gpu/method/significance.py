"""A permutation test of "there are no phases"."""

from __future__ import annotations

import numpy as np

from ..backends.loss import hfs_loss, xlogx_table
from ..backends.protocol import Backend
from ..backends.records import Array, Events
from .balls import choose_centers, grow_balls
from .dynamics import Innovations, affine
from .embedding import Series, embed
from .sampling import shuffle_within

# Fixed, because a floor chosen from the order of the rows would favour the observed order.
_MIN_RUN = 10
_BATCH_BYTES = 1 << 25


def permutation_test(
    backend: Backend, series: Series, permutations: int, block: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The mean loss that HFS saves over a single segment, and its p-value."""
    xp, rows = backend.xp, series.points
    if series.lags:
        # Under the null a linear prediction leaves exchangeable errors, however strong the dependence is.
        rows = affine(xp, Innovations(backend, rows, series.n_columns).to_innovation, rows, xp.matmul)
    n_rows = rows.shape[1]
    observed = embed(backend, rows, None, series.bounds, series.lags)
    if observed.n_points < 2:
        raise ValueError(f"The sequences are too short to test with lags={series.lags}.")
    balls, bits = grow_balls(backend, observed.points, choose_centers(backend, observed.points, 100, rng), 0.1)
    table = xlogx_table(xp, observed.n_points)

    def savings(batch: list[Array]) -> np.ndarray:
        found = backend.segment([Events(bits, observed.bounds, 2.0, _MIN_RUN) for bits in batch])
        events, loss = xp.stack([each.events for each in found]), xp.stack([each.loss for each in found])
        single = hfs_loss(table, 0, 0, observed.n_points, events, len(observed.bounds) - 1, 2.0)
        return backend.to_host((single - loss).mean(axis=1))

    def shuffled() -> Array:
        blocks = shuffle_within(xp, xp.zeros(-(-n_rows // block), xp.int64), rng)
        order = (blocks[:, None] * block + xp.arange(block)).ravel()
        columns = xp.take(rows, order[order < n_rows], axis=1)
        return balls.membership(backend, embed(backend, columns, None, series.bounds, series.lags).points)

    statistic, as_large = float(savings([bits])[0]), 0
    size = max(1, _BATCH_BYTES // bits.nbytes)
    for done in range(0, permutations, size):
        batch = [shuffled() for _ in range(min(size, permutations - done))]
        as_large += int((savings(batch) >= statistic).sum())
    return statistic, (1 + as_large) / (1 + permutations)
