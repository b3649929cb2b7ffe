"""Worker processes on this machine that, unlike a local Dask cluster's, need no ``__main__`` guard in a script."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

from loky import BrokenProcessPool, get_reusable_executor

from .cluster import DIED, MALLOC_SETTINGS, WorkerDiedError

_Item = TypeVar("_Item")
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1") | MALLOC_SETTINGS


def in_processes(
    workers: int, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> Iterator[tuple[list[_Item], Any]]:
    """``task(group, *shared)`` or its error, as each ends.

    A dead process takes all running groups with it. Their items are run again with no company, so that only one
    that kills its worker again fails.
    """
    waiting, suspects = deque(groups), deque[_Item]()
    running: dict[Future[Any], list[_Item]] = {}

    def start(group: list[_Item]) -> Future[Any]:
        while True:
            try:
                return get_reusable_executor(workers, timeout=300, env=_ENVIRONMENT).submit(task, group, *shared)
            except BrokenProcessPool:
                continue  # it broke just now, and the next call makes a new one

    try:
        while waiting or running:
            while waiting and len(running) <= workers:
                running[start(waiting[0])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                group, error = running.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    suspects += group
                else:
                    yield group, error or future.result()
        for suspect in suspects:
            error = (future := start([suspect])).exception()
            yield [suspect], WorkerDiedError(DIED) if isinstance(error, BrokenProcessPool) else error or future.result()
    finally:
        for future in running:
            future.cancel()
