"""Running a kernel on the members of a group, each whole or a piece at a time. A kernel gets their addresses."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from ...groups import Ragged, joined, take
from ...numpy import NumpyBackend
from ...records import WORD, words_for
from ...requests import Features
from .threads import split

PIECE_WORDS = 256
Scratch = Callable[[], tuple[Any, ...]]  # makes the last arguments of a kernel, for each thread anew


def addresses(values: Ragged | None, count: int) -> np.ndarray:
    return np.zeros(count, np.int64) if values is None else values.addresses


def as_float32(values: Any) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def word_lines(count: int) -> np.ndarray:
    """Zeros, of which ``aligned`` makes (count, WORD)."""
    return np.zeros((count + 1, WORD), np.float32)


@lru_cache(maxsize=16)
def _pieces(n_rows: bytes) -> tuple[np.ndarray, np.ndarray, int]:
    """(pieces, 3) of member, first word and last word; each member's first piece; and the rows of all."""
    words = words_for(np.frombuffer(n_rows, np.int64))
    counts = np.maximum(-(-words // PIECE_WORDS), 1)
    members = np.arange(len(words)).repeat(counts)
    firsts = counts.cumsum() - counts
    starts = (np.arange(len(members)) - firsts[members]) * PIECE_WORDS
    pieces = np.stack([members, starts, np.minimum(starts + PIECE_WORDS, words[members])], axis=1)
    return pieces, firsts, WORD * int(words.sum())


def by_piece(
    run: Callable[..., None],
    given: tuple[Any, ...],
    n_rows: np.ndarray,
    row_work: float,
    n_sums: int = 0,
    n_lines: int = 0,
    scratch: Scratch = tuple,
) -> np.ndarray:
    """Calls ``run(*given, pieces, totals, lines, *scratch())`` on threads, and returns the (members, n_sums) totals.

    ``lines`` has a word for each sum, and ``n_lines`` more. A piece's float32 sums are short, and pieces are added in
    float64 in one order.
    """
    pieces, firsts, all_rows = _pieces(n_rows.tobytes())
    totals = np.empty((len(pieces), n_sums))

    def run_some(first: int, last: int) -> None:
        run(*given, pieces[first:last], totals[first:last], word_lines(n_sums + n_lines), *scratch())

    split(run_some, len(pieces), row_work * all_rows)
    return totals if len(pieces) == len(n_rows) else np.add.reduceat(totals, firsts)


def by_member(
    run: Callable[..., None], given: tuple[Any, ...], count: int, work: float, scratch: Scratch = tuple
) -> None:
    """Calls ``run(*given, first member, last member, *scratch())`` on threads."""
    split(lambda first, last: run(*given, first, last, *scratch()), count, work)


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
