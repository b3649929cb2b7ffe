"""Features, and the regression on them, in one pass each. The reference is ``numpy/lines.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, uint64

from ...groups import Ragged
from ...numpy import for_each
from ...numpy.lines import pyramid_of
from ...records import WORD, Array, Regressed, Scales
from ...requests import BlockSquares, Features, Logits, Pyramid, Regress
from ..tools.compiler import inlined, kernel
from ..tools.members import as_float32, by_member, by_piece, unless_short
from ..tools.vectors import (
    add_to,
    drain,
    exp,
    filled,
    larger,
    load,
    log,
    root,
    store,
    word_at,
)
from ..tools.views import aligned, lines_at

Basis = tuple[Array, Array, Array, Array]  # one member's points, centre, axes and products


def features(request: Features) -> Features:
    """The features as a recipe.

    They stay unbuilt: each pass builds them again, a word at a time, which is quicker than reading them.
    """
    return Features(
        request.points, as_float32(request.center), as_float32(request.axes), np.ascontiguousarray(request.products)
    )


def _unpacked(features: Features) -> tuple[Any, ...]:
    return features.points.addresses, features.points.widths, *features[1:]


@inlined
def _basis_of(features: tuple[Any, ...], member: int) -> Basis:
    points, n_rows, center, axes, products = features
    return (
        lines_at(points[member], center.shape[1], n_rows[member], float32),
        center[member],
        axes[member],
        products[member],
    )


def _lines_to_build(features: Features) -> int:
    return 2 + features.center.shape[1] + features.axes.shape[1] + features.products.shape[1]


@inlined
def _build(features: Basis, row: int, out: Array) -> None:
    """One word of every feature. The last lines of ``out`` are scratch."""
    points, center, axes, products = features
    centered = len(out) - len(points)
    squared = filled(1)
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
def _block_means(
    features: tuple[Any, ...], width: int, counts: Array, out: Array, pieces: Array, _: Array, lines: Array
) -> None:
    built = aligned(lines)
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        basis = _basis_of(features, member)
        means = lines_at(out[member], len(built) - len(basis[0]), counts[member], float32)
        for word in range(first, last):
            row = word_at(word, basis[0].shape[1])[0]
            _build(basis, row, built)
            for block in range(word * WORD // width, min((word + 1) * WORD // width, counts[member])):
                for line in range(len(means)):
                    block_sum = float32(0)
                    for at in range(block * width - row, (block + 1) * width - row):
                        block_sum += built[line, uint64(at)]
                    means[line, block] = block_sum / width


@unless_short(lambda request: request.features.points.widths)
def pyramid(request: Pyramid) -> Scales:
    """A width that does not divide a word is not asked for."""
    features, whitening, width, counts = request
    means = Ragged.empty(np, counts[:, 0].copy(), whitening.shape[2])
    given = _unpacked(features), width, means.widths, means.addresses
    by_piece(_block_means, given, features.points.widths, means.height, n_lines=_lines_to_build(features))
    return for_each(lambda scaled: pyramid_of(scaled.features, scaled))(request._replace(features=means))


def _model(request: Logits) -> tuple[Any, ...]:
    return as_float32(request.weights), request.balls.addresses, request.ball_weight


@inlined
def _weighted(built: Array, weights: Array, phase: int) -> Any:
    logit = filled(0)
    for line in range(weights.shape[1]):
        logit += weights[phase, line] * load(built, line, 0)
    return logit


@kernel
def _logits(
    features: tuple[Any, ...], model: tuple[Any, ...], all_out: Array, pieces: Array, _: Array, lines: Array
) -> None:
    all_weights, all_balls, ball_weights = model
    built = aligned(lines)
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        basis = _basis_of(features, member)
        weights = all_weights[member]
        n_rows = features[1][member]
        balls = lines_at(all_balls[member], len(weights), n_rows, float32)
        out = lines_at(all_out[member], len(weights), n_rows, float32)
        for word in range(first, last):
            row = word_at(word, n_rows)[0]
            _build(basis, row, built)
            for phase in range(len(weights)):
                logit = _weighted(built, weights, phase)
                store(out, phase, row, logit + ball_weights[member] * load(balls, phase, row) if len(balls) else logit)


@unless_short(lambda request: request.features.points.widths)
def logits(request: Logits) -> Ragged:
    out = Ragged.empty(np, request.features.points.widths, request.weights.shape[1])
    given = _unpacked(request.features), _model(request), out.addresses
    by_piece(_logits, given, out.widths, request.weights.shape[2] / 4, n_lines=_lines_to_build(request.features))
    return out


@inlined
def _regress_piece(
    features: Basis, model: tuple[Any, ...], wanted: tuple[Any, ...], first: int, last: int, sums: Array
) -> None:
    """The lines of ``sums`` are the sizes, the cross sums, the balls' gradient, the gradient, and then scratch."""
    weights, balls, ball_weight = model
    targets, n_gradient, out = wanted
    k = len(weights)
    ball_line = k + k * k
    scratch = k + k * k + 1 + (k - 1) * n_gradient
    built = sums[scratch + 2 * k :]
    for word in range(first, last):
        row, fresh = word_at(word, out.shape[1])
        top = filled(0)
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
        log_mass = log(mass) + top
        scale = fresh / mass
        for phase in range(k):
            log_fitted = load(sums, scratch + phase, 0) - log_mass
            fitted = load(sums, scratch + k + phase, 0) * scale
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


