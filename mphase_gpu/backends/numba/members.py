"""How a kernel reaches the members of a group: by address, a piece of a member at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from ..groups import Ragged, joined, take
from ..numpy import NumpyBackend
from ..records import WORD, Array, words_for
from ..requests import Features
from .compiler import helper, kernel, view
from .threads import split
from .vectors import filled, load, store, total

_PIECE_WORDS = 256


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    return types.voidptr(types.int64), lambda context, builder, signature, args: builder.inttoptr(
        args[0], context.get_value_type(signature.return_type)
    )


@view
def lines_at(address: int, height: int, width: int, dtype: Any = np.float32) -> Array:
    """No lines for a member that is absent."""
    return carray(_pointer(address), (height if address else 0, width), dtype)


@view
def line_at(address: int, width: int, dtype: Any) -> Array:
    return carray(_pointer(address), (width,), dtype)


def addresses(values: Ragged | None, count: int) -> np.ndarray:
    return np.zeros(count, np.int64) if values is None else values.addresses


def single(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


@kernel
def aligned_zeros(n_lines: int) -> Array:
    """(n_lines, WORD) float32 that start on a cache line. A vector that straddles two is half as quick."""
    flat = np.zeros(n_lines * WORD + 16, np.float32)
    first = -np.int64(flat.ctypes.data) % 64 // 4
    return flat[first : first + n_lines * WORD].reshape(n_lines, WORD)


@helper
def drain(sums: Array, totals: Array) -> None:
    for line in range(len(totals)):
        totals[line] = total(load(sums, line, 0))
        store(sums, line, 0, filled(0))


@kernel
def _pieces(words: Array) -> tuple[Array, Array]:
    counts = np.maximum((words + _PIECE_WORDS - 1) // _PIECE_WORDS, 1)
    pieces, firsts, at = np.empty((counts.sum(), 3), np.int64), np.empty(len(words), np.int64), 0
    for member in range(len(words)):
        firsts[member] = at
        for piece in range(counts[member]):
            pieces[at, 0], pieces[at, 1], pieces[at, 2] = (
                member,
                piece * _PIECE_WORDS,
                min((piece + 1) * _PIECE_WORDS, words[member]),
            )
            at += 1
    return pieces, firsts


def by_piece(
    run: Callable[..., None], given: tuple[Any, ...], n_rows: np.ndarray, row_work: float, n_sums: int = 0
) -> np.ndarray:
    """Calls ``run(*given, pieces, totals)`` on threads. A piece is (member, first word, last word).

    Returns (members, n_sums). A piece's float32 sums are short, and pieces are added in float64 in one order.
    """
    pieces, firsts = _pieces(words_for(n_rows))
    totals = np.empty((len(pieces), n_sums))
    split(lambda first, last: run(*given, pieces[first:last], totals[first:last]), len(pieces), row_work * n_rows.sum())
    return totals if len(pieces) == len(n_rows) else np.add.reduceat(totals, firsts)


def by_member(run: Callable[..., None], given: tuple[Any, ...], count: int, work: float) -> None:
    """Calls ``run(*given, first member, last member)`` on threads."""
    split(lambda first, last: run(*given, first, last), count, work)


def _built(part: Any) -> Any:
    if type(part) is Features:
        return NumpyBackend.operations[Features](part)
    return type(part)(*map(_built, part)) if isinstance(part, tuple) else part


def plainly(request: Any) -> Any:
    return NumpyBackend.operations[type(request)](_built(request))


def unless_short(rows_of: Callable[[Any], np.ndarray]) -> Callable[[Callable[[Any], Any]], Callable[[Any], Any]]:
    """A vector takes a word of rows, so a shorter member goes to the reference."""

    def decorate(operation: Callable[[Any], Any]) -> Callable[[Any], Any]:
        @wraps(operation)
        def serve(request: Any) -> Any:
            if (n_rows := rows_of(request)).min() >= WORD:
                return operation(request)
            if n_rows.max() < WORD:
                return plainly(request)
            return joined([serve(take(request, np.array([member]))) for member in range(len(n_rows))])

        return serve

    return decorate
