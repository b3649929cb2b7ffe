"""The object that ``PhaseDecoder.stream`` returns."""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..method.hardware.choice import host_backend
from ..method.refinement.model import Model
from ..method.refinement.online import make_filter
from ..method.rows.embedding import Scaler
from ..method.rows.imputing import Imputer
from ..support.checks import require_count
from ..support.times import RECENT_ROWS, follows, times_of
from ..upgrades.models import with_added_entries
from ..upgrades.streams import upgraded_stream_state
from . import mistakes
from .frames import Container, Table, check_columns, read_table, refuse_infinities, to_host
from .origins import Origin, check_resume, end_of_fit
from .record import Record
from .saving.archive import NewerFormatError
from .saving.schema import IMPUTER, MODEL, SCALER, VERSION


class Stream:
    """Decodes rows as they arrive. A row's result never depends on later rows, or on how they are cut."""

    def __init__(
        self,
        scaler: Scaler,
        lags: int,
        model: Model,
        names: list[Any] | None,
        backend: str,
        imputer: Imputer | None = None,
    ) -> None:
        self._imputer = imputer
        self._scaler = scaler
        self._lags = lags
        self._model = model
        self._names = names
        self._backend = host_backend(backend)  # a launch costs more than a row does
        self._filter = make_filter(self._backend, scaler, lags, model)
        self._n_columns = len(scaler.mean)
        self._n_phases = model.n_phases
        self._one_row = (self._n_columns,), (1, self._n_columns)
        self._waiting: tuple[Origin, Any] | None = None  # to go on from, if the first rows follow that index
        self._first_rows: np.ndarray | None = np.empty((0, self._n_columns))  # None once they have been checked

    def update(self, rows: Any) -> Any:
        """Probabilities of shape (rows, phases). Refused input leaves the state as it was.

        A flat array is one row, unless the model has one column.
        """
        if type(rows) is np.ndarray and rows.dtype.kind == "f" and rows.shape in self._one_row:
            values = rows.reshape(1, -1)
            # For one row, a sum is far quicker than any array call.
            if self._first_rows is None and math.isfinite(sum(values[0].tolist())):
                return self._filter.update(values)
        table = self._read([rows] if np.isscalar(rows) else rows)
        check_columns(table, self._n_columns)
        values = to_host(table.filled(self._backend, self._imputer).rows)
        refuse_infinities(values, table.names, "rows")
        if self._first_rows is not None and len(values):
            self._check_first(replace(table, rows=values), self._first_rows)
        return table.container.wrap(self._filter.update(values) if len(values) else np.empty((0, self._n_phases)))

    def forecast(self, steps: int = 1) -> np.ndarray:
        """Probabilities of shape (steps, phases) for the rows after the last one given."""
        require_count("steps", steps, 1)
        return self._model.chain.forecast(self._filter.ahead, steps)

    def _check_first(self, table: Table, earlier: np.ndarray) -> None:
        rows = np.vstack([earlier, table.rows]) if len(earlier) else table.rows
        concerns = mistakes.reversed_time(table) + mistakes.blank_rows(table)
        concerns += mistakes.other_scale(Table(rows, Container(), self._names), self._scaler)
        for mistake in concerns:
            warnings.warn(mistake, stacklevel=3)
        if self._waiting and follows(self._waiting[1], table.container.host_index):
            self._filter.restart(*self._waiting[0][:2])
        self._waiting = None
        self._first_rows = None if concerns or len(rows) >= mistakes.SCALE_ROWS else rows.copy()

    def _read(self, rows: Any) -> Table:
        if (pandas := sys.modules.get("pandas")) and isinstance(rows, pandas.Series):
            named = self._names is not None and self._names[0] in rows.index and isinstance(self._names[0], str)
            if named or self._n_columns > 1:
                return read_table(rows.to_frame().T.set_axis([rows.name]), "rows", self._names)
        table = read_table(rows, "rows", self._names)
        return replace(table, rows=table.rows.T) if self._n_columns > 1 and np.ndim(rows) == 1 else table

    def __getstate__(self) -> dict[str, Any]:
        entries = SCALER.write(self._scaler) | IMPUTER.write(self._imputer) | MODEL.write(self._model)
        entries |= {"lags": self._lags, "columns": self._names, "backend": self._backend.name}
        entries["waiting"] = self._waiting and (tuple(self._waiting[0]), self._waiting[1])
        return {"version": VERSION, "entries": entries | {"recent": self._filter.recent, "ahead": self._filter.ahead}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_stream_state(state)
        if state["version"] > VERSION:
            raise NewerFormatError("This pickle", state["version"])
        entries = with_added_entries(state["entries"])
        scaler, model = SCALER.read(entries), MODEL.read(entries)
        Stream.__init__(
            self, scaler, entries["lags"], model, entries["columns"], entries["backend"], IMPUTER.read(entries)
        )
        self._filter.restart(entries["recent"], entries["ahead"])
        if waiting := entries.get("waiting"):
            self._waiting = Origin(*waiting[0]), waiting[1]


def stream_of(record: Record, backend: str, resume: bool | None) -> Stream:
    check_resume(resume)
    stream = Stream(record.fit.scaler, record.fit.lags, record.model, record.names, backend, record.imputer)
    index = record.container.host_index
    if resume:
        stream._filter.restart(*end_of_fit(record)[:2])  # noqa: SLF001
    elif resume is None and (times := times_of(index)) is not None:
        stream._waiting = end_of_fit(record), times[-RECENT_ROWS:]  # noqa: SLF001
    return stream
