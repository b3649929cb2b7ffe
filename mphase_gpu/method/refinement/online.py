"""The forward pass alone, over rows that arrive in pieces."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array, Chain
from ..rows.embedding import FARTHEST, Scaler, embed, first_rows, missing_rows, scale_columns
from .evidence import FLOOR, PRIOR_BALLS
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
        backend, xp, chain = self._backend, self._backend.xp, self._model.chain
        if bounds is None:
            held, chain = len(self.recent), Chain(chain.transition, self.ahead)
            rows = xp.concatenate([self.recent, rows])
            bounds, restart = np.array([0, len(rows)]), xp.arange(len(rows) - held) == 0
        else:
            held, restart = 0, first_rows(xp, bounds)
        missing = missing_rows(xp, rows)
        series = embed(backend, scale_columns(xp, rows, self._scaler), missing, bounds, self._lags)
        probabilities = backend.filter(self._model.causal_evidence(backend, series)[:, held:], restart, chain).T
        self.recent = rows[max(len(rows) - self._lags, int(bounds[-2])) :].copy()
        self.ahead = chain.after(backend.to_host(probabilities[-1]))
        return probabilities if missing is None else xp.where(missing[held:, None], np.nan, probabilities)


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
