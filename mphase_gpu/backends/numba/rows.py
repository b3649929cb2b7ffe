"""The caller's rows, read where they lie if they are float64; and those of them that are usable."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..groups import Ragged
from ..records import FARTHEST, Array, Surveyed, Usable
from ..requests import Expand, FindUsable, Scale, Survey, Take
from .compiler import kernel
from .members import by_member, line_at, lines_at


def laid_out(given: list[Array]) -> tuple[list[Array], np.ndarray]:
    """Arrays to hold on to, and (members, 4): the address, the rows, and the steps to the next row and column."""
    rows = [
        own
        if own.dtype == np.float64 and own.flags.aligned and min(own.strides) >= 0
        else own.astype(np.float64, order="F")
        for own in given
    ]
    return rows, np.array([(own.ctypes.data, len(own), *own.strides) for own in rows]) // (1, 1, 8, 8)


@kernel
def column_of(layout: Array, column: int) -> Array:
    address, n_rows, row_step, column_step = layout
    return line_at(address + 8 * column * column_step, max(n_rows * row_step, 1), np.float64)


@kernel
def _survey(layouts: Array, all_missing: Array, found: tuple[Any, ...], first: int, last: int) -> None:
    first_infinite, n_missing, means, spreads = found
    n_columns = means.shape[1]
    for member in range(first, last):
        n_rows, step = layouts[member, 1], layouts[member, 2]
        missing, infinite = line_at(all_missing[member], n_rows, np.bool_), n_rows * n_columns
        missing[:] = False
        for column in range(n_columns):
            values = column_of(layouts[member], column)
            for row in range(n_rows):
                missing[row] |= not np.isfinite(values[row * step])
                if np.isinf(values[row * step]):
                    infinite = min(infinite, row * n_columns + column)
        first_infinite[member] = infinite if infinite < n_rows * n_columns else -1
        n_missing[member] = missing.sum()
        count = n_rows - n_missing[member]
        for column in range(n_columns if count else 0):
            values, low, high, total, squares = column_of(layouts[member], column), np.inf, -np.inf, 0.0, 0.0
            for row in range(n_rows):
                if not missing[row]:
                    low, high = min(low, values[row * step]), max(high, values[row * step])
            size = max(high, -low, 1e-300)  # squares of 1e200 would overflow
            shrink = 1 / size
            for row in range(n_rows):
                if not missing[row]:
                    total += values[row * step] * shrink
            middle = total / count
            for row in range(n_rows):
                if not missing[row]:
                    squares += (values[row * step] * shrink - middle) ** 2
            means[member, column] = middle * size
            spreads[member, column] = np.sqrt(squares / count) * size * (low < high)


def survey(request: Survey) -> Surveyed:
    count, n_columns = len(request.rows), request.rows[0].shape[1]
    _held, layouts = laid_out(request.rows)
    missing = Ragged.empty(np, layouts[:, 1].copy(), 0, bool)
    found = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.zeros((count, n_columns)),
        np.zeros((count, n_columns)),
    )
    by_member(_survey, (layouts, missing.addresses, found), count, 4 * n_columns * missing.widths.sum())
    return Surveyed(found[0], missing, found[1], *(own * request.moments for own in found[2:]))


@kernel
def _scale(layouts: Array, means: Array, weights: Array, out: Array, first: int, last: int) -> None:
    for member in range(first, last):
        lines, step = lines_at(out[member], means.shape[1], layouts[member, 1]), layouts[member, 2]
        for column in range(len(lines)):
            values, mean, weight = column_of(layouts[member], column), means[member, column], weights[member, column]
            for row in range(lines.shape[1]):
                value = (values[row * step] - mean) * weight
                lines[column, row] = value if np.isnan(value) else min(max(value, -FARTHEST), FARTHEST)


def scale(request: Scale) -> Ragged:
    _held, layouts = laid_out(request.rows)
    out = Ragged.empty(np, layouts[:, 1].copy(), request.mean.shape[1])
    by_member(
        _scale,
        (layouts, np.ascontiguousarray(request.mean), np.ascontiguousarray(request.weight), out.addresses),
        len(out),
        out.height * out.widths.sum(),
    )
    return out


@kernel
def _find_usable(all_missing: Array, all_bounds: Array, lags: int, out: Array, before: Array) -> None:
    for member in range(len(out)):
        bounds, count = all_bounds[member], 0
        missing, rows = line_at(all_missing[member], bounds[-1], np.bool_), line_at(out[member], bounds[-1], np.int64)
        for sequence in range(len(bounds) - 1):
            before[member, sequence], present = count, 0
            for row in range(bounds[sequence], bounds[sequence + 1]):
                present = 0 if missing[row] else present + 1
                rows[count] = row
                count += present > lags
        before[member, -1] = count


def find_usable(request: FindUsable) -> Usable:
    missing, bounds, lags = request
    rows, before = Ragged.empty(np, missing.widths, 0, np.int64), np.empty(bounds.shape, np.int64)
    _find_usable(missing.addresses, np.ascontiguousarray(bounds), lags, rows.addresses, before)
    return Usable(rows.cut_to(before[:, -1].copy()), before)


@kernel
def _take(given: tuple[Any, ...], height: int, lags: int, like: Array, out: Array) -> None:
    values, n_rows, all_rows, n_taken = given
    for member in range(len(out)):
        lines = lines_at(values[member], height, n_rows[member], like.dtype)
        taken = lines_at(out[member], height * (lags + 1), n_taken[member], like.dtype)
        rows = line_at(all_rows[member], n_taken[member], np.int64)
        for line in range(len(taken)):
            source, target, lag = lines[line % height], taken[line], lags - line // height
            for at in range(len(rows)):
                target[at] = source[np.uint64(rows[at] - lag)]


def take(request: Take) -> Ragged:
    values, rows, lags = request
    taken = Ragged.empty(np, rows.widths, values.height * (lags + 1), values.dtype)
    given = values.addresses, values.widths, rows.addresses, rows.widths
    _take(given, values.height or 1, lags, np.empty(0, values.dtype), taken.addresses)
    return taken


@kernel
def _expand(given: tuple[Any, ...], height: int, n_rows: Array, out: Array) -> None:
    values, all_rows, n_given = given
    for member in range(len(out)):
        lines, expanded = (
            lines_at(values[member], height, n_given[member]),
            lines_at(out[member], height, n_rows[member]),
        )
        rows = line_at(all_rows[member], n_given[member], np.int64)
        for line in range(height):
            expanded[line] = 0
            for at in range(len(rows)):
                expanded[line, np.uint64(rows[at])] = lines[line, at]


def expand(request: Expand) -> Ragged:
    values, rows, n_rows = request
    expanded = Ragged.empty(np, n_rows, values.height)
    _expand((values.addresses, rows.addresses, rows.widths), values.height, n_rows, expanded.addresses)
    return expanded
