"""Driving kernels/blanks.cu."""

from __future__ import annotations

import numpy as np

from ..groups import Ragged
from ..records import BLANK_FREEDOM, Correlated
from ..requests import Correlate, Fill
from .batch import Batch, Device
from .rows import cells_of

_SCRATCH_CELLS = 1 << 24  # of a group; a row's Cholesky factor takes the square of its columns


def correlate(device: Device, request: Correlate) -> Correlated:
    batch = Batch(device, len(request.rows))
    job = cells_of(request.rows)
    n = job["n_columns"]
    moments = {"mean": batch.result(n), "spread": batch.result(n), "correlation": batch.result(n, n)}
    batch.launch(device.blanks, "describe_columns", blocks=n, **job, **moments)
    batch.launch(device.blanks, "correlate", blocks=n * n, **job, **moments)
    batch.run()
    return Correlated(*(result.value for result in moments.values()))


def fill(device: Device, request: Fill) -> Ragged:
    batch = Batch(device, len(request.rows))
    job = request._asdict() | cells_of(request.rows)
    n = job["n_columns"]
    n_threads = np.minimum(job["n_rows"], _SCRATCH_CELLS // (len(request.rows) * (n + 2) * n) + 1)
    job |= {
        "scratch": batch.empty(n_threads * (n + 2) * n, dtype=np.float64),
        "blanks": batch.empty(n_threads * n, dtype=np.int32),
        "filled": batch.empty(job["rows"].widths, dtype=np.float64),
    }
    batch.launch(device.blanks, "fill", threads=n_threads, n_threads=n_threads, freedom=BLANK_FREEDOM, **job)
    batch.run()
    return job["filled"]
