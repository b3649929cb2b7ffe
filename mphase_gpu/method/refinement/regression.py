"""A density ratio by logistic regression, in which each effect must earn its place.

By Bayes' rule P(phase | row) / P(phase) is the phase's density over the overall one, so fitting the left
side to the current probabilities gives the evidence with no model of either density.
"""

from __future__ import annotations

from functools import cache
from math import lgamma

import numpy as np
from scipy.linalg import lapack

from ...backends.driver import Steps
from ...backends.records import Array, Regressed
from ...backends.requests import Logits, Regress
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

    def __init__(self, design: Design, shares: np.ndarray) -> None:
        n_phases = len(shares)
        self._design, self._contrasts = design, contrasts(n_phases)
        self._from_first = self._contrasts - self._contrasts[0]
        self._shape = n_phases - 1, len(design.group)
        self._is_slope = np.append(np.tile(design.group > 0, n_phases - 1), True)
        self._prior = np.where(self._is_slope, 0.05, 1e4)
        self._parameters = np.zeros(len(self._prior))
        self._parameters[~self._is_slope] = np.log(shares) @ self._contrasts
        self.balls: Array | None = None  # (k, N): their evidence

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

    def fit(self, targets: Array, temper: float, rethink: bool, far: bool) -> Steps[Regressed]:
        """Move toward ``targets`` (k, N) until a step gains little; ``far`` says to expect several steps.

        Without ``rethink``, the last curvature and priors serve again, which is enough near the end.
        """
        now = yield self.request(targets, True, rethink)
        for _ in range(_MOST_STEPS):
            now = now if now.gradient is not None else (yield self.request(targets, True, True))
            old, objective, gradient = self._parameters, now.cross.trace(), temper * self._gradient(now)
            if rethink:
                self._rethink(gradient, temper * self._curvature(now))
            move = _solve(self._root, gradient - old / self._prior)
            if old[-1] + move[-1] < 0:
                along = _solve(self._root, np.arange(len(old)) == len(old) - 1)
                move -= along * (old[-1] + move[-1]) / along[-1]
            for _ in range(_HALVINGS):
                self._parameters = old + move
                del now  # its lines are large
                now = yield self.request(targets, far, far)
                gain = now.cross.trace() - objective
                if temper * gain > self._cost(self._parameters) - self._cost(old) - 0.1:
                    break
                move /= 2
            if gain < _ENOUGH * targets.shape[1]:
                break
            rethink = True
        return now

    def _cost(self, parameters: np.ndarray) -> float:
        return 0.5 * float(parameters @ (parameters / self._prior))

    def request(self, targets: Array, gradient: bool, sample: bool) -> Regress:
        logits = Logits(self._design.features, self._from_first @ self.weights, self.balls, self.ball_weight)
        return Regress(logits, targets, gradient, self._design.rows if sample else None)

    def _gradient(self, now: Regressed) -> np.ndarray:
        # A row's errors add up to zero, so the first phase's follow from the others'.
        effects = self._from_first[1:].T @ now.gradient @ self._design.to_effects.T
        return np.concatenate((effects.ravel(), (now.ball_gradient,)))

    def _curvature(self, now: Regressed) -> np.ndarray:
        """Its lower triangle."""
        assert now.sample
        (log_fitted, balls), sample, (free, size) = now.sample, self._design.sample, self._shape
        fitted, across = np.exp(np.maximum(log_fitted, -20)), self._contrasts.T.astype(np.float32)
        mean = across @ fitted
        weights = (across[:, None] * across) @ fitted - mean[:, None] * mean
        curvature = np.zeros((free * size + 1,) * 2, order="F")
        for a in range(free):
            for b in range(a + 1):
                curvature[a * size : (a + 1) * size, b * size : (b + 1) * size] = (sample * weights[a, b]) @ sample.T
        if balls is not None:
            balls = across @ balls
            weighted_balls = (weights * balls).sum(axis=1)
            curvature[-1, :-1], curvature[-1, -1] = (weighted_balls @ sample.T).ravel(), (weighted_balls * balls).sum()
        return curvature * (now.log_fitted.shape[1] / len(self._design.rows))

    def _revise_prior(self, estimate: np.ndarray, variance: np.ndarray) -> None:
        """Empirical Bayes: judge each effect by what the rows say of it with its own prior taken out."""
        free = self._shape[0]
        precision = np.maximum(1 / variance - 1 / self._prior, 1e-3)
        scores = (estimate / variance) ** 2 / precision
        signal = supported_signal(scores[:-1].reshape(self._shape).sum(axis=0) / free, self._design.group, free)
        self._choice_cost = choice_cost(signal)
        effects = signal * free / precision[:-1].reshape(self._shape).sum(axis=0)
        balls = max(scores[-1] * (estimate[-1] > 0) - _OWN_BAR, _LEAST_SIGNAL) / precision[-1]
        revised = np.minimum(np.concatenate((*[effects] * free, (balls,))), _WIDEST_PRIOR)
        # Halfway on a log scale: two effects that stand in for each other would else leave and return together.
        self._prior = np.where(self._is_slope, np.sqrt(revised * self._prior), self._prior)

    def _rethink(self, gradient: np.ndarray, curvature: np.ndarray) -> None:
        diagonal = (1 + 1e-5) * np.abs(curvature.diagonal()) + 1e-6  # float32 rounding
        root = _cholesky(curvature, diagonal + 1 / self._prior)
        inverse = lapack.dtrtri(root, lower=True)[0]
        estimate = self._parameters + _solve(root, gradient - self._parameters / self._prior)
        self._revise_prior(estimate, np.einsum("ij,ij->j", inverse, inverse))
        self._root = _cholesky(curvature, diagonal + 1 / self._prior)
        # The slopes' determinant is the whole one times that of the intercepts' covariance.
        intercepts = np.flatnonzero(~self._is_slope)
        covariance = _solve(self._root, np.arange(len(diagonal))[:, None] == intercepts)[intercepts]
        whole = 2 * np.log(self._root.diagonal()).sum() + np.log(self._prior[self._is_slope]).sum()
        self._log_volume = float(whole + np.linalg.slogdet(covariance)[1])


def _cholesky(lower: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Where rounding has left the matrix short of definite, the diagonal is raised until it is."""
    for growth in (1, 1.001, 1.1, 10, 1e4):
        lower.flat[:: len(lower) + 1] = growth * diagonal
        root, failed = lapack.dpotrf(lower, lower=True)
        if not failed:
            return root
    return np.diag(np.sqrt(diagonal))


def _solve(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(root, right, lower=True)[0]
