"""Driving kernels/axes.cu."""

from __future__ import annotations

import numpy as np

from ..records import BULK, LEAST_EDGE, TAIL, TRIM_EDGES, Axes, Bulk, Orthogonal
from ..requests import Decorrelate, Features, FindBulk, Orthogonalize, RobustAxes
from .batch import Batch, Device
from .lines import launch_features
from .wide import up_to

MOST_LINES = 64  # for Jacobi's method, which takes about 40 barriers a line


@up_to(MOST_LINES, lambda request: request.sample.height)
def robust_axes(device: Device, request: RobustAxes) -> Axes:
    batch = Batch(device, len(request.sample))
    n_dims = request.sample.height
    size = request.sample.widths
    center = batch.result(n_dims, dtype=np.float32)
    axes = batch.result(n_dims + request.n_leading, n_dims, dtype=np.float32)
    scratch = batch.empty(size + 3 * (n_dims + 1) ** 2, 0, np.float64)
    job = request._asdict() | {"n_dims": n_dims, "size": size, "scratch": scratch}
    batch.launch(device.axes, "robust_axes", blocks=1, **job, center=center, axes=axes)
    batch.run()
    return Axes(center.value, axes.value)


@up_to(MOST_LINES, lambda request: len(request.lines.values))
def orthogonalize(device: Device, request: Orthogonalize) -> Orthogonal:
    batch = Batch(device, len(request.sample))
    n_effects = len(request.lines.values)
    size = request.sample.widths
    features = launch_features(device, batch, Features(request.sample, request.center, request.axes, request.products))
    to_effects = batch.result(n_effects, features.height)
    effects = batch.empty(size, n_effects)
    batch.launch(
        device.axes,
        "orthogonalize",
        blocks=1,
        features=features,
        n_features=features.height,
        size=size,
        lines=request.lines,
        group=request.group,
        n_effects=n_effects,
        scratch=batch.empty(6 * (features.height + 1) ** 2, 0, np.float64),
        to_effects=to_effects,
        effects=effects,
    )
    batch.run()
    return Orthogonal(to_effects.value, effects)


@up_to(MOST_LINES, lambda request: request.lines.height)
def decorrelate(device: Device, request: Decorrelate) -> np.ndarray:
    batch = Batch(device, len(request.lines))
    n_lines = request.lines.height
    whitening = batch.result(n_lines, n_lines)
    scratch = batch.empty(2 * (n_lines + 1) ** 2, 0, np.float64)
    job = request._asdict() | {"n_lines": n_lines, "size": request.lines.widths, "scratch": scratch}
    batch.launch(device.axes, "decorrelate", blocks=1, **job, found=whitening)
    batch.run()
    return whitening.value


@up_to(MOST_LINES, lambda request: request.sample.height)
def find_bulk(device: Device, request: FindBulk) -> Bulk:
    batch = Batch(device, len(request.sample))
    n_dims = request.sample.height
    size = request.sample.widths.item(0)
    n_phases = request.probabilities.height
    edge = batch.result()
    tail_index = batch.result()
    whitenings = batch.result(n_phases, n_dims, n_dims, dtype=np.float32)
    batch.launch(
        device.axes,
        "find_bulk",
        blocks=1,
        **request._asdict(),
        n_dims=n_dims,
        size=size,
        n_phases=n_phases,
        bulk_rank=int(BULK * size),
        tail_rank=int((1 - TAIL) * size),
        least_edge=LEAST_EDGE,
        trim_edges=TRIM_EDGES,
        rows=batch.empty(size, n_dims + 2),
        scratch=batch.empty((n_phases + 2) * (n_dims + 2) ** 2, 0, np.float64),
        edge=edge,
        whitenings=whitenings,
        tail_index=tail_index,
    )
    batch.run()
    return Bulk(edge.value, whitenings.value, tail_index.value)
