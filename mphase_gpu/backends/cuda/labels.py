"""Driving kernels/labels.cu and lasting.cu."""

from __future__ import annotations

import numpy as np

from ..groups import Ragged
from ..records import CERTAIN, SHIFTS, TRIM_ROUNDS, TRIM_SPREADS, Spreads, Started
from ..requests import ArgMax, LabelBlocks, Lasting, Moments, Relabel, Start
from .batch import Batch, Device, alone_in_a_batch


def launch_arg_max(device: Device, batch: Batch, request: ArgMax) -> Ragged:
    n_rows = request.probabilities.widths
    labels = batch.empty(n_rows, dtype=np.int16)
    batch.launch(
        device.labels,
        "arg_max",
        threads=n_rows,
        **request._asdict(),
        n_phases=request.probabilities.height,
        n_rows=n_rows,
        labels=labels,
    )
    return labels


arg_max = alone_in_a_batch(launch_arg_max)


def lasting(device: Device, request: Lasting) -> Ragged:
    batch = Batch(device, len(request.bounds))
    n_rows = request.probabilities.widths
    k = request.probabilities.height
    n_bounds = request.bounds.shape[1]
    labels = batch.empty(n_rows, dtype=np.int16)
    batch.launch(
        device.lasting,
        "lasting",
        blocks=1,
        **request._asdict(),
        n_phases=k,
        n_rows=n_rows,
        n_bounds=n_bounds,
        likeliest=launch_arg_max(device, batch, ArgMax(request.probabilities)),
        shifts=SHIFTS,
        certain=CERTAIN,
        edges=batch.empty(n_rows + 1, dtype=np.int32),
        totals=batch.empty((n_rows + 1) * k, dtype=np.int64),
        worth=batch.empty(n_rows + 1, dtype=np.int64),
        phases=batch.empty(n_rows + 1, dtype=np.int16),
        starts=batch.empty(n_rows + 1, dtype=np.int32),
        leads=batch.empty(np.full(len(n_rows), 2 * k * n_bounds), dtype=np.int64),
        labels=labels,
    )
    batch.run()
    return labels


def relabel(device: Device, request: Relabel) -> Ragged:
    batch = Batch(device, len(request.labels))
    n_rows = request.labels.widths
    renumbered = batch.empty(n_rows, dtype=np.int16)
    batch.launch(device.labels, "relabel", threads=n_rows, **request._asdict(), n_rows=n_rows, renumbered=renumbered)
    batch.run()
    return renumbered


def label_blocks(device: Device, request: LabelBlocks) -> Ragged:
    batch = Batch(device, len(request.pyramid))
    pyramid = request.pyramid
    labels = batch.empty(request.n_rows, dtype=np.int16)
    sizes = {"n_lines": pyramid.height, "stride": pyramid.widths, "n_phases": request.bias.shape[1]}
    batch.launch(device.labels, "label_blocks", threads=request.n_blocks, **request._asdict(), **sizes, labels=labels)
    batch.run()
    return labels


def start(device: Device, request: Start) -> Started:
    labels, n_phases, stride = request
    batch = Batch(device, len(request.labels))
    lines = batch.empty(n_rows := labels.widths, n_phases)
    batch.launch(
        device.labels,
        "one_hot",
        threads=n_phases * n_rows,
        labels=labels,
        n_phases=n_phases,
        n_rows=n_rows,
        lines=lines,
    )
    sizes = batch.products(lines)
    pairs = batch.products(lines, lines, b_first=stride, count=(n_rows - 1) // stride, step=stride)
    batch.run()
    return Started(lines, sizes.total[..., 0], pairs.total)


def moments(device: Device, request: Moments) -> Spreads:
    values, labels, n_phases = request
    batch = Batch(device, len(request.labels))
    by_phase = batch.result(values.height, n_phases, 2)
    batch.launch(
        device.labels,
        "moments",
        blocks=values.height * n_phases,
        lines=values,
        labels=labels,
        n_phases=n_phases,
        n_rows=labels.widths,
        n_rounds=TRIM_ROUNDS,
        spreads=TRIM_SPREADS,
        found=by_phase,
    )
    batch.run()
    return Spreads(by_phase.value[:, 0, :, 0].astype(np.int64), by_phase.value[..., 1])
