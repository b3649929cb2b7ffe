"""A permutation test of "there are no phases". The shuffled copies are the members of a group."""

from __future__ import annotations

import numpy as np

from ..backends.groups import Ragged, take
from ..backends.loss import hfs_loss, xlogx_table
from ..backends.protocol import Backend
from ..backends.records import Array
from ..backends.requests import FindUsable, Membership, Segment, Take
from .paper.balls import draw_seeds, grow_balls
from .refinement.design import build_design
from .refinement.dynamics import find_innovations
from .refinement.starts import FEWEST_ROWS, effect_whitening, find_slow
from .rows.embedding import Series
from .rows.sampling import Draws, shuffle_within

# Fixed, because a floor chosen from the order of the rows would favour the observed order.
_MIN_RUN = 10
_GROUP_BYTES = 1 << 25


def permutation_test(
    backend: Backend, series: Series, permutations: int, block: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The largest z-score among the HFS savings and the features' drift at each scale, and its p-value."""
    xp = backend.xp
    lags = series.lags
    n_rows = int(series.n_points[0])
    # Under the null a linear prediction leaves exchangeable errors, however strong the dependence is.
    rows = find_innovations(backend, series.points, series.n_columns).innovations if lags else series.points
    usable = backend.run(FindUsable(Ragged.of([xp.zeros(n_rows, bool)]), series.bounds, lags))
    bounds = np.unique(usable.before[0])
    n_points = int(usable.rows.widths[0])
    table = xlogx_table(n_rows)
    if n_points < 2:
        raise ValueError(f"The sequences are too short to test with lags={lags}.")

    def shuffled() -> Array:
        blocks = shuffle_within(xp, xp.zeros(-(-n_rows // block), xp.int64), rng)
        order = (blocks[:, None] * block + xp.arange(block)).ravel()
        return order[order < n_rows]

    def points_in(orders: list[Array]) -> Ragged:
        same = np.zeros(len(orders), np.int64)
        copies = backend.run(Take(rows[same], Ragged.of(orders)))
        return backend.run(Take(copies, usable.rows[same], lags)) if lags else copies

    # Balls and features are chosen on a shuffled copy, so that they favour no order.
    neutral = points_in([shuffled()])
    balls, _ = grow_balls(backend, neutral, draw_seeds(backend, neutral, 100, Draws(rng)), 0.1, False)
    design = build_design(backend, neutral)
    whitening = effect_whitening(backend, design, np.zeros(1, np.int64))

    def measure(points: Ragged) -> np.ndarray:
        same = np.zeros(len(points), np.int64)
        bits = backend.run(Membership(points, balls.centers[same], balls.radii[same]))
        segmentation = backend.run(Segment(bits, np.tile(bounds, (len(same), 1)), same + 2.0, same + _MIN_RUN))
        savings = (hfs_loss(table, 0, 0, n_points, segmentation.events, len(bounds) - 1, 2.0) - segmentation.loss).mean(
            axis=1, keepdims=True
        )
        if n_points < FEWEST_ROWS:
            return savings
        slow = find_slow(
            backend, backend.run(take(design.basis, same).features(points)), points.widths, whitening[same]
        )
        return np.hstack([savings, slow.strengths()[:, slow.counts[0, 1:] > 0, 0]])

    measures = [measure(points_in([xp.arange(n_rows)]))]
    size = max(1, _GROUP_BYTES // (n_rows * (24 + 8 * neutral.height)))
    for done in range(0, permutations, size):
        measures.append(measure(points_in([shuffled() for _ in range(min(size, permutations - done))])))
    # The observed order is scored as one of the copies, which keeps the test exact.
    values = np.concatenate(measures)
    scores = ((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)).max(axis=1)
    return float(scores[0]), float((scores >= scores[0] - 1e-9).mean())
