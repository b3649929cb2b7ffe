"""A second start for refinement: cluster the directions along which the features change most slowly.

Balls blur when most columns are irrelevant, and this start does not.
"""

from __future__ import annotations

import math

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from ..paper.hfs import FEWEST_BLOCKS, LARGEST_BLOCK
from ..rows.sampling import spread_rows
from .design import Design
from .run import Problem

_SMALLEST_BLOCK = 8
_CLUSTERED_WINDOWS = 400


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


class SlowDirections:
    """Block means of the whitened effects at every scale, and how each block covaries with the next."""

    def __init__(self, backend: Backend, lines: Array, whitening: np.ndarray) -> None:
        xp = backend.xp
        self._backend, self._n_rows = backend, lines.shape[1]
        self._levels: list[Array] = []
        self.strengths: np.ndarray = np.empty((0, 1))  # (scales, directions), strongest first
        n_blocks = self._n_rows // _SMALLEST_BLOCK
        if not len(whitening) or n_blocks < 2 * FEWEST_BLOCKS:
            return
        blocks = lines[:, : n_blocks * _SMALLEST_BLOCK].reshape(-1, n_blocks, _SMALLEST_BLOCK)
        means = blocks @ xp.full(_SMALLEST_BLOCK, 1 / _SMALLEST_BLOCK, xp.float32)
        means -= means.mean(axis=1, keepdims=True)
        means = xp.asarray(whitening, dtype=xp.float32) @ means
        covariances = []
        while means.shape[1] >= 2 * FEWEST_BLOCKS and _SMALLEST_BLOCK << len(self._levels) < LARGEST_BLOCK:
            self._levels.append(means)
            means = (means[:, 1::2] + means[:, :-1:2]) * math.sqrt(0.5)
            covariances.append(means[:, 1:] @ means[:, :-1].T / math.sqrt(means.shape[1]))
        stacked = backend.to_host(xp.stack(covariances)).astype(np.float64)
        self._covariances = stacked + stacked.transpose(0, 2, 1)
        self.strengths = np.linalg.eigvalsh(self._covariances)[:, ::-1]

    def labels(self, n_phases: int, rng: np.random.Generator) -> Array | None:
        """(N,) int16, or None for a series too short or too plain to have slow directions."""
        if not self._levels:
            return None
        xp = self._backend.xp
        level = int(self.strengths[:, : n_phases - 1].sum(axis=1).argmax())
        windows = self._windows(level, n_phases - 1)
        sample = xp.take(windows, spread_rows(xp, windows.shape[1], _CLUSTERED_WINDOWS), axis=1)
        centers = xp.asarray(_kmeans(self._backend.to_host(sample).T.astype(np.float64), n_phases, rng))
        nearest = xp.argmin((centers**2).sum(axis=1)[:, None] - 2 * centers @ windows, axis=0).astype(xp.int16)
        return self._of_rows(nearest, level)

    def grades(self, n_phases: int) -> Array | None:
        """Equal shares of the rows, from low to high along the slowest direction."""
        if not self._levels:
            return None
        xp, (path,) = self._backend.xp, self._windows(0, 1)
        cuts = xp.sort(path)[xp.arange(1, n_phases) * len(path) // n_phases]
        return self._of_rows(xp.searchsorted(cuts, path).astype(xp.int16), 0)

    def _windows(self, level: int, n_directions: int) -> Array:
        xp, directions = self._backend.xp, np.linalg.eigh(self._covariances[level])[1][:, ::-1][:, :n_directions]
        paths = xp.asarray(directions.T, dtype=xp.float32) @ self._levels[level]
        padded = xp.concatenate([paths[:, :1], paths, paths[:, -1:]], axis=1)
        return paths + 0.5 * (padded[:, 2:] + padded[:, :-2])

    def _of_rows(self, labels: Array, level: int) -> Array:
        xp = self._backend.xp
        return labels[xp.minimum(xp.arange(self._n_rows) // (_SMALLEST_BLOCK << level), len(labels) - 1)]


def _decorrelating(backend: Backend, sample: Array) -> np.ndarray:
    values, vectors = np.linalg.eigh(backend.to_host(sample @ sample.T).astype(np.float64) / sample.shape[1])
    return (vectors / np.sqrt(np.maximum(values, 0) + 0.05)) @ vectors.T


def effect_whitening(backend: Backend, design: Design) -> np.ndarray:
    """From features to nearly uncorrelated effects."""
    trust = np.where(design.group[1:] > 4, 0.7, 1.0)  # in higher orders, noise is the likelier cause
    return trust[:, None] * _decorrelating(backend, design.sample[1:]) @ design.to_effects[1:]


def slow_directions(problem: Problem) -> list[SlowDirections]:
    backend, design = problem.backend, problem.design
    found = [SlowDirections(backend, design.features, effect_whitening(backend, design))]
    if problem.innovations:
        products = problem.innovations.products()
        sample = backend.xp.take(products, spread_rows(backend.xp, products.shape[1], 2048), axis=1)
        found.append(SlowDirections(backend, products, _decorrelating(backend, sample)))
    return found


def spread_start(problem: Problem, n_phases: int, rng: np.random.Generator) -> Array | None:
    """A last resort from the overall spread alone, since many features can drown a faint change in it."""
    return SlowDirections(problem.backend, problem.design.features, problem.design.to_effects[1:2]).labels(
        n_phases, rng
    )
