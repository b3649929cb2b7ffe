"""Driving kernels/clustering.cu, and the k-means step of counting.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..numpy.weighting import RULES
from ..records import FIXED_POINT, WORD, Assignment, Centroids, Emissions, Reclustered, Segmentation
from ..requests import Assign, Contingency, Recluster, SeedShares, WeighBalls
from .batch import Batch, Device, Result


def _stretches(segmentation: Segmentation | None) -> dict[str, Any]:
    arrays = {name: getattr(segmentation, name, None) for name in ("ball", "start", "stop")}
    return arrays | {"n_stretches": segmentation.ball.widths if segmentation else 0}


def seed_shares(device: Device, request: SeedShares) -> Ragged:
    segmentation, rows, overall, lean = request
    batch = Batch(device, len(rows))
    n_phases = rows.shape[1]
    n_balls = overall.shape[1]
    shares = batch.empty(n_balls, n_phases, np.float64)
    job = {"n_balls": n_balls, "rows": rows, "n_phases": n_phases, "overall": overall, "lean": lean, "shares": shares}
    batch.launch(device.clustering, "seed_shares", threads=n_balls, **_stretches(segmentation), **job)
    batch.run()
    return shares


def launch_counts(device: Device, batch: Batch, request: Contingency, counts: Ragged | Result | None = None) -> Any:
    """(k, V, 3): a phase's rows, those in the ball's dense stretches, and those in the ball."""
    bits, labels, n_phases, segmentation = request
    counts = counts or batch.empty(3 * bits.height, n_phases, np.int64)
    job = {
        "labels": labels,
        "n_phases": n_phases,
        "n_rows": labels.widths,
        **_stretches(segmentation),
        "counts": counts,
    }
    job |= {"bits": bits, "n_balls": bits.height, "n_words": bits.widths}
    job |= {"masks": batch.empty(bits.widths, n_phases, np.uint64)}
    batch.launch(device.clustering, "pack_labels", threads=WORD * bits.widths, **job)
    batch.launch(device.clustering, "count_overlap", blocks=n_phases * bits.height, **job)
    return counts


def _counted(device: Device, batch: Batch, request: Contingency) -> Assignment:
    """Runs the batch."""
    counts = batch.result(request.n_phases, request.bits.height, 3, dtype=np.int64)
    launch_counts(device, batch, request, counts)
    batch.run()
    rows, in_dense, in_ball = np.moveaxis(counts.value, 3, 0).copy()
    return Assignment(request.labels, rows[..., 0].copy(), in_dense, in_ball)


def _labelled(device: Device, batch: Batch, emissions: Emissions, n_phases: int, base: Any, jump: Any) -> Contingency:
    """Launches the labelling of ``Assign``, and gives the request that counts it."""
    kernels = device.clustering
    n_rows = emissions.n_rows
    n_spans = -(-emissions.n_rows // 32)
    labels = batch.empty(n_rows, dtype=np.int16)
    changes = batch.empty(33 * n_spans, n_phases, np.uint64)
    job = _stretches(emissions.segmentation) | {"n_balls": emissions.bits.height, "n_phases": n_phases}
    job |= {"base": None, "jump": None, "n_rows": n_rows, "n_spans": n_spans, "changes": changes, "labels": labels}
    batch.launch(kernels, "clear_changes", threads=n_phases * changes.widths, **job)
    batch.launch(kernels, "mark_changes", threads=n_phases * job["n_stretches"], **job | {"jump": jump})
    batch.launch(kernels, "scan_spans", blocks=n_phases, **job | {"base": base})
    batch.launch(kernels, "label_spans", threads=n_spans, **job)
    return Contingency(emissions.bits, labels, n_phases, emissions.segmentation)


def assign(device: Device, request: Assign) -> Assignment:
    batch = Batch(device, len(request.base))
    n_phases = request.base.shape[1]
    return _counted(device, batch, _labelled(device, batch, request.emissions, n_phases, request.base, request.jump))


def contingency(device: Device, request: Contingency) -> Assignment:
    return _counted(device, Batch(device, len(request.bits)), request)


def recluster(device: Device, request: Recluster) -> Reclustered:
    batch = Batch(device, len(request.contrast))
    now = request.now
    n_phases, n_balls = now.shares.height, request.emissions.bits.height
    job = {"shares": now.shares, "weights": now.weights, "contrast": request.contrast, "n_balls": n_balls}
    base = batch.empty(n_phases, 0, np.int64)
    jump = batch.empty(n_balls, n_phases, np.int64)
    batch.launch(device.counting, "price_balls", blocks=n_phases, **job, one=FIXED_POINT, base=base, jump=jump)
    labelled = _labelled(device, batch, request.emissions, n_phases, base, jump)
    moved = Centroids(batch.empty(n_balls, n_phases, np.float64), batch.empty(n_balls, 0, np.float64))
    scatter, unrest = batch.result(), batch.result()
    batch.launch(
        device.counting,
        "move_centroids",
        blocks=1,
        **job,
        counts=launch_counts(device, batch, labelled),
        n_phases=n_phases,
        rule=list(RULES).index(request.rule),
        learning_rate=request.learning_rate,
        new_shares=moved.shares,
        new_weights=moved.weights,
        scatter=scatter,
        unrest=unrest,
    )
    batch.run()
    return Reclustered(moved, labelled.labels, scatter.value, unrest.value)


def weigh_balls(device: Device, request: WeighBalls) -> np.ndarray:
    batch = Batch(device, len(request.counted.bits))
    counted = request.counted
    weights = batch.result(counted.bits.height)
    counts = launch_counts(device, batch, counted)
    job = {"n_phases": counted.n_phases, "n_balls": counted.bits.height, "rule": list(RULES).index(request.rule)}
    batch.launch(device.counting, "weigh_balls", blocks=1, counts=counts, **job, weights=weights)
    batch.run()
    return weights.value
