"""The whole causal path of a row in one call, since for one row the cost of array calls is all overhead.

It mirrors ``Evidence.describe``, ``Evidence.of`` and the forward pass, and the tests hold it to them.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import float32

from ..records import Array
from .compiler import helper, kernel


class RowModel(NamedTuple):
    lags: int
    scaling: Array  # (3, columns): mean, weight, and the basis's centre
    axes: Array
    products: Array
    balls: Array  # (columns + 1, V): centres, then squared radii
    ratios: Array
    weights: Array  # on the features, then on each phase's evidence from the balls
    maps: Array  # each phase's two whitenings, then the map to the innovation
    log_volume: Array
    transition: Array
    constants: Array


class RowState(NamedTuple):
    point: Array  # the scaled row and its lags
    complete: Array  # (1,) rows since the last hole
    now: Array  # scratch, as are the next two
    distances: Array
    features: Array


@helper
def _affine(maps: Array, matrix: int, line: int, point: Array) -> float:
    total = maps[matrix, line, 0] * point[0]
    for index in range(1, len(point)):
        total += maps[matrix, line, index] * point[index]
    return total + maps[matrix, line, len(point)]


@kernel
def _advance(rows: Array, model: RowModel, state: RowState, ahead: Array, out: Array) -> None:
    lags, scaling, axes, products, balls, ratios, weights, maps, log_volume, transition, constants = model
    point, complete, now, distances, features = state
    farthest, floor, prior_balls = constants[0], constants[1], constants[2]
    temper, freedom = constants[3], constants[4]
    n_columns, n_phases, n_balls = rows.shape[1], len(ahead), balls.shape[1]
    first_ratio = len(features) - n_phases
    for row in range(len(rows)):
        for index in range(lags * n_columns):
            point[index] = point[index + n_columns]
        complete[0] += 1
        for column in range(n_columns):
            value = (rows[row, column] - scaling[0, column]) * scaling[1, column]
            point[lags * n_columns + column] = min(max(value, -farthest), farthest)
            if math.isnan(value):
                complete[0] = 0

        top = -np.inf
        if complete[0] > lags:
            for ball in range(n_balls):
                distances[ball] = 0
            for column in range(n_columns):
                value32 = float32(_affine(maps, 2 * n_phases, column, point)) if lags else point[column]
                now[column] = value32 - scaling[2, column]
                for ball in range(n_balls):
                    distances[ball] += (value32 - balls[column, ball]) * (value32 - balls[column, ball])
            holding = prior_balls
            for phase in range(n_phases):
                features[first_ratio + phase] = prior_balls
            for ball in range(n_balls):
                if distances[ball] <= balls[n_columns, ball]:
                    holding += 1
                    for phase in range(n_phases):
                        features[first_ratio + phase] += ratios[ball, phase]
            for phase in range(n_phases):
                features[first_ratio + phase] = math.log(features[first_ratio + phase] / holding)

            squared = 1.0
            for axis in range(len(axes)):
                coordinate = 0.0
                for column in range(n_columns):
                    coordinate += axes[axis, column] * now[column]
                features[2 + axis] = coordinate
                squared += coordinate * coordinate if axis < n_columns else 0.0
            features[0], features[1] = 1.0, 1.0 / math.sqrt(squared)
            for axis in range(len(axes)):
                features[2 + axis] *= features[1]
            for index in range(len(products)):
                features[2 + len(axes) + index] = features[products[index, 0]] * features[products[index, 1]]

            for phase in range(n_phases):
                given_past = alone = freedom
                for column in range(n_columns if lags else 0):
                    first = _affine(maps, phase, column, point)
                    second = _affine(maps, n_phases + phase, column, point)
                    given_past, alone = given_past + first * first, alone + second * second
                logit = 0.5 * (freedom + n_columns) * math.log(alone / given_past) + log_volume[phase]
                for index in range(len(features)):
                    logit += weights[phase, index] * features[index]
                out[row, phase] = temper * logit
                top = max(top, temper * logit)

        total = 0.0
        for phase in range(n_phases):
            evidence = max(math.exp(out[row, phase] - top), floor) if complete[0] > lags else 1.0
            out[row, phase] = ahead[phase] * evidence
            total += out[row, phase]
        for phase in range(n_phases):
            ahead[phase] = 0.0
            for previous in range(n_phases):
                ahead[phase] += out[row, previous] / total * transition[previous, phase]
        for phase in range(n_phases):
            out[row, phase] = out[row, phase] / total if complete[0] else np.nan


class FusedFilter:
    def __init__(self, model: RowModel, initial: np.ndarray) -> None:
        n_columns = model.scaling.shape[1]
        self._model, self._initial, self.ahead = model, initial, initial.copy()
        self._state = RowState(
            point=np.zeros((model.lags + 1) * n_columns, np.float32),
            complete=np.zeros(1, np.int64),
            now=np.empty(n_columns),
            distances=np.empty(len(model.ratios), np.float32),
            features=np.empty(model.weights.shape[1]),
        )

    @property
    def recent(self) -> np.ndarray:
        lags, (mean, weight, _) = self._model.lags, self._model.scaling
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
