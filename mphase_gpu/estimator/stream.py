"""The object that ``PhaseDecoder.stream`` returns."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..method.hardware.choice import cpu_backend, get_backend
from ..method.labelling import online_labels
from ..method.refinement.model import Model
from ..method.refinement.online import make_filter
from ..method.rows.embedding import Scaler
from ..support.checks import require_count
from ..upgrades.streams import upgraded_stream_state
from .frames import Table, check_columns, read_table, refuse_infinities, to_host
from .saving.archive import NewerFormatError
from .saving.schema import MODEL, SCALER, VERSION

if TYPE_CHECKING:
    from .decoder import PhaseDecoder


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
        table = self._read([rows] if np.isscalar(rows) else rows)
        check_columns(table, self._n_columns)
        values = to_host(table.rows)
        refuse_infinities(values, table.names, "rows")
        return table.container.wrap(self._filter.update(values) if len(values) else np.empty((0, self._n_phases)))

    def forecast(self, steps: int = 1) -> np.ndarray:
        """Probabilities of shape (steps, phases) for the rows after the last one given."""
        require_count("steps", steps, 1)
        return self._model.chain.forecast(self._filter.ahead, steps)

    def _read(self, rows: Any) -> Table:
        if (pandas := sys.modules.get("pandas")) and isinstance(rows, pandas.Series):
            named = self._names is not None and self._names[0] in rows.index and isinstance(self._names[0], str)
            if named or self._n_columns > 1:
                return read_table(rows.to_frame().T.set_axis([rows.name]), "rows", self._names)
        table = read_table(rows, "rows", self._names)
        return replace(table, rows=table.rows.T) if self._n_columns > 1 and np.ndim(rows) == 1 else table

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


def labels_after(
    model: PhaseDecoder, rows: np.ndarray, recent: np.ndarray, last: np.ndarray, run: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Online labels and probabilities of ``rows``, which go on from ``recent`` rows.

    The last of those had the probabilities ``last``, and ended a ``run`` of (phase, rows).
    """
    stream = model.stream()
    state = stream.__getstate__()
    state["entries"] |= {"recent": recent, "ahead": last @ model.transition_matrix_}
    stream.__setstate__(state)
    probabilities = stream.update(rows)
    # The run is replayed after another phase, so that it is held for what is left of its least duration.
    phase, length = run
    past = np.eye(len(last))[[phase - 1, *[phase] * min(length, model.min_duration)]]
    both = np.vstack([past, probabilities])
    labels = online_labels(get_backend("numpy"), both, np.array([0, len(both)]), model.min_duration)
    return labels[len(past) :].astype(np.int64), probabilities
