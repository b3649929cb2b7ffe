"""Driving kernels/rows.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..records import (
    FARTHEST,
    Array,
    Surveyed,
)
from ..requests import (
    Gather,
    Place,
    Scale,
    Survey,
)
from .batch import Batch, Device


def place(device: Device, requests: Sequence[Place]) -> list[Array]:
    on_host = [rows for (rows,) in requests if isinstance(rows, np.ndarray)]
    uploaded = iter(device.upload(on_host, np.float64) if on_host else ())
    return [next(uploaded) if isinstance(rows, np.ndarray) else _as_doubles(device.xp, rows) for (rows,) in requests]


def _as_doubles(xp: Any, rows: Array) -> Array:
    return xp.ascontiguousarray(rows if rows.dtype == np.float64 else rows.astype(np.float64))


def survey(device: Device, requests: Sequence[Survey]) -> list[Surveyed]:
    batch, jobs = Batch(device.xp), []
    marking, surveying = batch.launch(device.rows, "mark_missing"), batch.launch(device.rows, "survey")
    for rows, _ in requests:
        n_rows, n_columns = rows.shape
        job = {"rows": rows, "n_rows": n_rows, "n_columns": n_columns, "missing": device.xp.empty(n_rows, bool)}
        jobs.append(job := job | {"found": batch.result((n_columns, 4), np.float64)})
        marking.add(threads=n_rows, **job)
        surveying.add(blocks=n_columns, **job)
    batch.run()
    answers = []
    for job in jobs:
        infinite, complete, mean, spread = job["found"].value.T
        first = int(infinite.min()) * len(mean) + int(infinite.argmin()) if infinite.min() < job["n_rows"] else -1
        n_missing = job["n_rows"] - int(complete[0])
        answers.append(Surveyed(first, job["missing"] if n_missing else None, n_missing, mean.copy(), spread.copy()))
    return answers


def scale(device: Device, requests: Sequence[Scale]) -> list[Array]:
    batch, answers = Batch(device.xp), [device.xp.empty(request.rows.shape[::-1], np.float32) for request in requests]
    launch = batch.launch(device.rows, "scale")
    for request, lines in zip(requests, answers, strict=True):
        n_columns, n_rows = lines.shape
        launch.add(
            threads=n_rows, **request._asdict(), n_rows=n_rows, n_columns=n_columns, farthest=FARTHEST, lines=lines
        )
    batch.run()
    return answers


def gather(device: Device, requests: Sequence[Gather]) -> list[np.ndarray]:
    batch = Batch(device.xp)
    launch = batch.launch(device.rows, "gather")
    taken = [batch.gather(launch, *request) for request in requests]
    batch.run()
    return [each.value for each in taken]
