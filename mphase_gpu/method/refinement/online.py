"""The forward pass alone, over rows that arrive in pieces."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ...backends import requests
from ...backends.groups import Ragged, alike, apart, stacked, take
from ...backends.protocol import Backend
from ...backends.records import Array, Chain, RowEvidence
from ..rows.embedding import Rows, Scaler, prepare_new
from .model import Model

if TYPE_CHECKING:
    from ...backends.numba.refinement.stream import RowModel


class Filter(Protocol):
    ahead: np.ndarray  # the probabilities of the next row

    @property
    def recent(self) -> Array:
        """The last rows, as far as they will be lags."""

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        """(rows, k), NaN for a row with a hole. With ``bounds``, each sequence starts afresh."""

    def restart(self, recent: Array, ahead: np.ndarray) -> None:
        """Go on after the rows ``recent``."""


def going_on(xp: Any, weighed: requests.Smooth, n_held: np.ndarray, ahead: np.ndarray) -> requests.Smooth:
    """The pass over sequences whose first ``n_held`` rows are only lags, and whose next has the chances ``ahead``."""
    logits = weighed.logits
    if n_held.any():
        logits = Ragged.of([xp.ascontiguousarray(logits[at][:, held:]) for at, held in enumerate(n_held.tolist())])
    bounds = np.stack([0 * logits.widths, logits.widths], axis=1)
    return weighed._replace(logits=logits, bounds=bounds, chain=Chain(weighed.chain.transition, ahead))


class _ArrayFilter:
    def __init__(self, backend: Backend, scaler: Scaler, lags: int, model: Model) -> None:
        self._backend = backend
        self._scaler = stacked([scaler])
        self._lags = lags
        self._model = stacked([model])
        self._chain = model.chain
        self.recent = backend.xp.empty((0, len(scaler.mean)))
        self.ahead = model.chain.initial

    def restart(self, recent: Array, ahead: np.ndarray) -> None:
        self.recent = recent
        self.ahead = np.array(ahead)

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        backend, xp, held = self._backend, self._backend.xp, 0
        if goes_on := bounds is None:
            held = len(self.recent)
            rows = xp.concatenate([self.recent, rows])
        bounds = np.array([0, len(rows)]) if bounds is None else bounds
        series = prepare_new(backend, [Rows(rows, bounds)], self._scaler, self._lags)
        weighed = self._model.weigh(backend, series)
        if goes_on:
            weighed = going_on(xp, weighed, np.array([held]), self.ahead[None])
        probabilities = backend.run(requests.Filter(weighed))[0].T
        self.recent = rows[max(len(rows) - self._lags, int(bounds[-2])) :].copy()
        self.ahead = self._chain.after(backend.to_host(probabilities[-1]))
        return (
            probabilities if series.missing is None else xp.where(series.missing[0][held:, None], np.nan, probabilities)
        )


def _row_models(scaler: Scaler, lags: int, model: Model) -> RowModel:
    """What the row-by-row filter needs of a group's models."""
    from ...backends.numba.refinement.stream import RowModel

    evidence, dynamics = model.evidence, model.evidence.dynamics
    n_members, n_columns = scaler.mean.shape
    n_phases = model.n_phases
    maps = np.zeros((n_members, n_phases, n_columns, 0))
    if dynamics:
        maps = np.concatenate([dynamics.given_past, dynamics.alone, dynamics.to_innovation[:, None]], axis=1)
    return RowModel(
        lags=lags,
        scaling=np.stack([scaler.mean, scaler.weight], axis=1),
        evidence=RowEvidence(*map(np.ascontiguousarray, evidence.of_a_row())),
        maps=np.array(maps, np.float32, order="C"),
        log_volume=np.array(
            dynamics.log_volume if dynamics else np.zeros((n_members, n_phases)), np.float32, order="C"
        ),
        transition=np.array(model.chain.transition, order="C"),
        temper=np.array(evidence.temper, float),
        freedom=np.array(dynamics.freedom if dynamics else np.ones(n_members), float),
    )


def make_filter(backend: Backend, scaler: Scaler, lags: int, model: Model) -> Filter:
    if backend.name != "numba":
        return _ArrayFilter(backend, scaler, lags, model)
    from ...backends.numba.refinement.stream import FusedFilter

    return FusedFilter(take(_row_models(stacked([scaler]), lags, stacked([model])), 0), model.chain.initial)


class GroupFilter:
    """The forward pass of many series at once, each with its own one of a group of models."""

    def __init__(self, scaler: Scaler, lags: int, model: Model) -> None:
        self.scaler, self.lags, self.model = scaler, lags, model

    @cached_property
    def _row_models(self) -> RowModel:
        return _row_models(self.scaler, self.lags, self.model)

    def run(
        self,
        backend: Backend,
        members: np.ndarray,
        rows: Array,
        bounds: np.ndarray,
        n_held: np.ndarray,
        ahead: np.ndarray,
    ) -> Array:
        """(N less those held, k) float64, from ``rows`` (N, columns). One with a hole has the chain's own chances.

        Series s has the model ``members[s]`` and the rows between ``bounds[s]`` and ``bounds[s + 1]``. Its first
        ``n_held[s]`` are only lags. At least one follows them, whose chances before it is seen are ``ahead[s]``.
        """
        if backend.name == "numba":  # whose other kernels take 64 rows at a time, where a night may have one
            from ...backends.numba.refinement.stream import advance_members

            passed = advance_members(np.ascontiguousarray(rows), bounds, n_held, self._row_models, members, ahead)
            is_held = np.arange(len(rows)) < np.repeat(bounds[:-1] + n_held, np.diff(bounds))
            return passed[~is_held]
        given = [Rows(rows[start:stop], np.array([0, stop - start])) for start, stop in pairwise(bounds.tolist())]
        series = prepare_new(backend, given, take(self.scaler, members), self.lags)
        passes: dict[int, Array] = {}
        for same in alike(series.n_points > 0):
            weighed = take(self.model, members[same]).weigh(backend, take(series, same))
            passed = backend.run(requests.Filter(going_on(backend.xp, weighed, n_held[same], ahead[same])))
            passes.update(zip(np.flatnonzero(same).tolist(), apart(passed, len(passed)), strict=True))
        return backend.xp.concatenate([passes[at] for at in range(len(given))], axis=1).T
