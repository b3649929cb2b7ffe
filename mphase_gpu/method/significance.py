"""A permutation test of "there are no phases"."""

from __future__ import annotations

import numpy as np

from ..backends.driver import Steps
from ..backends.loss import hfs_loss, xlogx_table
from ..backends.protocol import Backend
from ..backends.records import Array, Events
from ..backends.requests import Membership, Segment
from .paper.balls import center_rows, grow_balls
from .refinement.design import build_design, design_rows
from .refinement.dynamics import Innovations, affine
from .refinement.starts import effect_whitening, find_slow
from .rows.embedding import Series, embed
from .rows.sampling import gathered, shuffle_within

# Fixed, because a floor chosen from the order of the rows would favour the observed order.
_MIN_RUN = 10
_BATCH_BYTES = 1 << 25


def permutation_test(
    backend: Backend, series: Series, permutations: int, block: int, rng: np.random.Generator
) -> Steps[tuple[float, float]]:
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
    n_points, sampled = observed.n_points, design_rows(*neutral.shape)
    drawn, sample = yield from gathered(neutral, center_rows(n_points, 100, rng), sampled)
    balls, bits = yield from grow_balls(neutral, drawn, 100, 0.1, rng)
    design, table = (yield from build_design(neutral, sampled, sample)), xlogx_table(n_points)
    whitening = effect_whitening(design)

    def measure(points: Array) -> Steps[list[float]]:
        found = yield Segment(
            Events((yield Membership(points, balls.centers, balls.radii)), observed.bounds, 2.0, _MIN_RUN)
        )
        single = hfs_loss(table, 0, 0, n_points, found.events, len(observed.bounds) - 1, 2.0)
        slow = yield from find_slow((yield design.basis.features(points)), whitening)
        return [(single - found.loss).mean(), *(slow.strengths[:, 0] if slow else ())]

    measures, size = [(yield from measure(observed.points))], max(1, _BATCH_BYTES // (bits.nbytes + neutral.nbytes))
    for done in range(0, permutations, size):
        measures += yield [measure(shuffled()) for _ in range(min(size, permutations - done))]
    # The observed order is scored as one of the copies, which keeps the test exact.
    values = np.array(measures)
    scores = ((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)).max(axis=1)
    return float(scores[0]), float((scores >= scores[0] - 1e-9).mean())
