"""Driving kernels/clustering.cu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..records import (
    WORD,
    Assignment,
    Segmentation,
)
from ..requests import (
    Assign,
    DenseAt,
    Tally,
)
from .batch import Batch, Device


def _stretches(found: Segmentation | None) -> dict[str, Any]:
    arrays = {name: getattr(found, name, None) for name in ("ball", "start", "stop")}
    return arrays | {"n_stretches": len(found.ball) if found else 0}


def dense_at(device: Device, requests: Sequence[DenseAt]) -> list[np.ndarray]:
    batch, answers = Batch(device.xp), []
    launch = batch.launch(device.clustering, "dense_at")
    for found, rows in requests:
        answers.append(dense := batch.result((len(rows), n_balls := len(found.loss)), bool))
        launch.add(
            threads=len(rows) * n_balls, **_stretches(found), n_balls=n_balls, rows=rows, n_rows=len(rows), dense=dense
        )
    batch.run()
    return [dense.value for dense in answers]


def _counted(device: Device, batch: Batch, requests: Sequence[Tally]) -> list[Assignment]:
    """Runs the batch. Each request holds (starts, N) labels."""
    packing, counting, results = (
        batch.launch(device.clustering, "pack_labels"),
        batch.launch(device.clustering, "count_overlap"),
        [],
    )
    for bits, labels, n_phases, found in requests:
        (n_starts, n_rows), (n_balls, n_words) = labels.shape, bits.shape
        results.append(batch.result((n_starts, n_phases, n_balls, 3), np.int64))
        job = {"labels": labels, "n_starts": n_starts, "n_phases": n_phases, "n_rows": n_rows, **_stretches(found)}
        job |= {"bits": bits, "n_balls": n_balls, "n_words": n_words, "counts": results[-1]}
        job["masks"] = device.xp.empty((n_starts, n_phases, n_words), np.uint64)
        packing.add(threads=n_starts * WORD * n_words, **job)
        counting.add(blocks=n_starts * n_phases * n_balls, **job)
    batch.run()
    pairs = zip(requests, (result.value for result in results), strict=True)
    return [Assignment(request.labels, counts[:, :, 0, 0], counts[..., 1], counts[..., 2]) for request, counts in pairs]


def assign(device: Device, requests: Sequence[Assign]) -> list[Assignment]:
    batch, tallies = Batch(device.xp), []
    names = "clear_changes", "mark_changes", "scan_spans", "label_spans"
    clearing, marking, scanning, labelling = (batch.launch(device.clustering, name) for name in names)
    for emissions, base, jump in requests:
        (n_starts, n_phases, n_balls), n_rows, n_spans = jump.shape, emissions.n_rows, -(-emissions.n_rows // 32)
        labels, changes = (
            device.xp.empty((n_starts, n_rows), np.int16),
            device.xp.empty((base.size, 33 * n_spans), np.uint64),
        )
        job = _stretches(emissions.found) | {"n_balls": n_balls, "n_starts": n_starts, "n_phases": n_phases}
        job |= {"n_rows": n_rows, "n_spans": n_spans, "changes": changes, "labels": labels}
        clearing.add(threads=changes.size, **job, base=None, jump=None)
        marking.add(threads=base.size * job["n_stretches"], **job, base=None, jump=jump)
        scanning.add(blocks=base.size, **job, base=base, jump=None)
        labelling.add(threads=n_starts * n_spans, **job, base=None, jump=None)
        tallies.append(Tally(emissions.bits, labels, n_phases, emissions.found))
    return _counted(device, batch, tallies)


def tally(device: Device, requests: Sequence[Tally]) -> list[Assignment]:
    return _counted(device, Batch(device.xp), [request._replace(labels=request.labels[None]) for request in requests])
