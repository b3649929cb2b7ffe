"""Checking what callers pass, and handing results back in the same kind of array."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array
from ..method.rows.embedding import Rows, infinite_value
from ..method.rows.imputing import Imputer, filled
from ..support.times import times_of
from . import devices


def on_device(array: Any) -> bool:
    return type(array) is not np.ndarray and hasattr(array, "__cuda_array_interface__")


def to_host(array: Array) -> np.ndarray:
    if devices.is_cudf(array):
        return array.to_numpy()
    if devices.is_cuda_tensor(array):
        return array.detach().cpu().numpy()
    return array.get() if on_device(array) else array


def namespace(array: Array) -> Any:
    if on_device(array):
        import cupy

        return cupy
    return np


@dataclass(frozen=True)
class Container:
    """The kind of array that came in."""

    index: Any = None  # of a pandas or cuDF input
    library: str = ""  # "cupy", "cudf" or "torch", for input that was on a GPU

    @property
    def host_index(self) -> Any:
        return self.index.to_pandas() if self.library == "cudf" else self.index

    def placed(self, array: Array) -> Array:
        """Where the result is wanted, so that a GPU compiles nothing for one that is going to the host."""
        return array if self.library else to_host(array)

    def wrap(self, values: Array, name: str = "phase") -> Any:
        if self.library:
            return devices.wrap(values, self.library, self.index, name)
        values = to_host(values)
        if self.index is None:
            return values
        import pandas as pd

        if values.ndim == 1:
            return pd.Series(values, index=self.index, name=name)
        return pd.DataFrame(values, index=self.index).rename_axis(columns=name)


@dataclass(frozen=True)
class Table:
    rows: Array  # (N, columns), real numbers; may be the caller's own memory, so it is only read
    container: Container
    names: list[Any] | None

    def cut(self, lengths: Any = None) -> Rows:
        return Rows(self.rows, sequence_bounds(lengths, len(self.rows)), self.names)

    def filled(self, backend: Backend, imputer: Imputer | None) -> Table:
        return replace(self, rows=filled(backend, [self.rows], [imputer])[0]) if imputer else self


def _refuse_column(column: Any, dtype: Any, is_time: bool, name: str, pandas: bool) -> NoReturn:
    advice = (
        ("Make it the index, or drop it" if pandas else "Drop it") if is_time else "Convert it to numbers, or drop it"
    )
    raise ValueError(f"Column {column!r} of {name} holds {dtype}, not real numbers. {advice}.")


def _check_dtypes(frame: Any, name: str) -> None:
    for column, dtype in frame.dtypes.items():
        if (kind := getattr(dtype, "kind", "O")) not in "biuf":
            _refuse_column(column, dtype, kind == "M", name, pandas=True)


def _plain_name(column: Any) -> Any:
    """A column's name, in a form that a saved model can hold."""
    if isinstance(column, tuple):
        return tuple(map(_plain_name, column))
    return int(column) if isinstance(column, Integral) else str(column)


def positions_of(names: list[Any], wanted: list[Any] | None) -> list[int]:
    """Where the fitted columns are. 7203 and "7203" are one name, since only pandas has names that are numbers.

    Columns that are merely numbered from 0 go by their order, unless some of those numbers are on both sides.
    """
    if wanted is None or names == wanted:
        return list(range(len(names)))
    given, fitted = ([str(name) for name in each] for each in (names, wanted))
    absent = [name for name in wanted if str(name) not in given]
    if not absent and all(given.count(name) == fitted.count(name) == 1 for name in fitted):
        return [given.index(name) for name in fitted]
    if len(absent) == len(wanted) and any(each == list(range(len(each))) for each in (names, wanted)):
        return list(range(len(names)))
    problem = f"{absent[0]!r} is missing" if absent else "Repeated names can only be passed in the same order"
    raise ValueError(f"X has the columns {names}, but the fit had {wanted}. {problem}.")


