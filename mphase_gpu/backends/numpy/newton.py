"""Newton's step for the regression, with Laplace's approximation of its posterior."""

from __future__ import annotations

import numpy as np

from ..algebra import contrasts, diagonal, inverted, times, turned
from ..groups import Ragged, replaced, take
from ..protocol import Backend
from ..records import Posterior, Stepped
from ..requests import Gather, Newton
from .priors import revised_prior

_CACHED_CELLS = 1 << 19  # members are taken a few at a time, so that their products stay in the CPU's cache


def _summed_curvature(effects: np.ndarray, log_fitted: np.ndarray, balls: np.ndarray | None) -> np.ndarray:
    """(members, P, P) from the sample's effects (members, E, M), and its log_fitted and balls (members, k, M).

    Only the lower triangle is filled.
    """
    fitted = np.exp(np.maximum(log_fitted, -20))
    across = contrasts(log_fitted.shape[1]).T.astype(np.float32)
    count, size, _ = effects.shape
    mean = across @ fitted
    free = len(across)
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


def _curvature(backend: Backend, request: Newton) -> np.ndarray:
    rows, effects = request.sample.rows, request.effects
    sampled = backend.run(Gather(request.log_fitted, rows))
    balls = backend.run(Gather(request.balls, rows)) if request.balls.addresses.any() else None
    size = max(_CACHED_CELLS // (effects.height * sampled[0].size), 1)
    parts = [
        _summed_curvature(effects[some].stack(), sampled[some], None if balls is None else balls[some])
        for some in (slice(first, first + size) for first in range(0, len(rows), size))
    ]
    return np.concatenate(parts) * request.scale[:, None, None]


def _laplace(request: Newton, curvature: np.ndarray) -> Posterior:
    """Once under the old priors, to revise them, and once under the new."""
    prior, parameters, group = request.posterior.prior, request.parameters, request.group.values
    main = (1 + 1e-5) * np.abs(diagonal(curvature)) + 1e-6  # with float32's rounding
    covariance, _ = inverted(curvature, main + 1 / prior)
    estimate = parameters + times(covariance, request.gradient - parameters / prior)
    prior, choice = revised_prior(prior, estimate, diagonal(covariance), group, request.is_kept, request.bars)
    covariance, log_determinant = inverted(curvature, main + 1 / prior)
    # The slopes' determinant is the whole one times that of the intercepts' covariance.
    intercepts = slice(0, -1, len(group))
    of_intercepts = np.linalg.slogdet(covariance[:, intercepts, intercepts])[1]
    of_intercepts -= np.log(prior[:, intercepts]).sum(axis=1)
    occam = 0.5 * (log_determinant + np.log(prior).sum(axis=1) + of_intercepts) + choice
    return Posterior(prior, Ragged.of_stack(covariance), occam)


def newton(backend: Backend, request: Newton) -> Stepped:
    posterior, parameters = request.posterior, request.parameters
    if request.is_stale.any():
        stale = take(request, request.is_stale)
        posterior = replaced(posterior, request.is_stale, _laplace(stale, _curvature(backend, stale)))
    covariance = posterior.covariance.stack()
    move = times(covariance, request.gradient - parameters / posterior.prior)
    along = covariance[:, -1]
    move -= along * (np.minimum(parameters[:, -1] + move[:, -1], 0) / along[:, -1])[:, None]
    return Stepped(posterior, move)
