"""Balls: k-means centres, each grown until it holds a fixed share of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.groups import ForAll, Ragged
from ...backends.protocol import Backend
from ...backends.records import OnDevice
from ...backends.requests import DrawSeeds, GrowBalls, Spread
from ...backends.sampling import Sample
from .. import tuning
from ..rows.sampling import Draws, sample_size


@dataclass
class Balls:
    centers: np.ndarray  # (V, D) float32, in scaled units
    radii: np.ndarray  # (V,) float32, squared


@dataclass
class Seeds:
    """Centres need not be good: a converged k-means on all rows decodes no better than a few steps on a sample."""

    sample: OnDevice  # (D, M)
    centers: np.ndarray  # (at most n_balls, D); only the first ``n_balls`` are distinct
    n_balls: np.ndarray
    steps: np.ndarray  # none where each distinct row of the sample is a centre

    @classmethod
    def given(cls, points: Ragged, centers: np.ndarray) -> Seeds:
        count = len(centers)
        unread = Ragged(points.arenas, points.addresses, np.ones(count, np.int64), points.height, points.dtype)
        return cls(unread, centers, np.full(count, centers.shape[1]), np.zeros(count, np.int64))


def draw_seeds(backend: Backend, points: Ragged, n_balls: int, draws: Draws) -> Seeds:
    """Phases often differ in the tails, so far rows are likelier seeds."""
    rng = draws.generator("centres")
    size = sample_size(points.widths, tuning.ROWS_A_CENTER * n_balls)
    sample = backend.run(Spread(points, Sample(points.widths, size, rng.random())))
    mixing = rng.uniform(1, 2, points.height).astype(np.float32)
    chances = rng.exponential(size=size).astype(np.float32) ** 2
    drawn = backend.run(DrawSeeds(sample, ForAll(mixing), ForAll(chances), min(n_balls, size)))
    steps = tuning.LLOYD_STEPS * (drawn.n_distinct > n_balls)
    return Seeds(sample, drawn.centers, np.minimum(drawn.n_distinct, n_balls), steps)


def grow_balls(
    backend: Backend, points: Ragged, seeds: Seeds, fraction: float, is_single_fit: bool
) -> tuple[Balls, Ragged]:
    """The balls, and their membership bits. All members have the same number of seeds."""
    centers = np.ascontiguousarray(seeds.centers[:, : seeds.n_balls[0]])
    size = np.maximum(np.rint(fraction * points.widths), 1)
    grown = backend.run(GrowBalls(points, centers, size.astype(np.int64), seeds.sample, seeds.steps, is_single_fit))
    return Balls(grown.centers, grown.radii), grown.bits
