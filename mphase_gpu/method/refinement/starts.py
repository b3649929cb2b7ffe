"""Further starts for refinement, from the directions along which the features change most slowly.

Balls blur when most columns are irrelevant, and these starts do not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...backends.driver import Steps
from ...backends.records import Array
from ...backends.requests import Gather, LabelBlocks, Pyramid
from ..paper.hfs import FEWEST_BLOCKS, LARGEST_BLOCK
from ..rows.sampling import spread_rows, steady_rows
from .design import Design
from .run import Problem

_SMALLEST_BLOCK = 8
_CLUSTERED_WINDOWS = 400
_GRADED_WINDOWS = 512


def _kmeans(windows: np.ndarray, n_phases: int, rng: np.random.Generator) -> np.ndarray:
    """Centres of a few hundred points. scikit-learn's set-up alone costs more than this whole start."""
    n_starts, n_windows = 4 * (n_phases - 1), len(windows)
    centers = windows[rng.integers(n_windows, size=(n_starts, 1))]
    norms = (windows**2).sum(axis=1)

    def distances() -> np.ndarray:
        return norms + (centers**2).sum(axis=2, keepdims=True) - 2 * centers @ windows.T

    for _ in range(n_phases - 1):
        chances = np.cumsum(np.maximum(distances().min(axis=1), 0), axis=1)
        picked = (chances < rng.random((n_starts, 1)) * chances[:, -1:]).sum(axis=1)
        centers = np.concatenate([centers, windows[picked, None]], axis=1)
    for _ in range(4 + 2 * n_phases):
        squared = distances()
        member = (squared == squared.min(axis=1, keepdims=True)).astype(np.float64)
        centers = (member @ windows + 1e-9 * centers) / (member.sum(axis=2, keepdims=True) + 1e-9)
    return centers[distances().min(axis=1).sum(axis=1).argmin()]


@dataclass(frozen=True)
class SlowDirections:
    """Block means of the whitened effects at every scale, and how each block covaries with the next."""

    pyramid: Array
    counts: list[int]  # blocks at each scale
    n_rows: int
    covariances: np.ndarray  # (scales, E, E), each of blocks twice as long as its scale's

    @property
    def strengths(self) -> np.ndarray:
        """(scales, directions), strongest first."""
        return np.linalg.eigvalsh(self.covariances)[:, ::-1]

    def labels(self, n_phases: int, rng: np.random.Generator) -> Steps[Array]:
        """Clusters along the slowest directions."""
        level = int(self.strengths[:, : n_phases - 1].sum(axis=1).argmax())
        directions, windows = yield from self._windows(
            level, n_phases - 1, spread_rows(self.counts[level], _CLUSTERED_WINDOWS)
        )
        centers = _kmeans(windows.T, n_phases, rng)
        return (yield self._least(level, 2 * centers @ directions, (centers**2).sum(axis=1)))

    def grades(self, n_phases: int) -> Steps[Array]:
        """Equal shares of the rows, from low to high along the slowest direction."""
        direction, (path,) = yield from self._windows(0, 1, steady_rows(self.counts[0], _GRADED_WINDOWS))
        # Halfway between two windows, where no rounding can move one across.
        ordered, places = np.sort(path), np.arange(1, n_phases) * len(path) // n_phases
        cuts = (ordered[places] + ordered[np.minimum(places + 1, len(path) - 1)]) / 2
        return (yield self._least(0, np.arange(n_phases)[:, None] * direction, np.cumsum([0, *cuts])))

    def _blocks(self, level: int) -> range:
        return range(sum(self.counts[:level]), sum(self.counts[: level + 1]))

    def _windows(self, level: int, n_directions: int, sample: np.ndarray) -> Steps[tuple[np.ndarray, np.ndarray]]:
        """The directions, and along them the sampled blocks with half of each neighbour."""
        directions, blocks = (
            np.linalg.eigh(self.covariances[level])[1][:, ::-1][:, :n_directions].T,
            self._blocks(level),
        )
        around = np.clip(sample + np.arange(-1, 2)[:, None], 0, len(blocks) - 1).ravel() + blocks.start
        paths = (directions @ (yield Gather(self.pyramid, around))).reshape(len(directions), 3, -1)
        return directions, paths[:, 1] + 0.5 * (paths[:, 0] + paths[:, 2])

    def _least(self, level: int, weights: np.ndarray, bias: np.ndarray) -> LabelBlocks:
        return LabelBlocks(self.pyramid, self._blocks(level), _SMALLEST_BLOCK << level, self.n_rows, weights, bias)


def find_slow(lines: Array, whitening: np.ndarray) -> Steps[SlowDirections | None]:
    """None for a series too short or too plain to have slow directions."""
    counts = [lines.shape[1] // _SMALLEST_BLOCK]
    while counts[-1] >= 2 * FEWEST_BLOCKS and _SMALLEST_BLOCK << (len(counts) - 1) < LARGEST_BLOCK:
        counts.append(counts[-1] // 2)
    if not len(whitening) or len(counts) < 2:
        return None
    pyramid, products = yield Pyramid(lines, whitening, _SMALLEST_BLOCK, counts)
    products = products / np.sqrt(counts[1:])[:, None, None]
    return SlowDirections(pyramid, counts, lines.shape[1], products + products.transpose(0, 2, 1))


def _decorrelating(sample: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((sample @ sample.T).astype(np.float64) / sample.shape[1])
    return (vectors / np.sqrt(np.maximum(values, 0) + 0.05)) @ vectors.T


def effect_whitening(design: Design) -> np.ndarray:
    """From features to nearly uncorrelated effects."""
    trust = np.where(design.group[1:] > 4, 0.7, 1.0)  # in higher orders, noise is the likelier cause
    return trust[:, None] * _decorrelating(design.sample[1:]) @ design.to_effects[1:]


def slow_directions(problem: Problem) -> Steps[list[SlowDirections]]:
    found = [(yield from find_slow(problem.design.features, effect_whitening(problem.design)))]
    if problem.innovations:
        products = problem.innovations.products()
        sample = yield Gather(products, spread_rows(products.shape[1], 2048))
        found.append((yield from find_slow(products, _decorrelating(sample))))
    return [each for each in found if each]


def spread_start(problem: Problem, n_phases: int, rng: np.random.Generator) -> Steps[Array | None]:
    """A last resort from the overall spread alone, since many features can drown a faint change in it."""
    slow = yield from find_slow(problem.design.features, problem.design.to_effects[1:2])
    return (yield from slow.labels(n_phases, rng)) if slow else None
