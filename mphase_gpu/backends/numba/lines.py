"""Features, and the regression on them, in one pass each."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..numpy import lines as plain
from ..records import WORD, Array, Regressed, words_for
from ..requests import Echo, Features, Gather, Logits, Pyramid, Regress
from .compiler import helper, kernel
from .threads import aligned_zeros, split, summed
from .vectors import add_to, exp, filled, larger, load, log, root, store, word_at

_NO_LINES = np.empty((0, WORD), np.float32)
_BLOCKS_AT_ONCE = 512


class Unbuilt(NamedTuple):
    """Features that each pass builds again, a word at a time. That is quicker than reading them from memory."""

    points: Array
    center: Array
    axes: Array
    products: Array

    @property
    def shape(self) -> tuple[int, int]:
        return 2 + len(self.axes) + len(self.products), self.points.shape[1]

    def scratch(self) -> np.ndarray:
        return aligned_zeros(self.shape[0] + len(self.points))


def features(request: Features) -> Unbuilt | np.ndarray:
    return plain.features(request) if request.points.shape[1] < WORD else Unbuilt(*map(np.ascontiguousarray, request))


@kernel
def _build(features: Unbuilt, row: int, out: Array) -> None:
    """One word of every feature. The last lines of ``out`` are scratch."""
    points, center, axes, products = features
    centered, squared = len(out) - len(points), filled(1)
    for dim in range(len(points)):
        store(out, centered + dim, 0, load(points, dim, row) - center[dim])
    for axis in range(len(axes)):
        coordinate = filled(0)
        for dim in range(len(points)):
            coordinate += axes[axis, dim] * load(out, centered + dim, 0)
        store(out, 2 + axis, 0, coordinate)
        if axis < len(points):
            squared += coordinate * coordinate
    pull = 1 / root(squared)
    store(out, 0, 0, filled(1))
    store(out, 1, 0, pull)
    for axis in range(len(axes)):
        store(out, 2 + axis, 0, load(out, 2 + axis, 0) * pull)
    for index in range(len(products)):
        store(out, 2 + len(axes) + index, 0, load(out, products[index, 0], 0) * load(out, products[index, 1], 0))


@kernel
def _build_span(features: Unbuilt, first: int, built: Array, out: Array) -> None:
    for word in range((out.shape[1] + WORD - 1) // WORD):
        row = word_at(word, out.shape[1])[0]
        _build(features, first + row, built)
        for line in range(len(out)):
            store(out, line, row, load(built, line, 0))


def _built(features: Unbuilt, first: int, last: int) -> np.ndarray:
    out = np.empty((features.shape[0], last - first), np.float32)
    _build_span(features, first, features.scratch(), out)
    return out


def gather(request: Gather) -> np.ndarray:
    lines, rows = request
    if not isinstance(lines, Unbuilt):
        return lines.take(rows, axis=-1)
    sample = features(Features(lines.points.take(rows, axis=1), *lines[1:]))
    return _built(sample, 0, len(rows)) if isinstance(sample, Unbuilt) else sample


def pyramid(request: Pyramid) -> tuple[np.ndarray, np.ndarray]:
    lines, _, width, counts = request
    if not isinstance(lines, Unbuilt):
        return plain.pyramid(request)
    cuts = np.linspace(0, counts[0], -(-counts[0] // _BLOCKS_AT_ONCE) + 1).astype(int) * width
    means = [plain.block_means(_built(lines, first, last), width) for first, last in pairwise(cuts.tolist())]
    return plain.pyramid_of(np.concatenate(means, axis=1), request)


def _weights(request: Logits) -> tuple[np.ndarray, np.ndarray, float]:
    balls = _NO_LINES if request.balls is None else request.balls
    return np.ascontiguousarray(request.weights, np.float32), balls, float(request.ball_weight)


@helper
def _weighted(built: Array, weights: Array, phase: int) -> Any:
    logit = filled(0)
    for line in range(weights.shape[1]):
        logit += weights[phase, line] * load(built, line, 0)
    return logit


@kernel
def _logits(features: Unbuilt, model: tuple[Any, ...], first: int, last: int, built: Array, out: Array) -> None:
    weights, balls, ball_weight = model
    for word in range(first, last):
        row = word_at(word, out.shape[1])[0]
        _build(features, row, built)
        for phase in range(len(weights)):
            logit = _weighted(built, weights, phase)
            store(out, phase, row, logit + ball_weight * load(balls, phase, row) if len(balls) else logit)


def logits(request: Logits) -> np.ndarray:
    if not isinstance(lines := request.features, Unbuilt):
        return plain.logits(request)
    (n_features, n_rows), model = lines.shape, _weights(request)
    out = np.empty((len(request.weights), n_rows), np.float32)
    split(lambda *span: _logits(lines, model, *span, lines.scratch(), out), words_for(n_rows), n_features * n_rows / 4)
    return out


@kernel
def _regress(
    features: Unbuilt, model: tuple[Any, ...], wanted: tuple[Any, ...], first: int, last: int, sums: Array
) -> None:
    """The lines of ``sums`` are the sizes, the cross sums, the balls' gradient, the gradient, and then scratch."""
    (weights, balls, ball_weight), (targets, n_gradient, out) = model, wanted
    k = len(weights)
    ball_line, scratch = k + k * k, k + k * k + 1 + (k - 1) * n_gradient
    built = sums[scratch + 2 * k :]
    for word in range(first, last):
        (row, fresh), top = word_at(word, out.shape[1]), filled(0)
        _build(features, row, built)
        store(sums, scratch, 0, top)
        for phase in range(1, k):
            logit = _weighted(built, weights, phase)
            if len(balls):
                logit += ball_weight * (load(balls, phase, row) - load(balls, 0, row))
            store(sums, scratch + phase, 0, logit)
            top = larger(top, logit)
        mass = filled(0)
        for phase in range(k):
            odds = exp(load(sums, scratch + phase, 0) - top)
            store(sums, scratch + k + phase, 0, odds)
            mass += odds
        log_mass, scale = log(mass) + top, fresh / mass
        for phase in range(k):
            log_fitted, fitted = load(sums, scratch + phase, 0) - log_mass, load(sums, scratch + k + phase, 0) * scale
            store(out, phase, row, log_fitted)
            add_to(sums, phase, fitted)
            log_fitted *= fresh
            for other in range(k):
                add_to(sums, k + phase * k + other, log_fitted * load(targets, other, row))
            error = load(targets, phase, row) * fresh - fitted
            if phase and len(balls):
                add_to(sums, ball_line, error * (load(balls, phase, row) - load(balls, 0, row)))
            for line in range(n_gradient if phase else 0):
                add_to(sums, ball_line + 1 + (phase - 1) * n_gradient + line, error * load(built, line, 0))


