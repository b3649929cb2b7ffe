"""A density ratio by logistic regression, in which each effect must earn its place.

By Bayes' rule P(phase | row) / P(phase) is the phase's density over the overall one, so fitting the left
side to the current probabilities gives the evidence with no model of either density.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from .design import Design

_OWN_BAR = 4.0  # squared z-score above which an effect keeps a prior variance of its own
_GROUP_BAR = 1.5  # and the mean over a group above which all of its effects share one
_LEAST_SIGNAL = 0.02  # an effect is never shut out for good
_WIDEST_PRIOR = 25.0
_HALVINGS = 12
_MOST_STEPS = 6
_ENOUGH = 0.1  # gain a row; below it, new probabilities are worth more than another step


@cache
def contrasts(n_phases: int) -> np.ndarray:
    """(k, k - 1) orthonormal columns that sum to zero, so that no phase is the baseline."""
    helmert = np.triu(np.ones((n_phases, n_phases - 1))) - np.diag(np.arange(1.0, n_phases), -1)[:, :-1]
    return helmert / np.linalg.norm(helmert, axis=0)


def supported_signal(scores: np.ndarray, group: np.ndarray, free: int) -> np.ndarray:
    """Prior variance over noise variance, from squared z-scores averaged over ``free`` contrasts."""
    sizes = np.maximum(np.bincount(group), 1)
    shared = np.bincount(group, np.minimum(scores, _OWN_BAR)) / sizes - _GROUP_BAR
    own = scores - 1 - (_OWN_BAR - 1) / np.sqrt(free)
    return np.maximum(np.maximum(own, shared[group] * (sizes[group] > 1)), _LEAST_SIGNAL / np.sqrt(1 + sizes[group] / 10))


def log_softmax(xp: Any, logits: Array) -> Array:
    """In place, along axis 0."""
    logits -= logits.max(axis=0)
    logits -= xp.log(xp.exp(logits).sum(axis=0))
    return logits


class Regression:
    """Logits are an offset, plus the design's effects, plus one multiple of the balls' evidence.

    The parameters are (k - 1) x E effects and then that multiple. It may not be negative: a row's own
    label is left out of the balls' evidence, and a negative multiple would read it back from the hole.
    """

    def __init__(self, backend: Backend, design: Design, n_phases: int) -> None:
        self._backend, self._design = backend, design
        self._contrasts = backend.xp.asarray(contrasts(n_phases), dtype=np.float32)
        self._shape = n_phases - 1, len(design.group)
        self._parameters = np.zeros(self._shape[0] * self._shape[1] + 1)
        self._is_slope = np.append(np.tile(design.group > 0, n_phases - 1), True)
        self._prior = np.where(self._is_slope, 0.05, 1e4)
        self._design_logits = backend.xp.zeros((n_phases - 1, design.features.shape[1]), np.float32)
        self.complexity = 0.0  # the log Occam factor: what the fitted effects cost in marginal likelihood

    @property
    def ball_weight(self) -> float:
        return float(self._parameters[-1])

    @property
    def weights(self) -> np.ndarray:
        """(k - 1, F): each contrast on the basis's own features."""
        return self._parameters[:-1].reshape(self._shape) @ self._design.to_effects

    def fit(self, targets: Array, offset: Array, balls: Array, temper: float) -> Array:
        """Move toward ``targets`` (k, N) until a step gains little. Returns the log probabilities."""
        xp = self._backend.xp
        after = self._log_probabilities(offset, balls)
        for _ in range(_MOST_STEPS):
            before, old = after, self._parameters
            move, log_volume = self._newton_move(xp.exp(before), targets, balls, temper)
            for _ in range(_HALVINGS):
                self._parameters = old + move
                self._design_logits = xp.asarray(self.weights, dtype=np.float32) @ self._design.features
                after = self._log_probabilities(offset, balls)
                gain = float(xp.dot(targets.ravel(), (after - before).ravel()))
                if temper * gain > self._cost(self._parameters) - self._cost(old) - 0.1:
                    break
                move /= 2
            if gain < _ENOUGH * targets.shape[1]:
                break
        self.complexity = self._cost(self._parameters) + 0.5 * log_volume
        return after

    def _cost(self, parameters: np.ndarray) -> float:
        return 0.5 * float((parameters**2 / self._prior).sum())

    def _log_probabilities(self, offset: Array, balls: Array) -> Array:
        xp = self._backend.xp
        logits = xp.dot(self._contrasts, self._design_logits + self.ball_weight * balls)
        logits += offset
        return log_softmax(xp, logits)

    def _gradient(self, residuals: Array, balls: Array) -> np.ndarray:
        errors = self._contrasts.T @ residuals
        effects = self._backend.to_host(errors @ self._design.features.T) @ self._design.to_effects.T
        return np.append(effects, float(self._backend.xp.dot(errors.ravel(), balls.ravel())))

    def _curvature(self, fitted: Array, balls: Array) -> np.ndarray:
        xp, design, (free, size) = self._backend.xp, self._design, self._shape
        fitted, balls, scale = *(xp.take(lines, design.rows, axis=1) for lines in (fitted, balls)), fitted.shape[1]
        mean = self._contrasts.T @ fitted
        weights = (self._contrasts.T[:, None] * self._contrasts.T) @ fitted - mean[:, None] * mean
        curvature = xp.empty((free * size + 1,) * 2, np.float32)
        for a in range(free):
            for b in range(a + 1):
                first, second = slice(a * size, (a + 1) * size), slice(b * size, (b + 1) * size)
                curvature[first, second] = curvature[second, first] = (design.sample * weights[a, b]) @ design.sample.T
        weighted_balls = (weights * balls).sum(axis=1)
        curvature[-1, :-1] = curvature[:-1, -1] = (weighted_balls @ design.sample.T).ravel()
        curvature[-1, -1] = (weighted_balls * balls).sum()
        return self._backend.to_host(curvature).astype(np.float64) * (scale / len(design.rows))

    def _revise_prior(self, estimate: np.ndarray, variance: np.ndarray) -> None:
        """Empirical Bayes: judge each effect by what the rows say of it with its own prior taken out."""
        free = self._shape[0]
        precision = np.maximum(1 / variance - 1 / self._prior, 1e-3)
        scores = (estimate / variance) ** 2 / precision
        signal = supported_signal(scores[:-1].reshape(self._shape).mean(axis=0), self._design.group, free)
        effects = signal / precision[:-1].reshape(self._shape).mean(axis=0)
        balls = max(scores[-1] * (estimate[-1] > 0) - _OWN_BAR, _LEAST_SIGNAL) / precision[-1]
        revised = np.minimum(np.append(np.tile(effects, free), balls), _WIDEST_PRIOR)
        # Halfway on a log scale: two effects that stand in for each other would else leave and return together.
        self._prior = np.where(self._is_slope, np.sqrt(revised * self._prior), self._prior)

    def _newton_move(self, fitted: Array, targets: Array, balls: Array, temper: float) -> tuple[np.ndarray, float]:
        """The move, and the log of the prior's volume over the posterior's."""
        curvature = temper * self._curvature(fitted, balls)
        curvature += np.diag(1e-5 * np.abs(np.diag(curvature)) + 1e-6)  # covers its float32 rounding
        pull = temper * self._gradient(targets - fitted, balls) + curvature @ self._parameters
        covariance = np.linalg.inv(curvature + np.diag(1 / self._prior))
        self._revise_prior(covariance @ pull, np.diag(covariance))

        precision = curvature + np.diag(1 / self._prior)
        wanted = np.linalg.solve(precision, pull)
        if wanted[-1] < 0:
            wanted = np.append(np.linalg.solve(precision[:-1, :-1], pull[:-1]), 0)
        slopes = (precision * self._prior)[self._is_slope][:, self._is_slope]
        return wanted - self._parameters, float(np.linalg.slogdet(slopes)[1])
