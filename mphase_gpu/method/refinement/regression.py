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

import numpy as np

from ...backends.algebra import contrasts, diagonal, times, turned
from ...backends.groups import Ragged, replaced, take
from ...backends.protocol import Backend
from ...backends.records import Bars, OnDevice, Posterior, Regressed
from ...backends.requests import Logits, Newton, Regress
from .. import tuning
from .design import Design

_HALVINGS = 12
_FREE = 1e4  # the prior variance of an intercept


def prior_bars() -> Bars:
    return Bars(tuning.OWN_BAR, tuning.GROUP_BAR, tuning.LEAST_SIGNAL, tuning.WIDEST_PRIOR)


@dataclass
class Regression:
    series: np.ndarray  # its place in the design
    parameters: np.ndarray  # (P,)
    posterior: Posterior
    balls: OnDevice  # (k, N): their evidence; absent where they are not used

    @classmethod
    def start(cls, design: Design, series: np.ndarray, shares: np.ndarray, n_rows: np.ndarray) -> Regression:
        count, k = shares.shape
        n_parameters = (k - 1) * design.effects.height + 1
        intercepts = slice(0, -1, design.effects.height)
        parameters = np.zeros((count, n_parameters))
        parameters[:, intercepts] = times(contrasts(k).T, np.log(shares))
        prior = np.full((count, n_parameters), tuning.FIRST_PRIOR)
        prior[:, intercepts] = _FREE
        unknown = Ragged.absent(np.full(count, n_parameters), n_parameters, np.float64)
        return cls(series, parameters, Posterior(prior, unknown, np.zeros(count)), Ragged.absent(n_rows, k))

    @property
    def ball_weight(self) -> np.ndarray:
        return np.maximum(self.parameters[:, -1], 0.0)

    @property
    def penalty(self) -> np.ndarray:
        return 0.5 * (self.parameters**2 / self.posterior.prior).sum(axis=1)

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


def _newton_step(
    backend: Backend, design: Design, model: Regression, targets: Ragged, temper: np.ndarray, is_stale: np.ndarray
) -> tuple[Regression, Regressed, np.ndarray]:
    """The new parameters, their fit, and its gain. A step is halved, member by member, until it does no harm."""
    now = regress(backend, design, model, targets, gradient=True)
    objective = diagonal(now.cross).sum(axis=1)
    stepped = backend.run(
        Newton(
            parameters=model.parameters,
            gradient=temper[:, None] * _gradient(design, model, now),
            posterior=model.posterior,
            is_stale=is_stale,
            log_fitted=now.log_fitted,
            balls=model.balls,
            sample=take(design.sample, model.series),
            effects=design.effects[model.series],
            scale=temper * (targets.widths / design.sample.size),
            is_kept=design.is_kept[model.series],
            group=design.group,
            bars=prior_bars(),
        )
    )
    del now  # its rows are large
    model = replace(model, posterior=stepped.posterior)
    move = stepped.move.copy()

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
