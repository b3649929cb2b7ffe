"""Balls: k-means centres, each grown until it holds a fixed share of the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from ..rows.sampling import spread_rows

# Centres need not be good: a converged fit on all rows decodes no better.
_ROWS_PER_CENTER = 20
_LLOYD_STEPS = 5


@dataclass(frozen=True)
class Balls:
    centers: np.ndarray  # (V, D) float32, in scaled units
    radii: np.ndarray  # (V,) float32, squared

    def membership(self, backend: Backend, points: Array) -> Array:
        return backend.membership(points, backend.xp.asarray(self.centers), backend.xp.asarray(self.radii))


def choose_centers(backend: Backend, points: Array, n_balls: int, rng: np.random.Generator) -> Array:
    """``n_balls`` centres, or one for each distinct row of the sample where there are fewer."""
    xp = backend.xp
    rows = spread_rows(xp, points.shape[1], _ROWS_PER_CENTER * n_balls, rng.random())
    sample = xp.take(points, rows, axis=1)
    fingerprint = (sample * xp.asarray(rng.uniform(1, 2, (len(points), 1)))).sum(axis=0)
    distinct = xp.sort(xp.unique(fingerprint, return_index=True)[1])
    # Phases often differ in the tails, so far rows are likelier seeds: k-means++ at a fraction of its cost.
    squared = (xp.take(sample, distinct, axis=1) ** 2).sum(axis=0)
    share_beyond = 1.02 - (xp.argsort(xp.argsort(squared, kind="stable")) + 1.0) / len(distinct)
    draws = xp.asarray(rng.exponential(size=_ROWS_PER_CENTER * n_balls))[: len(distinct)]
    chosen = distinct[xp.argsort(draws * xp.sqrt(share_beyond))[:n_balls]]
    seeds = xp.ascontiguousarray(xp.take(sample, chosen, axis=1).T)
    return seeds if len(distinct) <= n_balls else backend.move_centers(sample, seeds, _LLOYD_STEPS)


def grow_balls(backend: Backend, points: Array, centers: Array, fraction: float) -> tuple[Balls, Array]:
    radii, bits = backend.grow_balls(points, centers, max(1, round(fraction * points.shape[1])))
    return Balls(backend.to_host(centers), backend.to_host(radii)), bits
