"""Driving kernels/rows.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import FARTHEST, Array, Surveyed, Usable
from ..requests import Expand, FindUsable, Gather, Scale, Survey, Take
from .batch import Batch, Device


def place(device: Device, arrays: Sequence[Array], dtype: Any) -> list[Array]:
    of_host = [array for array in arrays if isinstance(array, np.ndarray)]
    uploaded = iter(device.upload(of_host, dtype) if of_host else ())
    return [
        next(uploaded)
        if isinstance(array, np.ndarray)
        else device.xp.ascontiguousarray(array if array.dtype == dtype else array.astype(dtype))
        for array in arrays
    ]


def on_host(device: Device, values: Ragged) -> Ragged:
    """A copy of ``values`` on the host, made in one transfer."""
    if len(values) == 1:
        return Ragged.of([values[0].get()])
    batch = Batch(device, len(values))
    sizes = values.widths * (values.height or 1)
    flat = device.xp.empty(int(sizes.sum()) + 1, values.dtype)
    starts = sizes.cumsum() - sizes
    _take(device, batch, values, None, values.widths, Ragged.within(flat, starts, values.widths, values.height))
    return Ragged.within(flat.get(), starts, values.widths, values.height)


def cells_of(rows: list[Array]) -> dict[str, Any]:
    flat = Ragged.of([series_rows.reshape(-1) for series_rows in rows])
    n_columns = rows[0].shape[1]
    return {"rows": flat, "n_rows": flat.widths // n_columns, "n_columns": n_columns}


def survey(device: Device, request: Survey) -> Surveyed:
    batch = Batch(device, len(request.rows))
    job = cells_of(request.rows)
    n_rows, n_columns = job["n_rows"], job["n_columns"]
    job |= {"missing": batch.empty(n_rows, dtype=bool), "found": batch.result(n_columns, 4)}
    batch.launch(device.rows, "mark_missing", threads=n_rows, **job)
    batch.launch(device.rows, "survey", blocks=n_columns, **job)
    batch.run()
    infinite, complete, mean, spread = np.moveaxis(job["found"].value, 2, 0).copy()
    row = infinite.min(axis=1).astype(np.int64)
    first = np.where(row < n_rows, row * n_columns + infinite.argmin(axis=1), -1)
    is_read = (complete > 0) & request.moments
    return Surveyed(
        first,
        job["missing"],
        n_rows - complete[:, 0].astype(np.int64),
        np.where(is_read, mean, 0),
        np.where(is_read, spread, 0),
    )


def scale(device: Device, request: Scale) -> Ragged:
    batch = Batch(device, len(request.rows))
    job = cells_of(request.rows)
    lines = batch.empty(job["n_rows"], job["n_columns"])
    batch.launch(
        device.rows,
        "scale",
        threads=lines.widths,
        **job,
        mean=request.mean,
        weight=request.weight,
        farthest=FARTHEST,
        lines=lines,
    )
    batch.run()
    return lines


def find_usable(device: Device, request: FindUsable) -> Usable:
    batch = Batch(device, len(request.bounds))
    n_rows = request.missing.widths
    n_bounds = request.bounds.shape[1]
    rows, before = batch.empty(n_rows, dtype=np.int64), batch.result(n_bounds, dtype=np.int64)
    batch.launch(
        device.rows,
        "find_usable",
        blocks=1,
        **request._asdict(),
        n_bounds=n_bounds,
        n_rows=n_rows,
        rows=rows,
        before=before,
    )
    batch.run()
    return Usable(rows.cut_to(before.value[:, -1].copy()), before.value)


def _take(device: Device, batch: Batch, values: Ragged, rows: Any, n_taken: Any, taken: Any, lags: int = 0) -> None:
    shape = {"n_lines": values.height or 1, "n_rows": values.widths, "width": values.dtype.itemsize, "lags": lags}
    batch.launch(
        device.rows,
        "gather",
        threads=(lags + 1) * shape["n_lines"] * n_taken,
        lines=values,
        **shape,
        rows=rows,
        n_taken=n_taken,
        taken=taken,
    )
    batch.run()


def gather(device: Device, request: Gather) -> np.ndarray:
    values, rows = request
    batch = Batch(device, len(request.rows))
    shape = (values.height, rows.shape[1]) if values.height else (rows.shape[1],)
    taken = batch.result(*shape, dtype=values.dtype)
    _take(device, batch, values, rows, rows.shape[1], taken)
    return taken.value


def take(device: Device, request: Take) -> Ragged:
    values, rows, lags = request
    batch = Batch(device, len(request.rows))
    taken = batch.empty(rows.widths, values.height * (lags + 1), values.dtype)
    _take(device, batch, values, rows, rows.widths, taken, lags)
    return taken


def expand(device: Device, request: Expand) -> Ragged:
    batch = Batch(device, len(request.rows))
    n_lines = request.values.height
    out = batch.empty(request.n_rows, n_lines)
    batch.launch(
        device.rows,
        "expand",
        threads=request.n_rows,
        **request._asdict(),
        n_lines=n_lines,
        n_given=request.rows.widths,
        out=out,
    )
    batch.run()
    return out
