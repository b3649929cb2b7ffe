"""Balls: k-means centres, each grown until it holds a fixed share of the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import GrowBalls
from ..rows.sampling import spread_rows

# Centres need not be good: a converged fit on all rows decodes no better.
_ROWS_PER_CENTER = 20
_LLOYD_STEPS = 5


@dataclass(frozen=True)
class Balls:
    centers: np.ndarray  # (V, D) float32, in scaled units
    radii: np.ndarray  # (V,) float32, squared


def center_rows(n_rows: int, n_balls: int, rng: np.random.Generator) -> np.ndarray:
    return spread_rows(n_rows, _ROWS_PER_CENTER * n_balls, rng.random())


def _seeds(sample: np.ndarray, n_balls: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """And the steps that move them, which are none where each distinct row of the sample is a centre."""
    fingerprint = (sample * rng.uniform(1, 2, (len(sample), 1))).sum(axis=0)
    distinct = np.sort(np.unique(fingerprint, return_index=True)[1])
    # Phases often differ in the tails, so far rows are likelier seeds: k-means++ at a fraction of its cost.
    ranks = np.empty(len(distinct))
    ranks[np.argsort((sample.take(distinct, axis=1) ** 2).sum(axis=0), kind="stable")] = np.arange(1, len(ranks) + 1)
    draws = rng.exponential(size=_ROWS_PER_CENTER * n_balls)[: len(distinct)]
    chosen = distinct[np.argsort(draws * np.sqrt(1.02 - ranks / len(distinct)))[:n_balls]]
    return np.ascontiguousarray(sample.take(chosen, axis=1).T), _LLOYD_STEPS * (len(distinct) > n_balls)


def grow_around(points: Array, centers: np.ndarray, fraction: float, *lloyd: Any) -> Steps[tuple[Balls, Array]]:
    """The balls, and their membership bits."""
    centers, radii, bits = yield GrowBalls(points, centers, max(1, round(fraction * points.shape[1])), *lloyd)
    return Balls(centers, radii), bits


def grow_balls(
    points: Array, sample: np.ndarray, n_balls: int, fraction: float, rng: np.random.Generator
) -> Steps[tuple[Balls, Array]]:
    """Around the k-means centres of ``sample``."""
    seeds, steps = _seeds(sample, n_balls, rng)
    return (yield from grow_around(points, seeds, fraction, sample, steps))
