"""Weighted k-means on the rows of the emission matrix, which is never built.

A column has two values, so a centroid is the share of its rows in each ball's dense state, and a row's
distance is a base cost plus a jump for each ball that is dense there. A member is one start on a series.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backends.groups import Ragged, take, where
from ...backends.protocol import Backend
from ...backends.records import Centroids, Emissions, Reclustered
from ...backends.requests import Contingency, Recluster, SeedShares, WeighBalls
from ..rows.sampling import Draws
from .hfs import state_rates


@dataclass(frozen=True)
class Effort:
    starts: int
    steps: int
    tolerance: float  # on the share of rows that move, and on the weights' total change


THOROUGH = Effort(starts=4, steps=100, tolerance=1e-3)
ROUGH = Effort(starts=1, steps=4, tolerance=0.02)  # refinement will move the labels anyway
_LEAN = 0.1  # toward a seed's row. Whole rows differ in norm by chance, and the shorter would take nearly every row.


class _Starts(NamedTuple):
    series: np.ndarray
    latest: Reclustered


def cluster(
    backend: Backend, emissions: Emissions, n_phases: int, rule: str, learning_rate: float, effort: Effort, draws: Draws
) -> Reclustered:
    """The best start of each series."""
    segmentation = emissions.segmentation
    n_rows = emissions.n_rows[:, None]
    n_starts = effort.starts * max(1, n_phases - 1)
    sparse, dense = state_rates(segmentation, n_rows)
    contrast = (dense - sparse) ** 2
    series = np.arange(len(n_rows)).repeat(n_starts)
    rows = (draws.generator("clusters", n_phases).random(n_starts * n_phases) * n_rows).astype(np.int64)
    overall = (segmentation.dense_rows / n_rows)[series]
    shares = backend.run(SeedShares(take(segmentation, series), rows.reshape(len(series), n_phases), overall, _LEAN))

    weights = Ragged.repeated(backend.xp.asarray(np.full(contrast.shape[1], 1 / contrast.shape[1])), len(series))
    contrasts = Ragged.of_stack(backend.xp.asarray(contrast))

    def step_from(places: np.ndarray, now: Centroids) -> _Starts:
        return _Starts(
            places, backend.run(Recluster(take(emissions, places), contrasts[places], now, rule, learning_rate))
        )

    starts = step_from(series, Centroids(shares, weights))
    for _ in range(effort.steps - 1):
        if not (moving := starts.latest.unrest >= effort.tolerance).any():
            break
        starts = where(moving, lambda some: step_from(some.series, some.latest.centroids), starts)
    best = starts.latest.scatter.reshape(-1, n_starts).argmax(axis=1)
    return take(starts.latest, best + np.arange(0, len(series), n_starts))


def weights_for(backend: Backend, emissions: Emissions, labels: Ragged, n_phases: int, rule: str) -> np.ndarray:
    """(members, V): the weights that the rule settles on if the labels stay as given."""
    return backend.run(WeighBalls(Contingency(emissions.bits, labels, n_phases, emissions.segmentation), rule))
