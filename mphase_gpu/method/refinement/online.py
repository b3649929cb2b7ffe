"""The forward pass alone, over rows that arrive in pieces."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...backends import requests
from ...backends.driver import Steps, alone
from ...backends.numpy.lines import ordered_dot
from ...backends.protocol import Backend
from ...backends.records import FARTHEST, FLOOR, PRIOR_BALLS, Array, Chain
from ..rows.embedding import Rows, Scaler, prepare_new
from .model import Model


class Filter(Protocol):
    ahead: np.ndarray  # the probabilities of the next row

    @property
    def recent(self) -> Array:
        """The last rows, as far as they will be lags."""

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        """(rows, k), NaN for a row with a hole. With ``bounds``, each sequence starts afresh."""


class _ArrayFilter:
    def __init__(self, backend: Backend, scaler: Scaler, lags: int, model: Model) -> None:
        self._backend, self._scaler, self._lags, self._model = backend, scaler, lags, model
        self.recent = backend.xp.empty((0, len(scaler.mean)))
        self.ahead = model.chain.initial

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        return alone(self._backend, self._update(rows, bounds))

    def _update(self, rows: Array, bounds: np.ndarray | None) -> Steps[Array]:
        backend, xp, chain, held = self._backend, self._backend.xp, self._model.chain, 0
        if goes_on := bounds is None:
            held, rows = len(self.recent), xp.concatenate([self.recent, rows])
        bounds = np.array([0, len(rows)]) if bounds is None else bounds
        series = yield from prepare_new(backend, Rows(rows, bounds), self._scaler, self._lags)
        weighed = yield from self._model.weigh(xp, series, ordered_dot)
        if goes_on:
            weighed = weighed._replace(
                logits=xp.ascontiguousarray(weighed.logits[:, held:]),
                bounds=np.array([0, len(rows) - held]),
                chain=Chain(chain.transition, self.ahead),
            )
        probabilities = (yield requests.Filter(weighed)).T
        self.recent = rows[max(len(rows) - self._lags, int(bounds[-2])) :].copy()
        self.ahead = chain.after(backend.to_host(probabilities[-1]))
        return probabilities if series.missing is None else xp.where(series.missing[held:, None], np.nan, probabilities)


def make_filter(backend: Backend, scaler: Scaler, lags: int, model: Model) -> Filter:
    if backend.name != "numba":
        return _ArrayFilter(backend, scaler, lags, model)
    from ...backends.numba.stream import FusedFilter, RowModel

    evidence, dynamics = model.evidence, model.evidence.dynamics
    n_columns, n_phases = len(scaler.mean), model.n_phases
    no_maps = np.zeros((n_phases, n_columns, 0))
    maps = np.concatenate([dynamics.given_past, dynamics.alone, [dynamics.to_innovation]]) if dynamics else no_maps
    row_model = RowModel(
        lags=lags,
        scaling=np.stack([scaler.mean, scaler.weight, evidence.basis.center]),
        axes=_single(evidence.basis.axes),
        products=np.array(evidence.basis.products),
        balls=_single(np.vstack([evidence.balls.centers.T, evidence.balls.radii])),
        ratios=_single(evidence.ball_ratios),
        weights=_single(np.hstack([evidence.weights, evidence.ball_weight * np.eye(n_phases)])),
        maps=_single(maps),
        log_volume=_single(dynamics.log_volume if dynamics else np.zeros(n_phases)),
        transition=np.array(model.chain.transition, order="C"),
        constants=np.array([FARTHEST, FLOOR, PRIOR_BALLS, evidence.temper, dynamics.freedom if dynamics else 1.0]),
    )
    return FusedFilter(row_model, model.chain.initial)


def _single(array: np.ndarray) -> np.ndarray:
    return np.array(array, np.float32, order="C")
