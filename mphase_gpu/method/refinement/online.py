"""The forward pass alone, over rows that arrive in pieces."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ...backends import requests
from ...backends.groups import Ragged, stacked, take
from ...backends.protocol import Backend
from ...backends.records import Array, Chain
from ..rows.embedding import Rows, Scaler, prepare_new
from .model import Model


class Filter(Protocol):
    ahead: np.ndarray  # the probabilities of the next row

    @property
    def recent(self) -> Array:
        """The last rows, as far as they will be lags."""

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        """(rows, k), NaN for a row with a hole. With ``bounds``, each sequence starts afresh."""

    def restart(self, recent: Array, ahead: np.ndarray) -> None:
        """Go on after the rows ``recent``."""


def going_on(xp: Any, weighed: requests.Smooth, held: int, ahead: np.ndarray) -> requests.Smooth:
    """The pass over one sequence whose first ``held`` rows are only lags, and whose next has the chances ``ahead``."""
    logits = Ragged.of([xp.ascontiguousarray(weighed.logits[0][:, held:])])
    return weighed._replace(
        logits=logits, bounds=np.array([[0, logits.widths[0]]]), chain=Chain(weighed.chain.transition, ahead[None])
    )


class _ArrayFilter:
    def __init__(self, backend: Backend, scaler: Scaler, lags: int, model: Model) -> None:
        self._backend, self._scaler, self._lags, self._model = backend, stacked([scaler]), lags, stacked([model])
        self._chain, self.recent, self.ahead = model.chain, backend.xp.empty((0, len(scaler.mean))), model.chain.initial

    def restart(self, recent: Array, ahead: np.ndarray) -> None:
        self.recent, self.ahead = recent, np.array(ahead)

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        backend, xp, held = self._backend, self._backend.xp, 0
        if goes_on := bounds is None:
            held, rows = len(self.recent), xp.concatenate([self.recent, rows])
        bounds = np.array([0, len(rows)]) if bounds is None else bounds
        series = prepare_new(backend, [Rows(rows, bounds)], self._scaler, self._lags)
        weighed = self._model.weigh(backend, series)
        probabilities = backend.run(requests.Filter(going_on(xp, weighed, held, self.ahead) if goes_on else weighed))[
            0
        ].T
        self.recent = rows[max(len(rows) - self._lags, int(bounds[-2])) :].copy()
        self.ahead = self._chain.after(backend.to_host(probabilities[-1]))
        return (
            probabilities if series.missing is None else xp.where(series.missing[0][held:, None], np.nan, probabilities)
        )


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
        scaling=np.stack([scaler.mean, scaler.weight]),
        evidence=take(stacked([evidence]).of_a_row(), 0),
        maps=np.array(maps, np.float32, order="C"),
        log_volume=np.array(dynamics.log_volume if dynamics else np.zeros(n_phases), np.float32),
        transition=np.array(model.chain.transition, order="C"),
        temper=float(evidence.temper),
        freedom=float(dynamics.freedom if dynamics else 1),
    )
    return FusedFilter(row_model, model.chain.initial)
