"""The dependence of a row on its past. The reference is ``numpy/lags.py``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32

from ...groups import Ragged
from ...records import Array, Depended
from ...requests import Depend, Scatter
from ..tools.compiler import helper, kernel
from ..tools.members import addresses, as_float32, by_piece, plainly, unless_short
from ..tools.vectors import (
    add_to,
    drain,
    filled,
    load,
    log,
    store,
    word_at,
)
from ..tools.views import aligned, lines_at

_FEW_DIMS = 8  # with more, BLAS is quicker


@kernel
def _scatter(given: tuple[Any, ...], n_dims: int, k: int, pieces: Array, totals: Array, lines: Array) -> None:
    all_points, all_probabilities, all_weights, n_rows = given
    sums = aligned(lines)
    size = n_dims + 1
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        n = n_rows[member]
        points = lines_at(all_points[member], n_dims, n, float32)
        probabilities = lines_at(all_probabilities[member], k, n, float32)
        weights = lines_at(all_weights[member], k, n, float32)
        for word in range(first, last):
            row, fresh = word_at(word, n)
            for phase in range(k):
                weight = load(weights, phase, row) * (
                    load(probabilities, phase, row) * fresh if len(probabilities) else fresh
                )
                for a in range(size):
                    scaled = weight * load(points, a, row) if a < n_dims else weight
                    for b in range(a + 1):
                        add_to(
                            sums, (phase * size + a) * size + b, scaled * load(points, b, row) if b < n_dims else scaled
                        )
        drain(sums, totals, piece)


@unless_short(lambda request: request.points.widths)
def scatter(request: Scatter) -> np.ndarray:
    points, probabilities, weights = request
    if points.height > _FEW_DIMS:
        return plainly(request)
    given = (points.addresses, addresses(probabilities, len(points)), weights.addresses, points.widths)
    shape = (weights.height, points.height + 1, points.height + 1)
    lower = by_piece(
        _scatter, (given, points.height, weights.height), points.widths, shape[1], int(np.prod(shape))
    ).reshape(-1, *shape)
    return lower + np.tril(lower, -1).swapaxes(2, 3)


@helper
def _stretch(matrix: Array, points: Array, row: int, freedom: float) -> Any:
    stretch = filled(freedom)
    for line in range(len(matrix)):
        error = filled(matrix[line, len(points)])
        for dim in range(len(points)):
            error += matrix[line, dim] * load(points, dim, row)
        stretch += error * error
    return stretch


@kernel
def _depend(
    given: tuple[Any, ...], model: tuple[Any, ...], out: tuple[Any, ...], pieces: Array, totals: Array, lines: Array
) -> None:
    all_points, all_logits, all_probabilities, n_rows = given
    given_past, alone, log_volume, freedoms = model
    k = log_volume.shape[1]
    sums = aligned(lines)
    for piece in range(len(pieces)):
        member, first, last = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        n, freedom = n_rows[member], freedoms[member]
        points = lines_at(all_points[member], alone.shape[3] - 1, n, float32)
        power = freedom + alone.shape[2]
        logits = lines_at(all_logits[member], k, n, float32)
        probabilities = lines_at(all_probabilities[member], k, n, float32)
        raised, weights = lines_at(out[0][member], k, n, float32), lines_at(out[1][member], k, n, float32)
        for phase in range(k):
            with_past, without = given_past[member, phase], alone[member, phase]
            for word in range(first, last):
                row, fresh = word_at(word, n)
                inverse = 1 / _stretch(with_past, points, row, freedom)
                factor = (
                    0.5 * power * log(_stretch(without, points, row, freedom) * inverse) + log_volume[member, phase]
                )
                store(raised, phase, row, factor + load(logits, phase, row) if len(logits) else factor)
                store(weights, phase, row, power * inverse)
                for other in range(len(probabilities)):
                    add_to(sums, phase * k + other, factor * fresh * load(probabilities, other, row))
        drain(sums, totals, piece)


@unless_short(lambda request: request.points.widths)
def depend(request: Depend) -> Depended:
    points = request.points
    count, k = request.log_volume.shape
    logits, weights = (Ragged.empty(np, points.widths, k) for _ in range(2))
    given = points.addresses, addresses(request.logits, count), addresses(request.probabilities, count), points.widths
    model = tuple(map(as_float32, request[1:5]))
    cross = by_piece(
        _depend, (given, model, (logits.addresses, weights.addresses)), points.widths, request.alone[0].size / 8, k * k
    )
    return Depended(logits, weights, cross.reshape(count, k, k))
