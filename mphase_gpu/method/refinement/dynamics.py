"""Serial dependence in refinement.

A row's innovation is what one linear prediction, shared by all phases, leaves of it. Given the past,
its density in a phase is its plain density there times a dependence factor. The first part is refined
as independent rows are. This module fits the second, with a kernel whose tails follow the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ...backends.algebra import diagonal, turned, whitening
from ...backends.groups import Ragged
from ...backends.numpy.priors import choice_cost, supported_signal
from ...backends.protocol import Backend
from ...backends.records import OnDevice
from ...backends.requests import Affine, Depend, Gather, Scatter
from ...backends.sampling import spread_rows
from .. import tuning
from ..rows.sampling import sample_size
from .basis import Basis
from .regression import prior_bars

_FREEDOMS = np.array([2.0, 3.0, 5.0, 8.0, 15.0, 40.0, 200.0])
_MOST_PRODUCTS = 128


@dataclass
class Dynamics:
    """Every matrix acts on a point with a one appended."""

    to_innovation: np.ndarray  # (d, D + 1) float32
    given_past: np.ndarray  # (k, d, D + 1) float32: to each phase's whitened prediction error
    alone: np.ndarray  # (k, d, D + 1) float32: to each phase's whitened innovation
    log_volume: np.ndarray  # (k,) float32: log determinant of the first whitening over the second
    freedom: np.ndarray

    def factors(self, points: Ragged, logits: Ragged | None = None, probabilities: Ragged | None = None) -> Depend:
        return Depend(points, self.given_past, self.alone, self.log_volume, self.freedom, logits, probabilities)


@dataclass
class Innovations:
    """The shared prediction."""

    points: OnDevice  # (D, N)
    white: OnDevice  # (D, N): the whitened past, and below it the innovations
    to_white: np.ndarray  # (D + 1, D + 1), which keeps the appended one
    freedom: np.ndarray
    n_columns: int

    @property
    def innovations(self) -> Ragged:
        return self.white.lines(self.white.height - self.n_columns, self.n_columns)

    def unchanging(self, n_phases: int = 1) -> Dynamics:
        """The dynamics of phases that all have the shared prediction."""
        return _unchanging(self.to_white, self.freedom, self.n_columns, n_phases)

    def product_basis(self) -> Basis:
        """The basis of ``white``.

        Its products are innovation times past, whose local means follow the local dependence.
        """
        count = len(self.freedom)
        n_dims = self.white.height
        d = self.n_columns
        pairs = [(past, now) for past in range(n_dims - d) for now in range(n_dims - d, n_dims)]
        pairs = pairs if len(pairs) <= _MOST_PRODUCTS else [(past, now) for past, now in pairs if past % d == now % d]
        axes = np.eye(n_dims, dtype=np.float32) / np.float32(np.sqrt(4 * n_dims))
        return Basis(
            np.zeros((count, n_dims), np.float32),
            np.tile(axes, (count, 1, 1)),
            np.tile(2 + np.array(pairs), (count, 1, 1)),
        )


def _unchanging(to_white: np.ndarray, freedom: np.ndarray, n_columns: int, n_phases: int) -> Dynamics:
    shared = to_white[:, -1 - n_columns : -1].astype(np.float32)
    same = shared[:, None].repeat(n_phases, axis=1)
    return Dynamics(shared, same, same, np.zeros(same.shape[:2], np.float32), freedom)


def _decorrelating(moments: np.ndarray, n_columns: int) -> np.ndarray:
    """``to_white``, from the (members, D + 1, D + 1) weighted sums of x xᵀ."""
    moments, split = moments / moments[:, -1:, -1:], moments.shape[1] - 1 - n_columns
    centered = np.tile(np.eye(moments.shape[1]), (len(moments), 1, 1))
    centered[:, :-1, -1] = -moments[:, -1, :-1]
    past, now = centered[:, :split], centered[:, split:-1]
    white_past = whitening(past @ moments @ turned(past))[0] @ past
    errors = now - now @ moments @ turned(white_past) @ white_past
    return np.concatenate(
        [white_past, whitening(errors @ moments @ turned(errors))[0] @ errors, centered[:, -1:]], axis=1
    )


def find_innovations(backend: Backend, points: Ragged, n_columns: int) -> Innovations:
    """A regression with t errors by reweighting: three steps on a sample, which pick the freedom, and one on all."""
    sample = backend.run(Gather(points, spread_rows(points.widths, sample_size(points.widths, tuning.SAMPLE_ROWS))))
    sample = np.concatenate([sample, np.ones_like(sample[:, :1])], axis=1, dtype=np.float64)
    half = n_columns / 2
    nu = _FREEDOMS
    weights = np.ones_like(sample[:, :1])
    for _ in range(3):
        to_white = _decorrelating((sample * weights) @ turned(sample), n_columns)
        squared = np.square(to_white[:, -1 - n_columns : -1] @ sample).sum(axis=1, keepdims=True)
        logs = np.log1p(squared.astype(np.float32) / nu[:, None].astype(np.float32)).mean(axis=2)
        freedom = nu[
            (gammaln(nu / 2 + half) - gammaln(nu / 2) - half * np.log(nu) - (nu / 2 + half) * logs).argmax(axis=1)
        ]
        weights = 1 / (freedom[:, None, None] + squared)
    row_weights = backend.run(_unchanging(to_white, freedom, n_columns, 1).factors(points)).row_weights
    # Summed in the whitened coordinates, where float32 keeps the digits of a series that barely moves.
    moments = backend.run(Scatter(backend.run(Affine(points, to_white[:, :-1])), None, row_weights))[:, 0]
    to_white = _decorrelating(moments, n_columns) @ to_white
    return Innovations(points, backend.run(Affine(points, to_white[:, :-1])), to_white, freedom, n_columns)


def _whitened(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ridge = 1e-5 * (1 + diagonal(covariance).sum(axis=-1))[..., None, None] * np.eye(covariance.shape[-1])
    root = np.linalg.cholesky(covariance + ridge)
    return np.linalg.inv(root), -np.log(diagonal(root)).sum(axis=-1)


def fit_dynamics(
    backend: Backend, shared: Innovations, probabilities: Ragged, sizes: np.ndarray, row_weights: Ragged
) -> tuple[Dynamics, np.ndarray]:
    """Each phase's own prediction, shrunk toward the shared one, and its cost in marginal likelihood."""
    identity, sizes, (count, k) = np.eye(shared.white.height + 1), sizes[:, :, None, None] + 1, sizes.shape
    past = slice(-1 - shared.n_columns)
    now = slice(-1 - shared.n_columns, -1)
    moments = backend.run(Scatter(shared.white, probabilities, row_weights)) + identity  # (members, k, D + 1, D + 1)
    centered = identity - (moments[..., -1:] / moments[..., -1:, -1:]) * identity[-1]
    scatter = centered @ moments @ turned(centered) / sizes
    precision = np.linalg.inv(scatter[..., past, past])
    slopes = scatter[..., now, past] @ precision
    noise = diagonal(scatter[..., now, now])[..., None] * diagonal(precision)[..., None, :] / sizes
    scores = (slopes**2 / noise).sum(axis=1).reshape(count, -1) / (k - 1)
    every = np.ones(scores.shape, bool)
    signal = supported_signal(scores, np.zeros(scores.shape[1], int), every, k - 1, prior_bars())
    kept = signal / (1 + signal)

    errors = identity[now] - (kept.reshape(count, 1, *slopes.shape[2:]) * slopes) @ identity[past]
    (first, first_volume), (second, second_volume) = map(
        _whitened, (errors @ scatter @ turned(errors), scatter[..., now, now])
    )
    to_white = centered @ shared.to_white[:, None]
    arrays = (
        each.astype(np.float32)
        for each in (first @ errors @ to_white, second @ to_white[:, :, now], first_volume - second_volume)
    )
    dynamics = Dynamics(
        shared.to_white[:, now].astype(np.float32), next(arrays), next(arrays), next(arrays), shared.freedom
    )
    return dynamics, 0.5 * (k - 1) * (np.log1p(signal) + kept).sum(axis=1) + choice_cost(signal, every)
