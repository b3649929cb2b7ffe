"""A permutation test of "there are no phases"."""

from __future__ import annotations

import numpy as np

from ..backends.loss import hfs_loss, xlogx_table
from ..backends.protocol import Backend
from ..backends.records import Array, Events
from .paper.balls import choose_centers, grow_balls
from .refinement.design import build_design
from .refinement.dynamics import Innovations, affine
from .refinement.starts import SlowDirections, effect_whitening
from .rows.embedding import Series, embed
from .rows.sampling import shuffle_within

# Fixed, because a floor chosen from the order of the rows would favour the observed order.
_MIN_RUN = 10
_BATCH_BYTES = 1 << 25


def permutation_test(
    backend: Backend, series: Series, permutations: int, block: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The largest z-score among the HFS savings and the drift of the features at each scale, and its p-value."""
    xp, rows = backend.xp, series.points
    if series.lags:
        # Under the null a linear prediction leaves exchangeable errors, however strong the dependence is.
        rows = affine(xp, Innovations(backend, rows, series.n_columns).to_innovation, rows, xp.matmul)
    n_rows = rows.shape[1]
    observed = embed(backend, rows, None, series.bounds, series.lags)
    if observed.n_points < 2:
        raise ValueError(f"The sequences are too short to test with lags={series.lags}.")

    def shuffled() -> Array:
        blocks = shuffle_within(xp, xp.zeros(-(-n_rows // block), xp.int64), rng)
        order = (blocks[:, None] * block + xp.arange(block)).ravel()
        return embed(backend, xp.take(rows, order[order < n_rows], axis=1), None, series.bounds, series.lags).points

    # Balls and features are chosen on a shuffled copy, so that they favour no order.
    neutral = shuffled()
    balls, bits = grow_balls(backend, neutral, choose_centers(backend, neutral, 100, rng), 0.1)
    design, table = build_design(backend, neutral), xlogx_table(xp, observed.n_points)
    whitening = effect_whitening(backend, design)

    def measure(batch: list[Array]) -> np.ndarray:
        found = backend.segment(
            [Events(balls.membership(backend, points), observed.bounds, 2.0, _MIN_RUN) for points in batch]
        )
        events, loss = xp.stack([each.events for each in found]), xp.stack([each.loss for each in found])
        single = hfs_loss(table, 0, 0, observed.n_points, events, len(observed.bounds) - 1, 2.0)
        features = (design.basis.features(xp, points, xp.matmul) for points in batch)
        drifts = [SlowDirections(backend, lines, whitening).strengths[:, 0] for lines in features]
        return np.column_stack([backend.to_host((single - loss).mean(axis=1)), drifts])

    measures, size = [measure([observed.points])], max(1, _BATCH_BYTES // (bits.nbytes + neutral.nbytes))
    for done in range(0, permutations, size):
        measures.append(measure([shuffled() for _ in range(min(size, permutations - done))]))
    # The observed order is scored as one of the copies, which keeps the test exact.
    values = np.concatenate(measures)
    scores = ((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)).max(axis=1)
    return float(scores[0]), float((scores >= scores[0] - 1e-9).mean())
