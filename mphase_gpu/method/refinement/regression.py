"""A density ratio by logistic regression, in which each effect must earn its place.

By Bayes' rule P(phase | row) / P(phase) is the phase's density over the overall one, so fitting the left
side to the current probabilities gives the evidence with no model of either density.

The P parameters are (k - 1) x E effects, and then one multiple of the balls' evidence. That may not be negative: a
row's own label is left out of the balls' evidence, and a negative multiple would read it back from the hole.
Newton's method maximises

    temper * sum over rows and phases of target * log softmax(logits)  -  sum of parameter² / (2 prior)
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...backends.groups import Ragged, replaced, take
from ...backends.protocol import Backend
from ...backends.records import OnDevice, Regressed
from ...backends.requests import Gather, Logits, Regress
from .. import tuning
from .algebra import diagonal, inverted, times, turned
from .design import Design
from .priors import revised_prior

_HALVINGS = 12
_CACHED_CELLS = 1 << 19  # members are taken a few at a time, so that their products stay in the CPU's cache
_FREE = 1e4  # the prior variance of an intercept


@cache
def contrasts(n_phases: int) -> np.ndarray:
    """(k, k - 1) orthonormal columns that sum to zero, so that no phase is the baseline."""
    helmert = np.triu(np.ones((n_phases, n_phases - 1))) - np.diag(np.arange(1.0, n_phases), -1)[:, :-1]
    return helmert / np.linalg.norm(helmert, axis=0)


@dataclass
class Regression:
    series: np.ndarray  # its place in the design
    parameters: np.ndarray  # (P,)
    prior: np.ndarray  # (P,) variances
    covariance: np.ndarray  # (P, P) of the posterior, at the last curvature
    occam: np.ndarray  # what that curvature and the choice of effects cost in log marginal likelihood
    balls: OnDevice  # (k, N): their evidence; absent where they are not used

    @classmethod
    def start(cls, design: Design, series: np.ndarray, shares: np.ndarray, n_rows: np.ndarray) -> Regression:
        (count, k), size = shares.shape, len(design.group)
        parameters, prior = (
            np.zeros((count, (k - 1) * size + 1)),
            np.full((count, (k - 1) * size + 1), tuning.FIRST_PRIOR),
        )
        parameters[:, :-1:size], prior[:, :-1:size] = times(contrasts(k).T, np.log(shares)), _FREE
        covariance = np.zeros((*prior.shape, prior.shape[1]))
        return cls(series, parameters, prior, covariance, np.zeros(count), Ragged.absent(n_rows, k))

    @property
    def ball_weight(self) -> np.ndarray:
        return np.maximum(self.parameters[:, -1], 0.0)

    @property
    def penalty(self) -> np.ndarray:
        return 0.5 * (self.parameters**2 / self.prior).sum(axis=1)

    def weights(self, design: Design) -> np.ndarray:
        """(members, k, F): each phase's logit on the basis's own features."""
        k = self.balls.height
        return contrasts(k) @ (
            self.parameters[:, :-1].reshape(len(self.series), k - 1, -1) @ design.to_effects[self.series]
        )


def regress(backend: Backend, design: Design, model: Regression, targets: Ragged, gradient: bool = False) -> Regressed:
    weights = model.weights(design)
    logits = Logits(take(design.features, model.series), weights - weights[:, :1], model.balls, model.ball_weight)
    return backend.run(Regress(logits, targets, gradient))


def _gradient(design: Design, model: Regression, now: Regressed) -> np.ndarray:
    """(members, P). A row's errors add up to zero, so the first phase's follow from the others'."""
    across = contrasts(model.balls.height)
    effects = (across[1:] - across[0]).T @ now.gradient @ turned(design.to_effects[model.series])
    return np.concatenate([effects.reshape(len(effects), -1), now.ball_gradient[:, None]], axis=1)


def _sampled_curvature(effects: np.ndarray, log_fitted: np.ndarray, balls: np.ndarray | None) -> np.ndarray:
    """(members, P, P) from the sample's effects (members, E, M), and its log_fitted and balls (members, k, M).

    A row adds Cov(contrast a, contrast b) * effect * effect' to block (a, b). Only the lower triangle is filled.
    """
    fitted, across = np.exp(np.maximum(log_fitted, -20)), contrasts(log_fitted.shape[1]).T.astype(np.float32)
    mean, (count, size, _), free = across @ fitted, effects.shape, len(across)
    weights = ((across[:, None] * across).reshape(free * free, -1) @ fitted).reshape(count, free, free, -1)
    weights -= mean[:, :, None] * mean[:, None]
    curvature = np.zeros((count, free * size + 1, free * size + 1))
    for a in range(free):
        weighted = (weights[:, : a + 1, a, None] * effects[:, None]).reshape(count, (a + 1) * size, -1)
        curvature[:, a * size : (a + 1) * size, : (a + 1) * size] = effects @ turned(weighted)
    if balls is not None:
        balls = across @ balls
        weighted = (weights * balls[:, None]).sum(axis=2)
        curvature[:, -1, :-1] = (weighted @ turned(effects)).reshape(count, -1)
        curvature[:, -1, -1] = (weighted * balls).reshape(count, -1).sum(axis=1)
    return curvature


