"""The passes over rows that a model has not seen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backends.groups import Ragged, stacked
from ..backends.protocol import Backend
from ..backends.records import Array
from ..method.labelling import Hold, online_labels, smoothed_labels
from ..method.refinement.online import going_on, make_filter
from ..method.rows.embedding import Rows, Series, prepare_new, surveyed
from .origins import Origin, labels_after
from .record import Record


class NewRows:
    """Rows that a fitted model is to label.

    With an ``origin``, the first sequence goes on from it. All others start afresh.
    """

    def __init__(self, backend: Backend, record: Record, rows: Rows, origin: Origin | None) -> None:
        self._backend = backend
        self._fit = record.fit
        self._model = record.model
        self._rows = rows
        self._origin = origin

    def _parts(self) -> Iterator[tuple[Rows, Origin | None]]:
        values, bounds, names = self._rows
        if self._origin is None or len(bounds) == 2:
            yield self._rows, self._origin
        else:
            yield Rows(values[: int(bounds[1])], bounds[:2], names), self._origin
            yield Rows(values[int(bounds[1]) :], bounds[1:] - bounds[1], names), None

    def series(self, rows: Rows | None = None) -> Series:
        return prepare_new(self._backend, [rows or self._rows], stacked([self._fit.scaler]), self._fit.lags)

    def smoothed(self) -> tuple[Array, Series]:
        """(k, N) probabilities, each in the light of all rows."""
        backend = self._backend
        xp = self._backend.xp
        whole = self.series()
        answers = []
        for rows, origin in self._parts():
            if origin and len(origin.recent):
                values = xp.concatenate([xp.asarray(origin.recent), backend.place([rows.values])[0]])
                rows = Rows(values, np.array([0, len(values)]))
            series = whole if rows is self._rows else self.series(rows)
            weighed = stacked([self._model]).weigh(backend, series)
            weighed = going_on(xp, weighed, np.array([len(origin.recent)]), origin.ahead[None]) if origin else weighed
            answers.append(backend.run(weighed).probabilities[0])
        return answers[0] if len(answers) == 1 else xp.concatenate(answers, axis=1), whole

    def labels(self, min_duration: int) -> Array:
        probabilities, series = self.smoothed()
        return smoothed_labels(self._backend, Ragged.of([probabilities]), series, min_duration)[0]

    def online_labels(self, hold: Hold) -> Array:
        backend, answers = self._backend, []
        for rows, origin in self._parts():
            (values,), _ = surveyed(backend, [rows], moments=False)
            online = make_filter(backend, self._fit.scaler, self._fit.lags, self._model)
            if origin:
                online.restart(backend.xp.asarray(origin.recent), origin.ahead)
                answers.append(labels_after(backend, origin.run, online.update(values), hold))
            else:
                answers.append(online_labels(backend, online.update(values, rows.bounds), rows.bounds, hold))
        return backend.xp.concatenate(answers)
