"""Kernels release the GIL and run on plain threads.

Numba's own ``parallel=True`` compiles several times slower, and its threading layers abort either after
a fork or when two Python threads call in.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numba import config
from numpy import int64

from ...support.host import core_count, thread_limit
from ..records import WORD, Array, words_for
from .compiler import kernel
from .vectors import filled, load, store, total

_CHUNK_WORDS = 256
_WORK_PER_THREAD = 300_000  # about nanoseconds; waking a thread for less is a loss
_MOST_THREADS: int = vars(config)["NUMBA_NUM_THREADS"] if "NUMBA_NUM_THREADS" in os.environ else core_count()


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="mphase")


def split(task: Callable[[int, int], Any], items: int, work: float) -> None:
    """Run ``task(first, last)`` over ``range(items)``. No result may depend on where the range is cut."""
    if (parts := min(thread_limit() or _MOST_THREADS, items, int(work // _WORK_PER_THREAD))) <= 1:
        task(0, items)
        return
    cuts = [items * part // parts for part in range(parts + 1)]
    others = []
    for first, last in pairwise(cuts[1:]):
        try:
            others.append(_pool(os.getpid()).submit(task, first, last))
        except RuntimeError:  # the main thread has ended, and Python starts no more work in pools
            task(first, last)
    task(cuts[0], cuts[1])
    for other in others:
        other.result()


def aligned_zeros(n_lines: int) -> np.ndarray:
    """(n_lines, WORD) float32 that start on a cache line. A vector that straddles two is half as quick."""
    flat = np.zeros(n_lines * WORD + 16, np.float32)
    first = -_address(flat) % 64 // 4
    return flat[first : first + n_lines * WORD].reshape(n_lines, WORD)


@kernel
def _address(array: Array) -> Any:
    return int64(array.ctypes.data)


@kernel
def _drain(sums: Array, totals: Array) -> None:
    for line in range(len(totals)):
        totals[line] = total(load(sums, line, 0))
        store(sums, line, 0, filled(0))


def summed(
    run: Callable[..., None], given: tuple[Any, ...], n_rows: int, row_work: float, n_lines: int, spare: int = 0
) -> np.ndarray:
    """Call ``run(*given, first word, last word, sums)`` over all rows, and add up each line of ``sums``.

    A chunk's float32 sums are short, and chunks are added in float64 in one order at any thread count.
    ``sums`` has ``spare`` more lines as scratch.
    """
    words = words_for(n_rows)
    totals = np.empty((-(-words // _CHUNK_WORDS), n_lines))

    def task(first: int, last: int) -> None:
        sums = aligned_zeros(n_lines + spare)
        for chunk in range(first, last):
            run(*given, chunk * _CHUNK_WORDS, min((chunk + 1) * _CHUNK_WORDS, words), sums)
            _drain(sums, totals[chunk])

    split(task, len(totals), n_rows * row_work)
    return totals[0] if len(totals) == 1 else totals.sum(axis=0)