def _index_columns(values: Any, names: list[str]) -> list[str]:
    """The columns in which Arrow keeps the index of a pandas frame."""
    listed = (getattr(getattr(values, "schema", None), "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in names if name in listed or re.fullmatch(r"__index_level_\d+__", name)]


def _from_pandas(values: Any, name: str, wanted: list[Any] | None) -> Table:
    if values.ndim == 1 and values.dtype == np.float64:  # making a frame costs as much as a short fit
        return Table(values.to_numpy(), Container(index=values.index), None)
    frame = values.to_frame() if values.ndim == 1 else values
    names = None
    if values.ndim == 2:
        names = list(map(_plain_name, frame.columns))
        if (positions := positions_of(names, wanted)) != list(range(len(names))):
            frame, names = frame.iloc[:, positions], wanted
    _check_dtypes(frame.infer_objects(), name)
    return Table(frame.to_numpy(dtype=np.float64, na_value=np.nan), Container(index=values.index), names)


def _from_other_frame(values: Any, name: str, wanted: list[Any] | None) -> Table | None:
    """Polars, Arrow and whatever else Narwhals knows; None for what it does not."""
    import narwhals as nw

    if (arrow := sys.modules.get("pyarrow")) and isinstance(values, arrow.RecordBatch):
        values = arrow.Table.from_batches([values])
    frame = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    if isinstance(frame, nw.Series):
        columns, names = [frame], None
    elif isinstance(frame, nw.DataFrame):
        held = [column for column in frame.columns if column not in _index_columns(values, frame.columns)]
        names = [held[position] for position in positions_of(held, wanted)]
        columns = [frame[column] for column in names]
    else:
        return None
    rows = np.empty((len(frame), len(columns)), order="F")
    for position, column in enumerate(columns):
        if not (column.dtype.is_numeric() or column.dtype == nw.Boolean):
            _refuse_column(column.name, column.dtype, column.dtype.is_temporal(), name, pandas=False)
        rows[:, position] = column.cast(nw.Float64).to_numpy()
    return Table(rows, Container(), names)


def _from_host(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "nnz"):
        raise TypeError(f"{name} is sparse, and sparse input is not supported. Pass {name}.toarray().")
    try:
        rows = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have the same length.") from error
    if rows.dtype == object:
        if any(isinstance(cell, str | bytes) for cell in rows.flat):
            raise ValueError(f"{name} holds text. Convert it to numbers, with NaN for a missing value.")
        rows = rows.astype(np.float64)
    if np.ma.isMaskedArray(values) and rows.dtype.kind in "biuf":
        rows = np.where(np.ma.getmaskarray(values), np.nan, rows)
    return rows


def _as_table(values: Any, name: str, wanted: list[Any] | None) -> Table:
    if (pandas := sys.modules.get("pandas")) and isinstance(values, pandas.Series | pandas.DataFrame):
        return _from_pandas(values, name, wanted)
    if devices.is_cudf(values):
        names = list(map(_plain_name, values.columns)) if values.ndim == 2 else None
        frame = values.to_frame() if names is None else values.iloc[:, positions_of(names, wanted)]
        _check_dtypes(frame, name)
        names = names and list(map(_plain_name, frame.columns))
        return Table(devices.from_cudf(frame), Container(values.index, "cudf"), names)
    if devices.is_cuda_tensor(values):
        return Table(devices.from_tensor(values), Container(library="torch"), None)
    if on_device(values):
        return Table(devices.from_interface(values), Container(library="cupy"), None)
    table = None if isinstance(values, np.ndarray | list | tuple) else _from_other_frame(values, name, wanted)
    return table or Table(_from_host(values, name), Container(), None)


def read_table(values: Any, name: str = "X", wanted: list[Any] | None = None) -> Table:
    """``wanted`` names the columns to take from a frame."""
    table = _as_table(values, name, wanted)
    rows = table.rows
    if rows.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give the real and imaginary parts of {name} as columns.")
    if rows.dtype.kind not in "biuf":
        kind = "text" if rows.dtype.kind in "SUT" else rows.dtype
        raise ValueError(f"{name} holds {kind}. Convert it to numbers, with NaN for a missing value.")
    if rows.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (rows,) or (rows, columns); got {rows.shape}.")
    rows = rows[:, None] if rows.ndim == 1 else rows
    if not rows.shape[1]:
        raise ValueError(f"{name} has 0 feature(s) (shape={rows.shape}) while a minimum of 1 is required.")
    return replace(table, rows=rows)


def refuse_infinities(rows: np.ndarray, names: list[Any] | None, name: str = "X") -> None:
    if (infinite := np.isinf(rows)).any():
        raise infinite_value(int(infinite.argmax()), rows.shape[1], names, name)


def check_columns(table: Table, n_columns: int) -> None:
    if table.rows.shape[1] != n_columns:
        n_given = table.rows.shape[1]
        raise ValueError(f"X has {n_given} features, but PhaseDecoder is expecting {n_columns} features as input.")


def sequence_bounds(lengths: Any, n_rows: int) -> np.ndarray:
    if lengths is None:
        return np.array([0, n_rows], np.int64)
    sizes = np.asarray(to_host(lengths))
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError("lengths must be a list of whole numbers of at least 1, one for each sequence.")
    if sizes.sum() != n_rows:
        raise ValueError(f"lengths add up to {sizes.sum()}, but X has {n_rows} rows.")
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def known_phases(known: Any, table: Table, n_phases: int | str) -> np.ndarray:
    """(N,) int64: each row's phase, or -1."""
    if isinstance(n_phases, str):
        raise ValueError("known needs a number for n_phases, since its labels name the phases.")
    given = read_table(known, "known")
    if given.rows.shape != (len(table.rows), 1):
        raise ValueError(
            f"known must have one label for each of the {len(table.rows):,} rows of X; got shape {np.shape(known)}."
        )
    ours, theirs = table.container.host_index, given.container.host_index
    if ours is not None and theirs is not None and not ours.equals(theirs):
        raise ValueError("known has another index than X. Align them: known.reindex(X.index, fill_value=-1).")
    labels = to_host(given.rows)[:, 0].astype(np.float64)
    labels[np.isnan(labels)] = -1
    if len(wrong := labels[~np.isin(labels, np.arange(-1, n_phases))]):
        raise ValueError(
            f"known must hold phases from 0 to {n_phases - 1}, or -1 for a row that is not known; got {wrong[0]:g}."
        )
    return labels.astype(np.int64)


def rows_at(values: Any, positions: np.ndarray) -> Any:
    """The rows at ``positions``, in the same kind of container, numbered from 0."""
    if hasattr(values, "iloc"):
        return values.iloc[positions].reset_index(drop=True)
    if devices.is_cuda_tensor(values):
        return values[positions]
    if on_device(values):
        with devices.beside(rows := devices.from_interface(values)):
            return rows[namespace(rows).asarray(positions)]
    import narwhals as nw

    frame = nw.from_native(values, allow_series=True, pass_through=True)
    return (
        frame[positions].to_native() if isinstance(frame, nw.DataFrame | nw.Series) else np.asarray(values)[positions]
    )


def _parted_long(frame: Any) -> dict[Any, Any] | None:
    """The series of a long frame, by name.

    None unless the rows are told apart by a time and a name, each of which is in the index or a column.
    """
    keys = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"] if frame.ndim == 2 else []
    if keys and frame.columns.is_unique:
        frame = frame.set_index(keys, append=frame.index.nlevels > 1 or times_of(frame.index) is not None)
    if frame.index.nlevels != 2:
        return None
    named = [level for level in range(2) if times_of(frame.index.get_level_values(level)) is None]
    if len(named) != 1:
        return None
    return {
        name: rows.droplevel(named[0]).sort_index()
        for name, rows in frame.groupby(level=named[0], sort=False, observed=True)
    }


def by_name(series: Any) -> Any:
    """A wide frame as a mapping of its stocks, each without the blanks before its first row and after its last.

    With two levels of columns, a stock is a name of the level that has more names, or of the one called "Ticker".
    A long frame, with a row for each time and name, is parted by name. Anything else is returned as it is.
    """
    if not ((pandas := sys.modules.get("pandas")) and isinstance(series, pandas.DataFrame | pandas.Series)):
        return series
    if (stocks := _parted_long(series)) is not None or series.ndim == 1:
        return series if stocks is None else stocks
    if (columns := series.columns).has_duplicates:
        raise ValueError(f"The frame has the column {columns[columns.duplicated()][0]!r} more than once.")
    if columns.nlevels > 1:
        level = max(
            range(columns.nlevels),
            key=lambda at: (str(columns.names[at]).lower() in ("ticker", "symbol"), len(columns.unique(at))),
        )
        parts = {name: series.xs(name, axis=1, level=level) for name in columns.unique(level)}
    else:
        parts = dict(series.items())
    spans = {
        name: np.flatnonzero(part.notna().to_numpy().reshape(len(part), -1).any(axis=1)) for name, part in parts.items()
    }
    return {
        name: frame.iloc[rows[0] : rows[-1] + 1] if len(rows := spans[name]) else frame for name, frame in parts.items()
    }