@kernel
def _regress(
    features: tuple[Any, ...],
    model: tuple[Any, ...],
    wanted: tuple[Any, ...],
    pieces: Array,
    totals: Array,
    lines: Array,
) -> None:
    weights, balls, ball_weight = model
    targets, n_gradient, out = wanted
    k = weights.shape[1]
    sums = aligned(lines)
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        n_rows = features[1][member]
        of_member = weights[member], lines_at(balls[member], k, n_rows, float32), ball_weight[member]
        rows = lines_at(targets[member], k, n_rows, float32), n_gradient, lines_at(out[member], k, n_rows, float32)
        _regress_piece(_basis_of(features, member), of_member, rows, first, last, sums)
        drain(sums, totals, piece)


@unless_short(lambda request: request.targets.widths)
def regress(request: Regress) -> Regressed:
    count, k, n_features = request.logits.weights.shape
    targets = request.targets
    out = Ragged.empty(np, targets.widths, k)
    ball_line = k + k * k
    n_gradient = n_features * request.gradient
    given = _unpacked(request.logits.features), _model(request.logits), (targets.addresses, n_gradient, out.addresses)
    n_sums = ball_line + 1 + (k - 1) * n_gradient
    n_lines = 2 * k + _lines_to_build(request.logits.features)
    sums = by_piece(_regress, given, out.widths, k * (2 + n_features / 10), n_sums, n_lines)
    gradient = sums[:, ball_line + 1 :].reshape(count, k - 1, -1) if request.gradient else None
    return Regressed(out, sums[:, :k], sums[:, k:ball_line].reshape(count, k, k), gradient, sums[:, ball_line])


@kernel
def _block_squares(given: tuple[Any, ...], mixes: Array, totals: Array, first: int, last: int, line: Array) -> None:
    all_fitted, all_probabilities, lengths, widths = given
    k = mixes.shape[2] // 2
    for member in range(first, last):
        n_rows, width = lengths[member], widths[member]
        log_fitted = lines_at(all_fitted[member], k, n_rows, float32)
        probabilities = lines_at(all_probabilities[member], k, n_rows, float32)
        for mix in range(mixes.shape[1]):
            for word in range((n_rows + WORD - 1) // WORD):
                row = word_at(word, n_rows)[0]
                value = filled(0)
                for phase in range(k):
                    of_fitted = mixes[member, mix, phase] * load(log_fitted, phase, row)
                    value += of_fitted + mixes[member, mix, k + phase] * load(probabilities, phase, row)
                store(line, 0, row, value)
            of_blocks = of_rows = 0.0
            for block in range(n_rows // width):
                block_sum = squares = float32(0)
                for row in range(block * width, (block + 1) * width):
                    block_sum += line[0, uint64(row)]
                    squares += line[0, uint64(row)] * line[0, uint64(row)]
                of_blocks += float(block_sum * block_sum)
                of_rows += float(squares)
            totals[member, 0] += of_blocks
            totals[member, 1] += of_rows


@unless_short(lambda request: request.log_fitted.widths)
def block_squares(request: BlockSquares) -> np.ndarray:
    log_fitted, probabilities, mix, width = request
    n_rows = log_fitted.widths
    squares = np.zeros((len(mix), 2))
    given = (log_fitted.addresses, probabilities.addresses, n_rows, width), as_float32(mix), squares
    work = log_fitted.height * n_rows.sum()
    by_member(_block_squares, given, len(mix), work, lambda: (np.empty((1, n_rows.max()), float32),))
    return squares
