"""Driving kernels/lines.cu and kernels/tails.cu."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import PRIOR_BALLS, RAY_FAR, RAY_GAIN, RAY_STEPS, Regressed, Scales
from ..requests import Affine, BlockSquares, Features, Logits, Pyramid, Regress, Tails
from .batch import Batch, Device, alone_in_a_batch


def launch_features(device: Device, batch: Batch, request: Features) -> Ragged:
    points = request.points
    counts = {"n_axes": request.axes.shape[1], "n_products": request.products.shape[1]}
    built = batch.empty(points.widths, 2 + sum(counts.values()))
    batch.launch(
        device.lines,
        "features",
        threads=points.widths,
        **request._asdict(),
        **counts,
        n_dims=points.height,
        n_rows=points.widths,
        features=built,
    )
    return built


features = alone_in_a_batch(launch_features)


def _mixed(device: Device, batch: Batch, lines: Ragged, weights: np.ndarray, **more: Any) -> Ragged:
    out = batch.empty(lines.widths, weights.shape[1])
    job = {"lines": lines, "n_lines": lines.height, "n_rows": lines.widths, "weights": weights, "n_out": out.height}
    job |= {"has_bias": weights.shape[2] > lines.height, "others": None, "other_weight": 0.0, "other_weights": None}
    batch.launch(device.lines, "mix", threads=out.height * out.widths, **job | more, out=out)
    return out


def _block_sums(device: Device, batch: Batch, lines: Ragged, width: Any, factor: float) -> Ragged:
    sums = batch.empty(lines.widths // width, lines.height)
    job = {"lines": lines, "n_lines": lines.height, "n_rows": lines.widths, "width": width, "n_blocks": sums.widths}
    batch.launch(device.lines, "block_sums", threads=sums.height * sums.widths, **job, factor=factor, sums=sums)
    return sums


def _logits(device: Device, batch: Batch, request: Logits) -> Ragged:
    return _mixed(
        device, batch, request.features, request.weights, others=request.balls, other_weight=request.ball_weight
    )


def _affine(device: Device, batch: Batch, request: Affine) -> Ragged:
    return _mixed(device, batch, request.points, request.matrix)


logits = alone_in_a_batch(_logits)
affine = alone_in_a_batch(_affine)


def tails(device: Device, request: Tails) -> Ragged:
    given, points, built, evidence = request
    batch = Batch(device, len(request.logits))
    out = batch.empty(n_rows := given.widths, given.height)
    batch.launch(
        device.tails,
        "tails",
        threads=n_rows,
        logits=given,
        points=points,
        features=built,
        **{name: value for name, value in evidence._asdict().items() if name not in ("axes", "products")},
        n_rows=n_rows,
        n_dims=points.height,
        n_features=built.height,
        n_phases=out.height,
        n_balls=evidence.radii.shape[1],
        prior=PRIOR_BALLS,
        far=RAY_FAR * evidence.edge,
        first_angle=np.arctan(evidence.edge, dtype=np.float64),
        gain=RAY_GAIN,
        n_steps=RAY_STEPS,
        gains=batch.empty(n_rows, out.height),
        out=out,
    )
    batch.run()
    return out


def regress(device: Device, request: Regress) -> Regressed:
    model, targets, wants_gradient = request
    batch = Batch(device, len(request.targets))
    log_fitted = _logits(device, batch, model)
    n_phases = targets.height
    n_rows = targets.widths
    fitted = batch.empty(n_rows, n_phases + 1)
    errors = batch.empty(n_rows, n_phases)
    job = {"logits": log_fitted, "n_phases": n_phases, "n_rows": n_rows, "targets": targets, "balls": model.balls}
    batch.launch(device.lines, "softmax", threads=n_rows, **job, fitted=fitted, errors=errors)
    sizes = batch.products(fitted)
    cross = batch.products(log_fitted, targets)
    gradient = batch.products(errors.lines(1, n_phases - 1), model.features) if wants_gradient else None
    batch.run()
    return Regressed(
        log_fitted, sizes.total[:, :-1, 0], cross.total, gradient.total if gradient else None, sizes.total[:, -1, 0]
    )


def block_squares(device: Device, request: BlockSquares) -> np.ndarray:
    log_fitted, probabilities, mix, width = request
    batch = Batch(device, len(request.mix))
    k = log_fitted.height
    lines = _mixed(device, batch, log_fitted, mix[..., :k], others=probabilities, other_weights=mix[..., k:])
    sums = _block_sums(device, batch, lines, width, 1.0)
    squares = (
        batch.products(sums, sums, same_line=True),
        batch.products(lines, lines, same_line=True, count=width * sums.widths),
    )
    batch.run()
    return np.stack([each.total[..., 0].sum(axis=1) for each in squares], axis=1)


def _centred_scales(device: Device, batch: Batch, means: Ragged, widths: np.ndarray) -> Ragged:
    levels = batch.empty(widths, means.height)
    batch.launch(
        device.lines, "pyramid", blocks=means.height, means=means, n_blocks=means.widths, stride=widths, pyramid=levels
    )
    return levels


def pyramid(device: Device, request: Pyramid) -> Scales:
    lines, whitening, width, counts = request
    batch = Batch(device, len(request.counts))
    means = _block_sums(device, batch, lines, width, 1 / width)
    ends = counts.cumsum(axis=1)
    # Centred before the whitening too, whose large entries would magnify the rounding of an offset.
    means = _mixed(device, batch, _centred_scales(device, batch, means, means.widths), whitening)
    levels = _centred_scales(device, batch, means, ends[:, -1].copy())
    sums = [
        batch.products(levels, levels, a_first=first + 1, b_first=first, count=np.maximum(count - 1, 0))
        for first, count in zip(ends.T, counts.T[1:], strict=False)
        if count.any()
    ]
    batch.run()
    products = np.zeros((len(counts), counts.shape[1] - 1, means.height, means.height))
    for scale, scale_sums in enumerate(sums):
        products[:, scale] = scale_sums.total
    return Scales(levels, products)
