"""The whole causal path of a row in one call, since for one row the cost of array calls is all overhead.

It mirrors ``Evidence.plain_logits``, ``Evidence.with_past`` and the forward pass, and the tests hold it to them.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy import float32, int64

from ...records import FARTHEST, FLOOR, Array, RowEvidence
from ..tools.compiler import helper, inlined, kernel
from .point import Scratch, evidence_of, scratch_for, tabulate_ray, weigh_point


class RowModel(NamedTuple):
    lags: int
    scaling: Array  # (2, columns): mean and weight
    evidence: RowEvidence
    maps: Array  # each phase's two whitenings, then the map to the innovation
    log_volume: Array
    transition: Array
    temper: Any
    freedom: Any


class RowState(NamedTuple):
    point: Array  # the scaled row and its lags
    complete: Array  # (1,) rows since the last hole
    now: Array  # the row; or its innovation, or its projection
    scratch: Scratch


@helper
def _affine(maps: Array, matrix: int, line: int, point: Array) -> float:
    value = maps[matrix, line, 0] * point[0]
    for index in range(1, len(point)):
        value += maps[matrix, line, index] * point[index]
    return value + maps[matrix, line, len(point)]


@inlined
def _advance_rows(rows: Array, model: RowModel, state: RowState, ahead: Array, out: Array, holes: float) -> None:
    """A row with a hole gets the chain's own probabilities times ``holes``, which is 1 or NaN."""
    lags, scaling, row_evidence, maps, log_volume, transition, temper, freedom = model
    point, complete, now, scratch = state
    n_columns = rows.shape[1]
    n_phases = len(ahead)
    is_mapped = maps.shape[2] > 0
    for row in range(len(rows)):
        for index in range(lags * n_columns):
            point[index] = point[index + n_columns]
        complete[0] += 1
        for column in range(n_columns):
            value = (rows[row, column] - scaling[0, column]) * scaling[1, column]
            point[lags * n_columns + column] = min(max(value, -FARTHEST), FARTHEST)
            if math.isnan(value):
                complete[0] = 0

        top = -np.inf
        if complete[0] > lags:
            for column in range(len(now)):
                now[column] = float32(_affine(maps, 2 * n_phases, column, point)) if is_mapped else point[column]
            weigh_point(now, row_evidence, scratch)
            for phase in range(n_phases):
                given_past = alone = freedom
                for column in range(n_columns if lags else 0):
                    first = _affine(maps, phase, column, point)
                    second = _affine(maps, n_phases + phase, column, point)
                    given_past, alone = given_past + first * first, alone + second * second
                logit = 0.5 * (freedom + n_columns) * math.log(alone / given_past) + log_volume[phase]
                logit += scratch.logits[phase]
                out[row, phase] = temper * logit
                top = max(top, temper * logit)

        mass = 0.0
        for phase in range(n_phases):
            evidence = max(math.exp(out[row, phase] - top), FLOOR) if complete[0] > lags else 1.0
            out[row, phase] = ahead[phase] * evidence
            mass += out[row, phase]
        for phase in range(n_phases):
            ahead[phase] = 0.0
            for previous in range(n_phases):
                ahead[phase] += out[row, previous] / mass * transition[previous, phase]
        for phase in range(n_phases):
            out[row, phase] = out[row, phase] / mass * (1.0 if complete[0] else holes)


@kernel
def _advance(rows: Array, model: RowModel, state: RowState, ahead: Array, out: Array) -> None:
    _advance_rows(rows, model, state, ahead, out, np.nan)


@kernel
def _tabulate(edge: float, powers: Array) -> None:
    tabulate_ray(edge, powers)


@kernel
def _advance_members(given: tuple[Any, ...], models: RowModel, state: RowState, now_ahead: Array, out: Array) -> None:
    rows, bounds, n_held, members, ahead = given
    for series in range(len(members)):
        at = members[series]
        model = RowModel(
            models.lags,
            models.scaling[at],
            evidence_of(models.evidence, at),
            models.maps[at],
            models.log_volume[at],
            models.transition[at],
            models.temper[at],
            models.freedom[at],
        )
        tabulate_ray(model.evidence.edge, state.scratch.powers)
        state.complete[0] = 0
        first_new = bounds[series] + n_held[series]
        for is_new in range(2):
            some = slice(first_new, bounds[series + 1]) if is_new else slice(bounds[series], first_new)
            for phase in range(len(now_ahead)):
                now_ahead[phase] = ahead[series, phase]
            _advance_rows(rows[some], model, state, now_ahead, out[some], 1.0)


def _state_for(model: RowModel) -> RowState:
    """An empty state for one model, or for any in a group."""
    return RowState(
        point=np.zeros((model.lags + 1) * model.scaling.shape[-1], float32),
        complete=np.zeros(1, int64),
        now=np.empty(model.evidence.center.shape[-1], float32),
        scratch=scratch_for(model.evidence.weights),
    )


def advance_members(rows: Array, bounds: Array, n_held: Array, models: RowModel, members: Array, ahead: Array) -> Array:
    """(N, k) for the rows of many series, each with one of the ``members`` of a group of models.

    A series' first ``n_held`` rows are only lags, and its next row has the probabilities ``ahead``.
    """
    out = np.empty((len(rows), ahead.shape[1]))
    _advance_members((rows, bounds, n_held, members, ahead), models, _state_for(models), np.empty(ahead.shape[1]), out)
    return out


class FusedFilter:
    def __init__(self, model: RowModel, initial: np.ndarray) -> None:
        self._model = model
        self._initial = initial
        self.ahead = initial.copy()
        self._state = _state_for(model)
        _tabulate(float(model.evidence.edge), self._state.scratch.powers)

    @property
    def recent(self) -> np.ndarray:
        lags = self._model.lags
        mean, weight = self._model.scaling
        scaled = self._state.point.reshape(lags + 1, -1)[lags + 1 - min(lags, self._state.complete[0]) :]
        return mean + scaled / np.where(weight > 0, weight, 1)

    def update(self, rows: Array, bounds: np.ndarray | None = None) -> Array:
        rows, out = np.array(rows, np.float64, order="C"), np.empty((len(rows), len(self.ahead)))
        if bounds is None:
            _advance(rows, self._model, self._state, self.ahead, out)
            return out
        for start, stop in pairwise(bounds):
            self._state.complete[0], self.ahead[:] = 0, self._initial
            _advance(rows[start:stop], self._model, self._state, self.ahead, out[start:stop])
        return out

    def restart(self, recent: Array, ahead: np.ndarray) -> None:
        self.update(recent, np.array([0, len(recent)]))
        self.ahead = np.array(ahead)