def regress(request: Regress) -> Regressed:
    if not isinstance(lines := request.logits.features, Unbuilt):
        return plain.regress(request)
    (n_features, n_rows), k = lines.shape, len(request.targets)
    out, ball_line, n_gradient = np.empty((k, n_rows), np.float32), k + k * k, n_features * request.gradient
    given = lines, _weights(request.logits), (request.targets, n_gradient, out)
    n_lines = ball_line + 1 + (k - 1) * n_gradient, 2 * k + n_features + len(lines.points)
    sums = summed(_regress, given, n_rows, k * (2 + n_features / 10), *n_lines)
    return Regressed(
        log_fitted=out,
        sizes=sums[:k],
        cross=sums[k:ball_line].reshape(k, k),
        gradient=sums[ball_line + 1 :].reshape(k - 1, -1) if request.gradient else None,
        ball_gradient=float(sums[ball_line]),
        sample=plain.sample_of(request, out),
    )


@kernel
def _mix(log_fitted: Array, probabilities: Array, mix: Array, out: Array) -> None:
    for word in range((out.shape[1] + WORD - 1) // WORD):
        row = word_at(word, out.shape[1])[0]
        value = filled(0)
        for phase in range(len(log_fitted)):
            value += mix[phase] * load(log_fitted, phase, row)
            value += mix[len(log_fitted) + phase] * load(probabilities, phase, row)
        store(out, 0, row, value)


def echo(request: Echo) -> tuple[float, float]:
    log_fitted, probabilities, mix, width = request
    if (n_rows := log_fitted.shape[1] // width * width) < WORD:
        return plain.echo(request)
    line, ones, blocks, rows = np.empty((1, n_rows), np.float32), np.ones(width, np.float32), 0.0, 0.0
    for weights in np.ascontiguousarray(mix, np.float32):
        _mix(log_fitted, probabilities, weights, line)
        sums = line.reshape(-1, width) @ ones
        blocks, rows = blocks + float(sums @ sums), rows + float(line[0] @ line[0])
    return blocks, rows
