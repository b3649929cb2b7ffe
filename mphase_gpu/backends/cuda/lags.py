"""Driving kernels/lags.cu."""

from __future__ import annotations

import numpy as np

from ..records import Depended
from ..requests import Depend, Scatter
from .batch import Batch, Device, tiles_for


def scatter(device: Device, request: Scatter) -> np.ndarray:
    batch = Batch(device, len(request.points))
    points = request.points
    n_phases = request.row_weights.height
    tiles = tiles_for(points.widths)
    i, j = np.tril_indices(points.height + 1)
    sums = batch.result(n_phases, len(i), tiles["most_tiles"])
    sizes = {"n_dims": points.height, "n_rows": points.widths}
    batch.launch(
        device.lags,
        "scatter",
        blocks=n_phases * len(i) * tiles["most_tiles"],
        **request._asdict(),
        **sizes,
        **tiles,
        sums=sums,
    )
    batch.run()
    whole = np.empty((len(points), n_phases, points.height + 1, points.height + 1))
    whole[..., i, j] = whole[..., j, i] = sums.total
    return whole


def depend(device: Device, request: Depend) -> Depended:
    batch = Batch(device, len(request.points))
    points = request.points
    job = request._asdict()
    _, n_phases, n_columns, _ = request.given_past.shape
    probabilities = job.pop("probabilities")
    made = {name: batch.empty(points.widths, n_phases) for name in ("factors", "out", "row_weights")}
    sizes = {"n_dims": points.height, "n_rows": points.widths, "n_columns": n_columns, "n_phases": n_phases}
    batch.launch(device.lags, "depend", threads=n_phases * points.widths, **job, **sizes, **made)
    cross = None if probabilities is None else batch.products(made["factors"], probabilities)
    batch.run()
    return Depended(
        made["out"], made["row_weights"], cross.total if cross else np.zeros((len(points), n_phases, n_phases))
    )
