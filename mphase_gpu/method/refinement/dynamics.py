"""Serial dependence in refinement.

A row's innovation is what one linear prediction, shared by all phases, leaves of it. Given the past,
its density in a phase is its plain density there times a dependence factor. The first part is refined
as independent rows are. This module fits the second, with a kernel whose tails follow the data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import lgamma, log
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from ..rows.sampling import spread_rows
from .basis import whitening
from .regression import choice_cost, supported_signal

Dot = Callable[[Array, Array], Array]

_FREEDOMS = (2.0, 3.0, 5.0, 8.0, 15.0, 40.0, 200.0)
_MOST_PRODUCTS = 128


@dataclass(frozen=True)
class Dynamics:
    """Every matrix acts on a point with a one appended."""

    to_innovation: np.ndarray  # (d, D + 1) float32
    given_past: np.ndarray  # (k, d, D + 1) float32: to each phase's whitened prediction error
    alone: np.ndarray  # (k, d, D + 1) float32: to each phase's whitened innovation
    log_volume: np.ndarray  # (k,) float32: log determinant of the first whitening over the second
    freedom: float

    def log_factors(self, xp: Any, points: Array, dot: Dot) -> tuple[Array, Array]:
        """(k, N) each: the log dependence factor, and the kernel's weight of each row."""

        def stretch(matrices: np.ndarray) -> Array:
            errors = affine(xp, matrices.reshape(-1, matrices.shape[2]), points, dot)
            errors = (errors * errors).reshape(*matrices.shape[:2], -1)
            return sum((errors[:, column] for column in range(matrices.shape[1])), self.freedom)

        power, given_past = self.freedom + len(self.to_innovation), stretch(self.given_past)
        factors = 0.5 * power * xp.log(stretch(self.alone) / given_past) + xp.asarray(self.log_volume)[:, None]
        return factors, power / given_past

    def reordered(self, order: np.ndarray) -> Dynamics:
        return replace(
            self,
            given_past=self.given_past[order],
            alone=self.alone[order],
            log_volume=self.log_volume[order],
        )


def affine(xp: Any, matrix: np.ndarray, points: Array, dot: Dot) -> Array:
    on_device = xp.asarray(matrix, dtype=xp.float32)
    return dot(on_device[:, :-1], points) + on_device[:, -1:]


def _moments(backend: Backend, lines: Array, weights: Array) -> np.ndarray:
    return backend.to_host((lines * weights) @ lines.T).astype(np.float64)


