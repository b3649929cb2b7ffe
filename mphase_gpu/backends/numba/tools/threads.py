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

from numba import config

from ....support.host import core_count, thread_limit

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
