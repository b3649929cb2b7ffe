"""Further starts for refinement, from the directions along which the features change most slowly.

Balls blur when most columns are irrelevant, and these starts do not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.algebra import turned
from ...backends.groups import Ragged, take
from ...backends.numpy.axes import decorrelate
from ...backends.protocol import Backend
from ...backends.records import OnDevice
from ...backends.requests import SCALES, ArgMax, Decorrelate, Gather, LabelBlocks, Logits, Pyramid
from ...backends.sampling import spread_rows
from .. import tuning
from ..paper.hfs import FEWEST_BLOCKS
from ..rows.sampling import Draws, rounded_down
from .design import Design
from .run import Problem

_SMALLEST_BLOCK = 8
_RIDGE = 0.05  # so that decorrelating magnifies no direction of mere noise
FEWEST_ROWS = 2 * FEWEST_BLOCKS * _SMALLEST_BLOCK  # with fewer there are no two scales


def kmeans(points: np.ndarray, n_phases: int, draws: Draws, effort: int = 1) -> np.ndarray:
    """(members, k, d): the best of several k-means++ starts on a few hundred points (members, d, M)."""
    n_starts = 4 * effort * (n_phases - 1)
    points = points.astype(np.float32)
    chances = draws.generator("k-means", n_phases).random((n_phases, n_starts, 1))
    members = np.arange(len(points))[:, None]
    rows = turned(points)
    norms = (points * points).sum(axis=1)[:, None]
    counted = np.concatenate([rows, np.ones_like(rows[:, :, :1])], axis=2)

    def distances(centers: np.ndarray) -> np.ndarray:
        """(members, k, starts, M), less the points' own squared lengths, from centres (members, k, starts, d)."""
        terms = np.concatenate([-2 * centers, (centers * centers).sum(axis=3, keepdims=True)], axis=3)
        return (terms.reshape(len(points), -1, terms.shape[3]) @ turned(counted)).reshape(*centers.shape[:3], -1)

    centers = rows[:, None, (chances[0, :, 0] * points.shape[2]).astype(np.int64)]
    for chance in chances[1:]:
        totals = np.cumsum(np.maximum(distances(centers).min(axis=1) + norms, 0), axis=2)
        picked = np.minimum((totals < chance * totals[:, :, -1:]).sum(axis=2), points.shape[2] - 1)
        centers = np.concatenate([centers, rows[members, picked][:, None]], axis=1)
    for _ in range(effort * (4 + 2 * n_phases)):
        squared = distances(centers)
        nearest = (squared == squared.min(axis=1, keepdims=True)).astype(np.float32)
        sums = (nearest.reshape(len(points), -1, points.shape[2]) @ counted).reshape(*centers.shape[:3], -1)
        centers = (sums[..., :-1] + 1e-6 * centers) / (sums[..., -1:] + 1e-6)
    return centers[members[:, 0], :, distances(centers).min(axis=1).sum(axis=2).argmin(axis=1)].astype(np.float64)


