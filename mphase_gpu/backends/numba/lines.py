"""Features, and the regression on them, in one pass each."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..numpy import for_each
from ..numpy.lines import pyramid_of
from ..records import WORD, Array, Regressed, Scales
from ..requests import BlockSquares, Features, Logits, Pyramid, Regress
from .compiler import helper, kernel, view
from .members import aligned_zeros, by_member, by_piece, drain, lines_at, single, unless_short
from .vectors import add_to, exp, filled, larger, load, log, root, store, word_at

Basis = tuple[Array, Array, Array, Array]  # one member's points, centre, axes and products


def features(request: Features) -> Features:
    """They stay unbuilt: each pass builds them again, a word at a time, which is quicker than reading them."""
    return Features(
        request.points, single(request.center), single(request.axes), np.ascontiguousarray(request.products)
    )


def _unpacked(features: Features) -> tuple[Any, ...]:
    return features.points.addresses, features.points.widths, *features[1:]


@view
def _basis_of(features: tuple[Any, ...], member: int) -> Basis:
    points, n_rows, center, axes, products = features
    return lines_at(points[member], center.shape[1], n_rows[member]), center[member], axes[member], products[member]


@helper
def _scratch_lines(features: tuple[Any, ...]) -> int:
    return 2 + features[2].shape[1] + features[3].shape[1] + features[4].shape[1]


@kernel
def _build(features: Basis, row: int, out: Array) -> None:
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
def _block_means(features: tuple[Any, ...], width: int, counts: Array, out: Array, pieces: Array, _: Array) -> None:
    built = aligned_zeros(_scratch_lines(features))
    for member, first, last in pieces:
        basis = _basis_of(features, member)
        means = lines_at(out[member], len(built) - len(basis[0]), counts[member])
        for word in range(first, last):
            row = word_at(word, basis[0].shape[1])[0]
            _build(basis, row, built)
            for block in range(word * WORD // width, min((word + 1) * WORD // width, counts[member])):
                for line in range(len(means)):
                    total = np.float32(0)
                    for lane in range(block * width - row, (block + 1) * width - row):
                        total += built[line, np.uint64(lane)]
                    means[line, block] = total / width


@unless_short(lambda request: request.features.points.widths)
def pyramid(request: Pyramid) -> Scales:
    """A width that does not divide a word is not asked for."""
    features, whitening, width, counts = request
    means = Ragged.empty(np, counts[:, 0].copy(), whitening.shape[2])
    by_piece(
        _block_means, (_unpacked(features), width, means.widths, means.addresses), features.points.widths, means.height
    )
    return for_each(lambda own: pyramid_of(own.features, own))(request._replace(features=means))


def _model(request: Logits) -> tuple[Any, ...]:
    return single(request.weights), request.balls.addresses, request.ball_weight


@helper
def _weighted(built: Array, weights: Array, phase: int) -> Any:
    logit = filled(0)
    for line in range(weights.shape[1]):
        logit += weights[phase, line] * load(built, line, 0)
    return logit


@kernel
def _logits(features: Basis, model: tuple[Any, ...], first: int, last: int, built: Array, out: Array) -> None:
    weights, balls, ball_weight = model
    for word in range(first, last):
        row = word_at(word, out.shape[1])[0]
        _build(features, row, built)
        for phase in range(len(weights)):
            logit = _weighted(built, weights, phase)
            store(out, phase, row, logit + ball_weight * load(balls, phase, row) if len(balls) else logit)


@kernel
def _all_logits(features: tuple[Any, ...], model: tuple[Any, ...], out: Array, pieces: Array, _: Array) -> None:
    (weights, balls, ball_weight), built = model, aligned_zeros(_scratch_lines(features))
    for member, first, last in pieces:
        k, n_rows = weights.shape[1], features[1][member]
        own = weights[member], lines_at(balls[member], k, n_rows), ball_weight[member]
        _logits(_basis_of(features, member), own, first, last, built, lines_at(out[member], k, n_rows))


@unless_short(lambda request: request.features.points.widths)
def logits(request: Logits) -> Ragged:
    out = Ragged.empty(np, request.features.points.widths, request.weights.shape[1])
    by_piece(
        _all_logits,
        (_unpacked(request.features), _model(request), out.addresses),
        out.widths,
        request.weights.shape[2] / 4,
    )
    return out


@kernel
def _regress(
    features: Basis, model: tuple[Any, ...], wanted: tuple[Any, ...], first: int, last: int, sums: Array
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


@kernel
def _all_regress(
    features: tuple[Any, ...], model: tuple[Any, ...], wanted: tuple[Any, ...], pieces: Array, totals: Array
) -> None:
    (weights, balls, ball_weight), (targets, n_gradient, out) = model, wanted
    k = weights.shape[1]
    sums = aligned_zeros(totals.shape[1] + 2 * k + _scratch_lines(features))
    for piece, (member, first, last) in enumerate(pieces):
        n_rows = features[1][member]
        own = weights[member], lines_at(balls[member], k, n_rows), ball_weight[member]
        lines = lines_at(targets[member], k, n_rows), n_gradient, lines_at(out[member], k, n_rows)
        _regress(_basis_of(features, member), own, lines, first, last, sums)
        drain(sums, totals[piece])


@unless_short(lambda request: request.targets.widths)
def regress(request: Regress) -> Regressed:
    (count, k, n_features), targets = request.logits.weights.shape, request.targets
    out, ball_line, n_gradient = Ragged.empty(np, targets.widths, k), k + k * k, n_features * request.gradient
    given = _unpacked(request.logits.features), _model(request.logits), (targets.addresses, n_gradient, out.addresses)
    sums = by_piece(_all_regress, given, out.widths, k * (2 + n_features / 10), ball_line + 1 + (k - 1) * n_gradient)
    gradient = sums[:, ball_line + 1 :].reshape(count, k - 1, -1) if request.gradient else None
    return Regressed(out, sums[:, :k], sums[:, k:ball_line].reshape(count, k, k), gradient, sums[:, ball_line])


@kernel
def _block_squares(given: tuple[Any, ...], mixes: Array, found: Array, first: int, last: int) -> None:
    (all_fitted, all_probabilities, n_rows, widths), k = given, mixes.shape[2] // 2
    for member in range(first, last):
        log_fitted, probabilities = (
            lines_at(all_fitted[member], k, n_rows[member]),
            lines_at(all_probabilities[member], k, n_rows[member]),
        )
        line, width = np.empty((1, n_rows[member]), np.float32), widths[member]
        for mix in mixes[member]:
            for word in range((n_rows[member] + WORD - 1) // WORD):
                row, value = word_at(word, n_rows[member])[0], filled(0)
                for phase in range(k):
                    value += mix[phase] * load(log_fitted, phase, row) + mix[k + phase] * load(
                        probabilities, phase, row
                    )
                store(line, 0, row, value)
            blocks = rows = 0.0
            for block in range(n_rows[member] // width):
                total = squares = np.float32(0)
                for row in range(block * width, (block + 1) * width):
                    total, squares = total + line[0, np.uint64(row)], squares + line[0, np.uint64(row)] ** 2
                blocks, rows = blocks + float(total * total), rows + float(squares)
            found[member, 0] += blocks
            found[member, 1] += rows


@unless_short(lambda request: request.log_fitted.widths)
def block_squares(request: BlockSquares) -> np.ndarray:
    log_fitted, probabilities, mix, width = request
    given, found = (log_fitted.addresses, probabilities.addresses, log_fitted.widths, width), np.zeros((len(mix), 2))
    by_member(_block_squares, (given, single(mix), found), len(mix), log_fitted.height * log_fitted.widths.sum())
    return found
