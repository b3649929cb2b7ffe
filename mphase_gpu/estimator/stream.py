"""The object that ``PhaseDecoder.stream`` returns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backends import cpu_backend, get_backend
from ..method.refinement.model import Model
from ..method.refinement.online import make_filter
from ..method.rows.embedding import Scaler
from ..upgrades.streams import upgraded_stream_state
from .frames import Container, Table, check_columns, read_table, refuse_infinities, to_host
from .saving.archive import NewerFormatError
from .saving.schema import MODEL, SCALER, VERSION


class Stream:
    """Decodes rows as they arrive. A row's result never depends on later rows, or on how they are cut."""

    def __init__(self, scaler: Scaler, lags: int, model: Model, names: list[Any] | None, backend: str) -> None:
        self._scaler, self._lags, self._model, self._names = scaler, lags, model, names
        # A launch costs more than a row does, so a stream always runs on the host.
        self._backend = get_backend("numpy") if backend == "numpy" else cpu_backend()
        self._filter = make_filter(self._backend, scaler, lags, model)
        self._n_columns, self._n_phases = len(scaler.mean), model.n_phases
        self._one_row = (self._n_columns,), (1, self._n_columns)

    def update(self, rows: Any) -> Any:
        """Probabilities of shape (rows, phases). Refused input leaves the state as it was.

        A flat array is one row, unless the model has one column.
        """
        if type(rows) is np.ndarray and rows.dtype.kind == "f" and rows.shape in self._one_row:
            values = rows.reshape(1, -1)
            if math.isfinite(sum(values[0].tolist())):  # for one row, far quicker than any array call
                return self._filter.update(values)
        table = read_table([rows] if np.isscalar(rows) else rows, "rows")
        if self._n_columns > 1 and np.ndim(rows) == 1:
            container, names = table.container, None
            if container.index is not None:
                labelled = all(isinstance(name, str) for name in container.index)
                container, names = Container([rows.name]), list(container.index) if labelled else None
            table = Table(table.rows.T, container, names)
        check_columns(table, self._n_columns, self._names)
        values = to_host(table.rows)
        refuse_infinities(values, table.names, "rows")
        return table.container.wrap(self._filter.update(values) if len(values) else np.empty((0, self._n_phases)))

    def __getstate__(self) -> dict[str, Any]:
        entries = SCALER.write(self._scaler) | MODEL.write(self._model)
        entries |= {"lags": self._lags, "columns": self._names, "backend": self._backend.name}
        return {"version": VERSION, "entries": entries | {"recent": self._filter.recent, "ahead": self._filter.ahead}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_stream_state(state)
        if state["version"] > VERSION:
            raise NewerFormatError("This pickle", state["version"])
        entries = state["entries"]
        scaler, model = SCALER.read(entries), MODEL.read(entries)
        Stream.__init__(self, scaler, entries["lags"], model, entries["columns"], entries["backend"])
        if len(entries["recent"]):
            self._filter.update(entries["recent"])
        self._filter.ahead = np.array(entries["ahead"])
