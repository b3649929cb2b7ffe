"""Driving kernels/samples.cu."""

from __future__ import annotations

import numpy as np

from ..groups import Ragged
from ..records import Drawn
from ..requests import Autocorrelate, DrawSeeds, Overlap, Spread, Straddle
from .batch import Batch, Device


def spread(device: Device, request: Spread) -> Ragged:
    values, sample = request
    batch = Batch(device, len(values))
    n_lines = values.height or 1
    taken = batch.empty(sample.size, values.height, values.dtype)
    job = {"lines": values, "n_lines": n_lines, "n_rows": values.widths, "width": values.dtype.itemsize}
    batch.launch(device.samples, "spread", threads=n_lines * sample.size, **job, **sample._asdict(), taken=taken)
    batch.run()
    return taken


def draw_seeds(device: Device, request: DrawSeeds) -> Drawn:
    batch = Batch(device, len(request.sample))
    n_dims = request.sample.height
    size = request.sample.widths.item(0)
    room = 1 << (size - 1).bit_length()
    centers = batch.result(request.n_seeds, n_dims, dtype=np.float32)
    n_distinct = batch.result(dtype=np.int64)
    job = request._asdict() | {"n_dims": n_dims, "size": size, "room": room, "keys": batch.empty(room, 2, np.uint64)}
    batch.launch(device.samples, "draw_seeds", blocks=1, **job, centers=centers, n_distinct=n_distinct)
    batch.run()
    return Drawn(centers.value, n_distinct.value)


def autocorrelate(device: Device, request: Autocorrelate) -> np.ndarray:
    lines, windows, width, n_lags = request
    batch = Batch(device, len(lines))
    largest = batch.result(lines.height)
    scratch = batch.empty(windows.size * width, lines.height)
    job = {"lines": lines, "n_rows": lines.widths, **windows._asdict(), "width": width, "n_lags": n_lags}
    batch.launch(device.samples, "autocorrelate", blocks=lines.height, **job, windows=scratch, largest=largest)
    batch.run()
    return largest.value


def overlap(device: Device, request: Overlap) -> np.ndarray:
    batch = Batch(device, len(request.first))
    counts = batch.result(request.n_phases, request.n_phases, dtype=np.float32)
    batch.launch(device.samples, "overlap", blocks=1, **request._asdict(), size=request.first.widths, counts=counts)
    batch.run()
    return counts.value


def straddle(device: Device, request: Straddle) -> np.ndarray:
    batch = Batch(device, len(request.line))
    size = request.line.widths
    n_phases = request.probabilities.height
    sides = batch.result(3, dtype=np.float32)
    scratch = batch.empty(n_phases + size // request.width, 0, np.float64)
    job = request._asdict() | {"size": size, "n_phases": n_phases, "scratch": scratch}
    batch.launch(device.samples, "straddle", blocks=1, **job, found=sides)
    batch.run()
    return sides.value
