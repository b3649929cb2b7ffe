"""Driving kernels/clustering.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..records import WORD, Assignment, Segmentation
from ..requests import Assign, Contingency, DenseAt
from .batch import Batch, Device


def _stretches(found: Segmentation | None) -> dict[str, Any]:
    arrays = {name: getattr(found, name, None) for name in ("ball", "start", "stop")}
    return arrays | {"n_stretches": found.ball.widths if found else 0}


def dense_at(device: Device, request: DenseAt) -> np.ndarray:
    (found, rows), batch = request, Batch(device, len(request.rows))
    dense = batch.result(n_rows := rows.shape[1], n_balls := found.loss.shape[1], dtype=bool)
    batch.launch(
        device.clustering,
        "dense_at",
        threads=n_rows * n_balls,
        **_stretches(found),
        n_balls=n_balls,
        rows=rows,
        n_rows=n_rows,
        dense=dense,
    )
    batch.run()
    return dense.value


def _counted(device: Device, batch: Batch, request: Contingency) -> Assignment:
    """Runs the batch."""
    bits, labels, n_phases, found = request
    counts = batch.result(n_phases, bits.height, 3, dtype=np.int64)
    job = {"labels": labels, "n_phases": n_phases, "n_rows": labels.widths, **_stretches(found), "counts": counts}
    job |= {
        "bits": bits,
        "n_balls": bits.height,
        "n_words": bits.widths,
        "masks": batch.empty(bits.widths, n_phases, np.uint64),
    }
    batch.launch(device.clustering, "pack_labels", threads=WORD * bits.widths, **job)
    batch.launch(device.clustering, "count_overlap", blocks=n_phases * bits.height, **job)
    batch.run()
    rows, in_dense, in_ball = np.moveaxis(counts.value, 3, 0).copy()
    return Assignment(labels, rows[..., 0].copy(), in_dense, in_ball)


def assign(device: Device, request: Assign) -> Assignment:
    (emissions, base, jump), batch, kernels = request, Batch(device, len(request.base)), device.clustering
    (_, n_phases, n_balls), n_rows, n_spans = jump.shape, emissions.n_rows, -(-emissions.n_rows // 32)
    labels, changes = batch.empty(n_rows, dtype=np.int16), batch.empty(33 * n_spans, n_phases, np.uint64)
    job = _stretches(emissions.found) | {"n_balls": n_balls, "n_phases": n_phases, "base": None, "jump": None}
    job |= {"n_rows": n_rows, "n_spans": n_spans, "changes": changes, "labels": labels}
    batch.launch(kernels, "clear_changes", threads=n_phases * changes.widths, **job)
    batch.launch(kernels, "mark_changes", threads=n_phases * job["n_stretches"], **job | {"jump": jump})
    batch.launch(kernels, "scan_spans", blocks=n_phases, **job | {"base": base})
    batch.launch(kernels, "label_spans", threads=n_spans, **job)
    return _counted(device, batch, Contingency(emissions.bits, labels, n_phases, emissions.found))


def contingency(device: Device, request: Contingency) -> Assignment:
    return _counted(device, Batch(device, len(request.bits)), request)
