"""Driving kernels/labels.cu."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..records import (
    TRIM_ROUNDS,
    TRIM_SPREADS,
    Array,
)
from ..requests import (
    LabelBlocks,
    Moments,
    Relabel,
    Start,
    Top,
)
from .batch import Batch, Device, summed


def top(device: Device, requests: Sequence[Top]) -> list[Array]:
    batch, answers = Batch(device.xp), []
    launch = batch.launch(device.labels, "top")
    for request in requests:
        n_phases, n_rows = request.probabilities.shape
        answers.append(device.xp.empty(n_rows, np.int16))
        launch.add(threads=n_rows, **request._asdict(), n_phases=n_phases, n_rows=n_rows, labels=answers[-1])
    batch.run()
    return answers


def relabel(device: Device, requests: Sequence[Relabel]) -> list[Array]:
    batch, answers = Batch(device.xp), [device.xp.empty(len(request.labels), np.int16) for request in requests]
    launch = batch.launch(device.labels, "relabel")
    for request, renumbered in zip(requests, answers, strict=True):
        launch.add(threads=len(renumbered), **request._asdict(), n_rows=len(renumbered), renumbered=renumbered)
    batch.run()
    return answers


def label_blocks(device: Device, requests: Sequence[LabelBlocks]) -> list[Array]:
    batch, answers = Batch(device.xp), [device.xp.empty(request.n_rows, np.int16) for request in requests]
    launch = batch.launch(device.labels, "label_blocks")
    for (pyramid, blocks, width, n_rows, weights, bias), labels in zip(requests, answers, strict=True):
        launch.add(
            threads=len(blocks),
            pyramid=pyramid,
            n_lines=len(pyramid),
            stride=pyramid.shape[1],
            first=blocks.start,
            n_blocks=len(blocks),
            width=width,
            weights=weights,
            bias=bias,
            n_phases=len(bias),
            n_rows=n_rows,
            labels=labels,
        )
    batch.run()
    return answers


def start(device: Device, requests: Sequence[Start]) -> list[tuple[Array, np.ndarray, np.ndarray, np.ndarray]]:
    batch, found = Batch(device.xp), []
    spreading, gathering = batch.launch(device.labels, "one_hot"), batch.launch(device.rows, "gather")
    products = batch.launch(device.lines, "products")
    for labels, n_phases, stride, rows in requests:
        lines = device.xp.empty((n_phases, len(labels)), np.float32)
        spreading.add(threads=lines.size, labels=labels, n_phases=n_phases, n_rows=len(labels), lines=lines)
        pairs = batch.products(products, lines, lines, b_first=stride, count=(len(labels) - 1) // stride, step=stride)
        found.append((lines, batch.products(products, lines), pairs, batch.gather(gathering, labels, rows)))
    batch.run()
    return [(lines, summed(sizes)[:, 0], summed(pairs), sample.value) for lines, sizes, pairs, sample in found]


def moments(device: Device, requests: Sequence[Moments]) -> list[tuple[np.ndarray, np.ndarray]]:
    batch = Batch(device.xp)
    launch = batch.launch(device.labels, "moments")
    results = [batch.result((len(request.lines), request.n_phases, 2), np.float64) for request in requests]
    for request, result in zip(requests, results, strict=True):
        launch.add(
            blocks=math.prod(result.shape[:2]),
            **request._asdict(),
            n_rows=len(request.labels),
            n_rounds=TRIM_ROUNDS,
            spreads=TRIM_SPREADS,
            found=result,
        )
    batch.run()
    return [(found[0, :, 0], found[..., 1]) for found in (result.value for result in results)]