def _whitened(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    root = np.linalg.cholesky(covariance + 1e-5 * (1 + np.trace(covariance)) * np.eye(len(covariance)))
    return np.linalg.inv(root), -float(np.log(np.diag(root)).sum())


class Innovations:
    """The shared prediction, and the series as whitened (past, innovation, one) lines."""

    def __init__(self, backend: Backend, points: Array, n_columns: int) -> None:
        xp = backend.xp
        self._backend, self._points = backend, points
        n_past = len(points) - n_columns
        self._past, self._now = slice(0, n_past), slice(n_past, -1)
        sample = xp.take(points, xp.asarray(spread_rows(points.shape[1], 20_000)), axis=1).astype(xp.float64)
        sample = xp.concatenate([sample, xp.ones((1, sample.shape[1]))])
        weights, self._freedom = xp.ones(sample.shape[1]), _FREEDOMS[-1]
        for _ in range(4):
            self._to_lines = self._decorrelate(_moments(backend, sample, weights / weights.sum()))
            squared = ((xp.asarray(self._to_lines[self._now]) @ sample) ** 2).sum(axis=0)
            fits = [self._kernel_fit(squared, freedom) for freedom in _FREEDOMS]
            self._freedom = _FREEDOMS[int(xp.argmax(xp.stack(fits)))]
            weights = 1 / (self._freedom + squared)
        self._lines = affine(xp, self._to_lines, points, xp.matmul)
        self.to_innovation = self._to_lines[self._now].astype(np.float32)

    def _kernel_fit(self, squared: Array, freedom: float) -> Array:
        half = (len(self._points) - self._past.stop) / 2
        constant = lgamma(freedom / 2 + half) - lgamma(freedom / 2) - half * log(freedom)
        return constant - (freedom / 2 + half) * self._backend.xp.log1p(squared / freedom).mean()

    def _decorrelate(self, moments: np.ndarray) -> np.ndarray:
        past, now, mean = self._past, self._now, moments[-1]
        centered = np.eye(len(mean))
        centered[:-1, -1] = -mean[:-1]
        white_past = whitening(centered[past] @ moments @ centered[past].T)[0] @ centered[past]
        errors = centered[now] - centered[now] @ moments @ white_past.T @ white_past
        return np.vstack([white_past, whitening(errors @ moments @ errors.T)[0] @ errors, centered[-1]])

    def products(self) -> Array:
        """Innovation times past, bounded: lines whose local means follow the local dependence."""
        xp, past, now = self._backend.xp, self._lines[self._past], self._lines[self._now]
        past, now = (lines / xp.sqrt(1 + lines * lines / 8) for lines in (past, now))
        if len(past) * len(now) <= _MOST_PRODUCTS:
            return (past[:, None] * now).reshape(-1, now.shape[1])
        return (past.reshape(-1, *now.shape) * now).reshape(-1, now.shape[1])

    def fit(self, probabilities: Array, row_weights: Array | float) -> tuple[Dynamics, float]:
        """Each phase's own prediction, shrunk toward the shared one, and its cost in marginal likelihood."""
        backend, past, now = self._backend, self._past, self._now
        sizes = backend.to_host(probabilities.sum(axis=1)).astype(np.float64) + 1
        identity = np.eye(len(self._lines))
        centered, scatter, slopes, scores = [], [], [], []
        for weights, size in zip(probabilities * row_weights, sizes, strict=True):
            moments = _moments(backend, self._lines, weights) + identity
            centered.append(identity - np.outer(moments[-1] / moments[-1, -1], identity[-1]))
            scatter.append(centered[-1] @ moments @ centered[-1].T / size)
            precision = np.linalg.inv(scatter[-1][past, past])
            slopes.append(scatter[-1][now, past] @ precision)
            noise = np.outer(np.diag(scatter[-1][now, now]), np.diag(precision)) / size
            scores.append(slopes[-1] ** 2 / noise)
        free = len(sizes) - 1
        signal = supported_signal(np.sum(scores, axis=0).ravel() / free, np.zeros(scores[0].size, int), free)
        kept = (signal / (1 + signal)).reshape(scores[0].shape)

        given_past, alone, log_volume = [], [], []
        for center, covariance, slope in zip(centered, scatter, slopes, strict=True):
            errors = identity[now] - (kept * slope) @ identity[past]
            first, first_volume = _whitened(errors @ covariance @ errors.T)
            second, second_volume = _whitened(covariance[now, now])
            given_past.append(first @ errors @ center @ self._to_lines)
            alone.append(second @ center[now] @ self._to_lines)
            log_volume.append(first_volume - second_volume)
        arrays = (np.array(values, np.float32) for values in (given_past, alone, log_volume))
        dynamics = Dynamics(self.to_innovation, next(arrays), next(arrays), next(arrays), self._freedom)
        return dynamics, 0.5 * free * float(np.log1p(signal).sum() + kept.sum()) + choice_cost(signal)

    def cross(self, lines: Array, probabilities: Array) -> np.ndarray:
        return self._backend.to_host(lines @ probabilities.T)

    def unchanging(self) -> Dynamics:
        """The dynamics of a single phase."""
        same = self.to_innovation[None]
        return Dynamics(self.to_innovation, same, same, np.zeros(1, np.float32), self._freedom)

    def log_factors(self, dynamics: Dynamics) -> tuple[Array, Array]:
        return dynamics.log_factors(self._backend.xp, self._points, self._backend.xp.matmul)