def _curvature(backend: Backend, design: Design, model: Regression, log_fitted: Ragged) -> np.ndarray:
    """(members, P, P), from the design's sample."""
    rows = design.rows[model.series]
    sampled = backend.run(Gather(log_fitted, rows))
    balls = backend.run(Gather(model.balls, rows)) if model.balls.addresses.any() else None
    size = max(_CACHED_CELLS // (design.effects[0].size * log_fitted.height), 1)
    parts = [
        _sampled_curvature(design.effects[model.series[some]], sampled[some], None if balls is None else balls[some])
        for some in (slice(first, first + size) for first in range(0, len(rows), size))
    ]
    return np.concatenate(parts) * (log_fitted.widths / rows.shape[1])[:, None, None]


def _with_curvature(design: Design, model: Regression, gradient: np.ndarray, curvature: np.ndarray) -> Regression:
    """Laplace's approximation: once under the old priors, to revise them, and once under the new."""
    main, size = (1 + 1e-5) * np.abs(diagonal(curvature)) + 1e-6, len(design.group)  # with float32's rounding
    covariance, _ = inverted(curvature, main + 1 / model.prior)
    estimate = model.parameters + times(covariance, gradient - model.parameters / model.prior)
    prior, choice = revised_prior(
        model.prior, estimate, diagonal(covariance), np.array(design.group), design.is_kept[model.series]
    )
    covariance, log_determinant = inverted(curvature, main + 1 / prior)
    # The slopes' determinant is the whole one times that of the intercepts' covariance.
    intercepts = np.linalg.slogdet(covariance[:, :-1:size, :-1:size])[1] - np.log(prior[:, :-1:size]).sum(axis=1)
    occam = 0.5 * (log_determinant + np.log(prior).sum(axis=1) + intercepts) + choice
    return replace(model, prior=prior, covariance=covariance, occam=occam)


def _newton_step(
    backend: Backend, design: Design, model: Regression, targets: Ragged, temper: np.ndarray, is_stale: np.ndarray
) -> tuple[Regression, Regressed, np.ndarray]:
    """The new parameters, their fit, and its gain. A step is halved, member by member, until it does no harm."""
    now = regress(backend, design, model, targets, gradient=True)
    gradient, objective = temper[:, None] * _gradient(design, model, now), diagonal(now.cross).sum(axis=1)
    if is_stale.any():
        stale = take(model, is_stale)
        curvature = temper[is_stale, None, None] * _curvature(backend, design, stale, now.log_fitted[is_stale])
        model = replaced(model, is_stale, _with_curvature(design, stale, gradient[is_stale], curvature))
    del now  # its rows are large
    move, along = times(model.covariance, gradient - model.parameters / model.prior), model.covariance[:, -1]
    move -= along * (np.minimum(model.parameters[:, -1] + move[:, -1], 0) / along[:, -1])[:, None]

    moved = replace(model, parameters=model.parameters + move)
    fitted = regress(backend, design, moved, targets)
    for halving in range(_HALVINGS + 1):
        gain = diagonal(fitted.cross).sum(axis=1) - objective
        if halving == _HALVINGS or not (harms := ~(temper * gain > moved.penalty - model.penalty - 0.1)).any():
            break
        move[harms] /= 2
        moved = replace(model, parameters=model.parameters + move)
        fitted = replaced(fitted, harms, regress(backend, design, take(moved, harms), targets[harms]))
    return moved, fitted, gain


def fit_regression(
    backend: Backend, design: Design, model: Regression, targets: Ragged, temper: np.ndarray, is_stale: np.ndarray
) -> tuple[Regression, Regressed]:
    """Move toward ``targets`` (k, N) until a step gains little, when new targets are worth more than another.

    Unless it ``is_stale``, a member's last curvature and priors serve again, which is enough near the end.
    """
    model, fitted, gain = _newton_step(backend, design, model, targets, temper, is_stale)
    for _ in range(tuning.NEWTON_STEPS - 1):
        if not (far := gain >= tuning.NEWTON_GAIN * targets.widths).any():
            break
        further, refitted, gain[far] = _newton_step(
            backend, design, take(model, far), targets[far], temper[far], far[far]
        )
        model, fitted = replaced(model, far, further), replaced(fitted, far, refitted)
    return model, fitted