@dataclass
class SlowDirections:
    """Block means of the whitened effects at every scale, and how each block covaries with the next."""

    pyramid: OnDevice
    counts: np.ndarray  # (SCALES,) blocks at each scale
    n_rows: np.ndarray
    covariances: np.ndarray  # (SCALES - 1, E, E), each of blocks twice as long as its scale's

    def strengths(self) -> np.ndarray:
        """(members, SCALES - 1, E), strongest first; minus infinity at a scale that a member is too short for."""
        strengths = np.full(self.covariances.shape[:3], -np.inf)
        is_used = self.counts[:, 1:] > 0
        strengths[is_used] = np.linalg.eigvalsh(self.covariances[is_used])[:, ::-1]
        return strengths

    def clusters(self, backend: Backend, n_phases: int, draws: Draws, skipped: int = 0) -> Ragged:
        """Labels by k-means along the slowest directions, after the ``skipped`` very slowest."""
        level = self.strengths()[:, :, skipped : skipped + n_phases - 1].sum(axis=2).argmax(axis=1)
        directions = self._directions(level)[:, skipped : skipped + n_phases - 1]
        centers = kmeans(self._paths(backend, level, directions), n_phases, draws)
        return self.least(backend, level, 2 * centers @ directions, (centers**2).sum(axis=2))

    def quantiles(self, backend: Backend, n_phases: int) -> Ragged:
        """Labels with equal shares of the rows, from low to high along the slowest direction. No seed moves them."""
        level = np.zeros(len(self.n_rows), np.int64)
        direction = self._directions(level)[:, :1]
        ordered = np.sort(self._paths(backend, level, direction, 2)[:, 0])
        # Between two windows, where no rounding can move one across.
        places = np.arange(1, n_phases) * ordered.shape[1] // n_phases
        cuts = ordered[:, places] + 1e-4 * (ordered[:, -1:] - ordered[:, :1])
        return self.least(
            backend, level, np.arange(n_phases)[:, None] * direction, np.pad(cuts.cumsum(axis=1), ((0, 0), (1, 0)))
        )

    def _directions(self, level: np.ndarray) -> np.ndarray:
        return turned(np.linalg.eigh(self.covariances[np.arange(len(level)), level])[1][:, :, ::-1])

    def _blocks(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self.counts[np.arange(len(level)), level]
        return self.counts.cumsum(axis=1)[np.arange(len(level)), level] - count, count

    def _paths(self, backend: Backend, level: np.ndarray, directions: np.ndarray, effort: int = 1) -> np.ndarray:
        """(members, directions, M): a sample of the blocks, each with half of each neighbour."""
        first, count = (each[:, None, None] for each in self._blocks(level))
        sample = spread_rows(rounded_down(count[:, 0], 6), effort * tuning.START_WINDOWS)
        around = np.clip(sample + np.arange(-1, 2)[:, None], 0, count - 1) + first
        blocks = backend.run(Gather(self.pyramid, around.reshape(len(level), -1)))
        paths = (directions.astype(np.float32) @ blocks).reshape(*directions.shape[:2], 3, -1)
        return paths[:, :, 1] + 0.5 * (paths[:, :, 0] + paths[:, :, 2])

    def least(self, backend: Backend, level: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Ragged:
        return backend.run(
            LabelBlocks(self.pyramid, *self._blocks(level), _SMALLEST_BLOCK << level, self.n_rows, weights, bias)
        )


def find_slow(backend: Backend, features: OnDevice, n_rows: np.ndarray, whitening: np.ndarray) -> SlowDirections:
    """The slow directions of members with at least FEWEST_ROWS."""
    counts = (n_rows // _SMALLEST_BLOCK)[:, None] >> np.arange(SCALES)
    counts *= counts >= FEWEST_BLOCKS
    scales = backend.run(Pyramid(features, whitening, _SMALLEST_BLOCK, counts))
    products = scales.products / np.sqrt(np.maximum(counts[:, 1:], 1))[:, :, None, None]
    return SlowDirections(scales.pyramid, counts, n_rows, products + turned(products))


def effect_whitening(backend: Backend, design: Design, series: np.ndarray) -> np.ndarray:
    """(members, E - 1, F): from features to nearly uncorrelated effects."""
    trust = np.where(design.is_high_order[1:], tuning.HIGH_ORDER_TRUST, 1.0)
    slopes = design.effects[series].lines(1, design.effects.height - 1)
    return trust[:, None] * backend.run(Decorrelate(slopes, _RIDGE)) @ design.to_effects[series, 1:]


def slow_directions(problem: Problem, series: np.ndarray) -> list[SlowDirections]:
    """The slow directions of the effects, and with lags of the dependence on the past.

    None for series that are too short.
    """
    backend, design, n_rows = problem.backend, problem.design, problem.n_rows[series]
    if not len(series) or n_rows.min() < FEWEST_ROWS:
        return []
    by_view = [find_slow(backend, take(design.features, series), n_rows, effect_whitening(backend, design, series))]
    if shared := take(problem.innovations, series):
        basis = shared.product_basis()
        n_products = basis.products.shape[1]
        products = basis.of_sample(backend.stack(design.sampled(backend, series, shared.white)))[:, -n_products:]
        scale = 1 / np.sqrt(np.square(products).mean(axis=2, keepdims=True) + 1e-12)
        decorrelating = decorrelate(Decorrelate(Ragged.of_stack(products * scale), _RIDGE))
        whitening = np.pad(decorrelating * turned(scale), ((0, 0), (0, 0), (basis.size - n_products, 0)))
        by_view.append(find_slow(backend, backend.run(basis.features(shared.white)), n_rows, whitening))
    return by_view


def spreads(problem: Problem, series: np.ndarray) -> SlowDirections:
    """The slow direction of the overall spread alone."""
    design = problem.design
    return find_slow(
        problem.backend, take(design.features, series), problem.n_rows[series], design.to_effects[series, 1:2]
    )


def row_start(problem: Problem, series: np.ndarray, n_phases: int, draws: Draws) -> Ragged:
    """k-means on single rows, for phases that are too short to show in any block."""
    backend, design, n_dims = problem.backend, problem.design, problem.design.points.height
    features = take(design.basis, series).of_sample(backend.stack(design.points[series]))
    centers = kmeans(features[:, 2 : 2 + n_dims], n_phases, draws)
    weights = np.zeros((len(series), n_phases, features.shape[1]))
    weights[:, :, 0] = -(centers**2).sum(axis=2)
    weights[:, :, 2 : 2 + n_dims] = 2 * centers
    no_balls = Ragged.absent(problem.n_rows[series], n_phases), np.zeros(len(series))
    return backend.run(ArgMax(backend.run(Logits(take(design.features, series), weights, *no_balls))))
