"""Balls: k-means centres, each grown until it holds a fixed share of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.requests import Gather, GrowBalls
from .. import tuning
from ..rows.sampling import Draws, sample_size, spread_rows


@dataclass
class Balls:
    centers: np.ndarray  # (V, D) float32, in scaled units
    radii: np.ndarray  # (V,) float32, squared


@dataclass
class Seeds:
    """Centres need not be good: a converged k-means on all rows decodes no better than a few steps on a sample."""

    sample: np.ndarray  # (D, M)
    centers: np.ndarray  # (at most n_balls, D); only the first ``n_balls`` are distinct
    n_balls: np.ndarray
    steps: np.ndarray  # none where each distinct row of the sample is a centre

    @classmethod
    def given(cls, centers: np.ndarray) -> Seeds:
        count = len(centers)
        return cls(
            centers[:, :1].transpose(0, 2, 1), centers, np.full(count, centers.shape[1]), np.zeros(count, np.int64)
        )


def draw_seeds(backend: Backend, points: Ragged, n_balls: int, draws: Draws) -> Seeds:
    """Phases often differ in the tails, so far rows are likelier seeds: k-means++ at a fraction of its cost."""
    rng, size = draws.generator("centres"), sample_size(points.widths, tuning.ROWS_A_CENTER * n_balls)
    sample = backend.run(Gather(points, spread_rows(points.widths, size, rng.random())))
    # A row's key is its squared length, and below that a few bits that tell rows of one length apart, then its place.
    lengths = (sample * sample).sum(axis=1).view(np.int32).astype(np.int64)
    marks = (sample * rng.uniform(1, 2, (points.height, 1)).astype(np.float32)).sum(axis=1).view(np.uint32)
    place_bits = size.bit_length()
    mark_bits = max(32 - place_bits, 1)
    keys = np.sort(
        (lengths << mark_bits | marks * np.uint32(2654435761) >> 32 - mark_bits) << place_bits | np.arange(size)
    )
    is_new = np.ones(keys.shape, bool)
    is_new[:, 1:] = (keys[:, 1:] ^ keys[:, :-1]) >> place_bits > 0
    ranks = is_new.cumsum(axis=1, dtype=np.float32)
    n_distinct, count = ranks[:, -1].astype(np.int64), min(n_balls, size)
    priority = np.where(
        is_new, rng.exponential(size=size).astype(np.float32) ** 2 * (1.02 - ranks / ranks[:, -1:]), np.inf
    )
    chosen = np.sort(np.argpartition(priority, count - 1)[:, :count])
    chosen = np.take_along_axis(chosen, np.take_along_axis(priority, chosen, 1).argsort(kind="stable"), 1)
    rows = np.take_along_axis(keys, chosen, 1) & (1 << place_bits) - 1
    centers = np.take_along_axis(sample, rows[:, None], 2).transpose(0, 2, 1)
    return Seeds(sample, centers, np.minimum(n_distinct, n_balls), tuning.LLOYD_STEPS * (n_distinct > n_balls))


def grow_balls(
    backend: Backend, points: Ragged, seeds: Seeds, fraction: float, is_single_fit: bool
) -> tuple[Balls, Ragged]:
    """The balls, and their membership bits. All members have the same number of seeds."""
    centers, size = (
        np.ascontiguousarray(seeds.centers[:, : seeds.n_balls[0]]),
        np.maximum(np.rint(fraction * points.widths), 1),
    )
    grown = backend.run(GrowBalls(points, centers, size.astype(np.int64), seeds.sample, seeds.steps, is_single_fit))
    return Balls(grown.centers, grown.radii), grown.bits
