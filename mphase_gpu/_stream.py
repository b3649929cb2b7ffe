"""The object that ``PhaseDecoder.stream`` returns."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._inputs import Container, Table, check_columns, read_table, refuse_infinities, to_host
from .method.online import Filter


class Stream:
    """Decodes rows as they arrive. A row's result never depends on later rows, or on how they are cut."""

    def __init__(self, rows_filter: Filter, n_columns: int, n_phases: int, names: Any) -> None:
        self._filter, self._n_columns, self._n_phases, self._names = rows_filter, n_columns, n_phases, names
        self._one_row = (n_columns,), (1, n_columns)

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
