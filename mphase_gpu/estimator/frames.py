"""Checking what callers pass, and handing results back in the same kind of array."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.protocol import Backend
from ..backends.records import Array


def on_device(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def to_host(array: Array) -> np.ndarray:
    return array.get() if on_device(array) else array


def namespace(array: Array) -> Any:
    if on_device(array):
        import cupy

        return cupy
    return np


@dataclass(frozen=True)
class Container:
    """The kind of array that came in."""

    index: Any = None  # of a pandas input
    device: bool = False

    def wrap(self, values: Array, name: str = "phase") -> Any:
        if self.device:
            import cupy

            return cupy.asarray(values)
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
    names: list[str] | None

    def on(self, backend: Backend) -> Array:
        return backend.xp.asarray(self.rows) if backend.name == "cuda" else to_host(self.rows)


def _from_pandas(frame: Any, name: str) -> np.ndarray:
    for column, dtype in frame.infer_objects().dtypes.items():
        if dtype.kind not in "biuf":
            advice = "Make it the index" if dtype.kind == "M" else "Convert it with pandas.to_numeric"
            raise ValueError(f"Column {column!r} of {name} holds {dtype}, not real numbers. {advice}, or drop it.")
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)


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


def read_table(values: Any, name: str = "X") -> Table:
    pandas, names = sys.modules.get("pandas"), None
    if pandas and isinstance(values, pandas.Series | pandas.DataFrame):
        frame = values.to_frame() if values.ndim == 1 else values
        if values.ndim == 2 and all(isinstance(column, str) for column in frame.columns):
            names = list(frame.columns)
        rows, container = _from_pandas(frame, name), Container(index=values.index)
    elif on_device(values):
        rows, container = namespace(values).asarray(values), Container(device=True)
    else:
        rows, container = _from_host(values, name), Container()

    if rows.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: give the real and imaginary parts of {name} as columns.")
    if rows.dtype.kind not in "biuf":
        found = "text" if rows.dtype.kind in "SUT" else rows.dtype
        raise ValueError(f"{name} holds {found}. Convert it to numbers, with NaN for a missing value.")
    if rows.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (rows,) or (rows, columns); got {rows.shape}.")
    rows = rows[:, None] if rows.ndim == 1 else rows
    if not rows.shape[1]:
        raise ValueError(f"{name} has 0 feature(s) (shape={rows.shape}) while a minimum of 1 is required.")
    return Table(rows, container, names)


def refuse_infinities(rows: Array, names: list[str] | None, name: str = "X") -> None:
    xp = namespace(rows)
    infinite = xp.isinf(rows)
    if infinite.any():
        row, column = divmod(int(xp.argmax(infinite.ravel())), rows.shape[1])
        raise ValueError(
            f"{name} has an infinite value at row {row}, column {names[column] if names else column!r}. "
            "Replace it with NaN to leave that row unlabelled."
        )


def check_columns(table: Table, n_columns: int, names: Any) -> None:
    if table.rows.shape[1] != n_columns:
        found = table.rows.shape[1]
        raise ValueError(f"X has {found} features, but PhaseDecoder is expecting {n_columns} features as input.")
    if names is not None and table.names is not None and table.names != list(names):
        raise ValueError(f"X has the columns {table.names}, but the fit had {list(names)}. Pass them in that order.")


def sequence_bounds(lengths: Any, n_rows: int) -> np.ndarray:
    if lengths is None:
        return np.array([0, n_rows], np.int64)
    sizes = np.asarray(to_host(lengths))
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise ValueError("lengths must be a list of whole numbers of at least 1, one for each sequence.")
    if sizes.sum() != n_rows:
        raise ValueError(f"lengths add up to {sizes.sum()}, but X has {n_rows} rows.")
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
