"""Driving kernels/lines.cu."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..records import (
    PRIOR_BALLS,
    RAY_FAR,
    RAY_GAIN,
    RAY_STEPS,
    Array,
    Regressed,
)
from ..requests import (
    Echo,
    Features,
    Logits,
    Pyramid,
    Regress,
    Tails,
)
from .batch import Batch, Device, Launch, summed


def features(device: Device, requests: Sequence[Features]) -> list[Array]:
    batch, answers = Batch(device.xp), []
    launch = batch.launch(device.lines, "features")
    for request in requests:
        (n_dims, n_rows), counts = (
            request.points.shape,
            {"n_axes": len(request.axes), "n_products": len(request.products)},
        )
        answers.append(device.xp.empty((2 + sum(counts.values()), n_rows), np.float32))
        launch.add(threads=n_rows, **request._asdict(), **counts, n_dims=n_dims, n_rows=n_rows, features=answers[-1])
    batch.run()
    return answers


def _mixed(device: Device, launch: Launch, request: Logits, other_weights: np.ndarray | None = None) -> Array:
    lines, weights, others, other_weight = request
    out = device.xp.empty((len(weights), lines.shape[1]), np.float32)
    launch.add(
        threads=out.size,
        lines=lines,
        n_lines=len(lines),
        n_rows=lines.shape[1],
        weights=weights,
        n_out=len(out),
        others=others,
        other_weight=other_weight,
        other_weights=other_weights,
        out=out,
    )
    return out


def _block_sums(device: Device, launch: Launch, lines: Array, width: int, factor: float) -> Array:
    (n_lines, n_rows), n_blocks = lines.shape, lines.shape[1] // width
    sums = device.xp.empty((n_lines, n_blocks), np.float32)
    launch.add(
        threads=sums.size,
        lines=lines,
        n_lines=n_lines,
        n_rows=n_rows,
        width=width,
        n_blocks=n_blocks,
        factor=factor,
        sums=sums,
    )
    return sums


def logits(device: Device, requests: Sequence[Logits]) -> list[Array]:
    batch = Batch(device.xp)
    launch = batch.launch(device.lines, "mix")
    answers = [_mixed(device, launch, request) for request in requests]
    batch.run()
    return answers


def tails(device: Device, requests: Sequence[Tails]) -> list[Array]:
    batch, answers = Batch(device.xp), [device.xp.empty(request.logits.shape, np.float32) for request in requests]
    launch = batch.launch(device.tails, "tails")
    for (logits, points, features, evidence), out in zip(requests, answers, strict=True):
        launch.add(
            threads=out.shape[1],
            logits=logits,
            points=points,
            features=features,
            **{name: value for name, value in evidence._asdict().items() if name not in ("axes", "products")},
            n_rows=out.shape[1],
            n_dims=len(points),
            n_features=len(features),
            n_phases=len(out),
            n_balls=len(evidence.radii),
            prior=PRIOR_BALLS,
            far=RAY_FAR * evidence.edge,
            first_angle=math.atan(evidence.edge),
            gain=RAY_GAIN,
            n_steps=RAY_STEPS,
            gains=device.xp.empty(out.shape, np.float32),
            out=out,
        )
    batch.run()
    return answers


def regress(device: Device, requests: Sequence[Regress]) -> list[Regressed]:
    xp, batch, pending = device.xp, Batch(device.xp), []
    mixing, fitting, products = (batch.launch(device.lines, name) for name in ("mix", "softmax", "products"))
    gathering = batch.launch(device.rows, "gather")
    for model, targets, wants_gradient, rows in requests:
        log_fitted, (n_phases, n_rows) = _mixed(device, mixing, model), targets.shape
        fitted, errors = xp.empty((n_phases + 1, n_rows), np.float32), xp.empty(targets.shape, np.float32)
        fitting.add(
            threads=n_rows,
            logits=log_fitted,
            n_phases=n_phases,
            n_rows=n_rows,
            targets=targets,
            balls=model.balls,
            fitted=fitted,
            errors=errors,
        )
        sums = batch.products(products, fitted), batch.products(products, log_fitted, targets)
        gradient = batch.products(products, errors[1:], model.features) if wants_gradient else None
        sample = [
            batch.gather(gathering, each, rows)
            for each in (log_fitted, model.balls)
            if rows is not None and each is not None
        ]
        pending.append((log_fitted, *sums, gradient, sample))
    batch.run()
    return [
        Regressed(
            log_fitted=log_fitted,
            sizes=summed(sizes)[:-1, 0],
            cross=summed(cross),
            gradient=summed(gradient) if gradient else None,
            ball_gradient=float(summed(sizes)[-1, 0]),
            sample=(sample[0].value, sample[1].value if sample[1:] else None) if sample else None,
        )
        for log_fitted, sizes, cross, gradient, sample in pending
    ]


def echo(device: Device, requests: Sequence[Echo]) -> list[tuple[float, float]]:
    batch, pending = Batch(device.xp), []
    mixing, summing, products = (batch.launch(device.lines, name) for name in ("mix", "block_sums", "products"))
    for log_fitted, probabilities, mix, width in requests:
        first, second = np.hsplit(mix, 2)
        lines = _mixed(device, mixing, Logits(log_fitted, first, probabilities, 0.0), second)
        sums = _block_sums(device, summing, lines, width, 1.0)
        rows = batch.products(products, lines, lines, same_line=True, count=width * sums.shape[1])
        pending.append((batch.products(products, sums, sums, same_line=True), rows))
    batch.run()
    return [(float(blocks.value.sum()), float(rows.value.sum())) for blocks, rows in pending]


def pyramid(device: Device, requests: Sequence[Pyramid]) -> list[tuple[Array, np.ndarray]]:
    batch, pending = Batch(device.xp), []
    summing, mixing, building, products = (
        batch.launch(device.lines, name) for name in ("block_sums", "mix", "pyramid", "products")
    )
    for lines, whitening, width, counts in requests:
        means = _mixed(
            device, mixing, Logits(_block_sums(device, summing, lines, width, 1 / width), whitening, None, 0.0)
        )
        levels = device.xp.empty((len(means), sum(counts)), np.float32)
        building.add(blocks=len(means), means=means, n_blocks=counts[0], stride=sum(counts), pyramid=levels)
        spans = zip(np.cumsum(counts).tolist(), counts[1:], strict=False)
        pending.append(
            (
                levels,
                [
                    batch.products(products, levels, levels, a_first=first + 1, b_first=first, count=count - 1)
                    for first, count in spans
                ],
            )
        )
    batch.run()
    return [(levels, np.array([summed(each) for each in sums])) for levels, sums in pending]
