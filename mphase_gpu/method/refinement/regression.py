"""A density ratio by logistic regression, in which each effect must earn its place.

By Bayes' rule P(phase | row) / P(phase) is the phase's density over the overall one, so fitting the left
side to the current probabilities gives the evidence with no model of either density.
"""

from __future__ import annotations

from functools import cache
from math import lgamma

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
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


def by_phase(weights: Array, lines: Array) -> Array:
    """``weights @ lines``. BLAS is slow at it for a single line, which is the usual case of two phases."""
    return weights * lines if len(lines) == 1 else weights @ lines


def supported_signal(scores: np.ndarray, group: np.ndarray, free: int) -> np.ndarray:
    """Prior variance over noise variance, from squared z-scores averaged over ``free`` contrasts."""
    sizes = np.maximum(np.bincount(group), 1)
    shared = np.bincount(group, np.minimum(scores, _OWN_BAR)) / sizes - _GROUP_BAR
    own = scores - 1 - (_OWN_BAR - 1) / np.sqrt(free)
    return np.maximum(
        np.maximum(own, shared[group] * (sizes[group] > 1)), _LEAST_SIGNAL / np.sqrt(1 + sizes[group] / 10)
    )


def choice_cost(signal: np.ndarray) -> float:
    """The log number of ways to pick the effects that are in use. Among many, some always fit by chance."""
    used = float((signal / (1 + signal))[signal > 0.2].sum())
    return lgamma(len(signal) + 1) - lgamma(used + 1) - lgamma(len(signal) - used + 1)


class Regression:
    """Logits are the design's effects plus one multiple of the balls' evidence.

    The parameters are (k - 1) x E effects and then that multiple. It may not be negative: a row's own
    label is left out of the balls' evidence, and a negative multiple would read it back from the hole.
    """

    def __init__(self, backend: Backend, design: Design, shares: np.ndarray) -> None:
        xp, n_phases = backend.xp, len(shares)
        self._backend, self._design = backend, design
        self._contrasts = xp.asarray(contrasts(n_phases), dtype=np.float32)
        self._shape = n_phases - 1, len(design.group)
        self._is_slope = np.append(np.tile(design.group > 0, n_phases - 1), True)
        self._prior = np.where(self._is_slope, 0.05, 1e4)
        self._parameters = np.zeros(len(self._prior))
        self._parameters[~self._is_slope] = intercepts = np.log(shares) @ contrasts(n_phases)
        self._design_logits = xp.asarray(intercepts[:, None], dtype=np.float32)

    @property
    def ball_weight(self) -> float:
        return max(float(self._parameters[-1]), 0.0)

    @property
    def weights(self) -> np.ndarray:
        """(k - 1, F): each contrast on the basis's own features."""
        return self._parameters[:-1].reshape(self._shape) @ self._design.to_effects

    @property
    def complexity(self) -> float:
        """The log Occam factor: what the fitted effects cost in marginal likelihood."""
        return self._cost(self._parameters) + 0.5 * self._log_volume + self._choice_cost

    def use_balls(self, log_ratios: Array) -> None:
        self._balls = self._contrasts.T @ log_ratios
        self._evaluate()

    def fit(self, targets: Array, temper: float, rethink: bool) -> None:
        """Move toward ``targets`` (k, N) until a step gains little.

        Without ``rethink``, the last curvature and priors serve again, which is enough near the end.
        """
        xp = self._backend.xp
        wanted = self._contrasts.T @ targets
        for _ in range(_MOST_STEPS):
            old, logits, log_total = self._parameters, self.logits, self._log_total
            gradient = temper * self._gradient(wanted - self._contrasts.T @ self.fitted)
            if rethink:
                self._rethink(gradient, temper)
            move = self._covariance @ (gradient - old / self._prior)
            if old[-1] + move[-1] < 0:
                move -= self._covariance[-1] * (old[-1] + move[-1]) / self._covariance[-1, -1]
            for _ in range(_HALVINGS):
                self._parameters = old + move
                self._design_logits = xp.asarray(self.weights, dtype=np.float32) @ self._design.features
                self._evaluate()
                gain = float(
                    xp.dot(wanted.ravel(), (self.logits - logits).ravel()) + (log_total - self._log_total).sum()
                )
                if temper * gain > self._cost(self._parameters) - self._cost(old) - 0.1:
                    break
                move /= 2
            if gain < _ENOUGH * targets.shape[1]:
                break
            rethink = True

    def _cost(self, parameters: np.ndarray) -> float:
        return 0.5 * float(parameters @ (parameters / self._prior))

    def _evaluate(self) -> None:
        """Sets ``logits`` (k - 1, N) by contrast, and ``fitted`` and ``log_fitted`` (k, N) by phase."""
        xp = self._backend.xp
        self.logits = self.ball_weight * self._balls
        self.logits += self._design_logits
        self.log_fitted = by_phase(self._contrasts, self.logits)
        self._log_total = self.log_fitted.max(axis=0)
        self.log_fitted -= self._log_total
        self.fitted = xp.exp(self.log_fitted)
        total = self.fitted.sum(axis=0)
        self.fitted /= total
        self.log_fitted -= xp.log(total, out=total)
        self._log_total += total

    def _gradient(self, errors: Array) -> np.ndarray:
        effects = self._backend.to_host(errors @ self._design.features.T) @ self._design.to_effects.T
        return np.append(effects, float(self._backend.xp.dot(errors.ravel(), self._balls.ravel())))

    def _curvature(self) -> np.ndarray:
        xp, design, (free, size) = self._backend.xp, self._design, self._shape
        fitted, balls = (xp.take(lines, design.rows, axis=1) for lines in (self.fitted, self._balls))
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
        return self._backend.to_host(curvature).astype(np.float64) * (self.fitted.shape[1] / len(design.rows))

    def _revise_prior(self, estimate: np.ndarray, variance: np.ndarray) -> None:
        """Empirical Bayes: judge each effect by what the rows say of it with its own prior taken out."""
        free = self._shape[0]
        precision = np.maximum(1 / variance - 1 / self._prior, 1e-3)
        scores = (estimate / variance) ** 2 / precision
        signal = supported_signal(scores[:-1].reshape(self._shape).mean(axis=0), self._design.group, free)
        self._choice_cost = choice_cost(signal)
        effects = signal / precision[:-1].reshape(self._shape).mean(axis=0)
        balls = max(scores[-1] * (estimate[-1] > 0) - _OWN_BAR, _LEAST_SIGNAL) / precision[-1]
        revised = np.minimum(np.append(np.tile(effects, free), balls), _WIDEST_PRIOR)
        # Halfway on a log scale: two effects that stand in for each other would else leave and return together.
        self._prior = np.where(self._is_slope, np.sqrt(revised * self._prior), self._prior)

    def _rethink(self, gradient: np.ndarray, temper: float) -> None:
        curvature = temper * self._curvature()
        curvature.flat[:: len(curvature) + 1] = (1 + 1e-5) * np.abs(curvature.diagonal()) + 1e-6  # float32 rounding
        covariance = np.linalg.inv(curvature + np.diag(1 / self._prior))
        self._revise_prior(covariance @ (gradient + curvature @ self._parameters), covariance.diagonal())
        precision = curvature + np.diag(1 / self._prior)
        self._covariance = np.linalg.inv(precision)
        self._log_volume = float(np.linalg.slogdet((precision * self._prior)[self._is_slope][:, self._is_slope])[1])
