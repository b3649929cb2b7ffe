"""Worker processes on this machine that, unlike a local Dask cluster's, need no ``__main__`` guard in a script."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

import psutil

# The separate loky package would take over the start method of joblib's copy, and so break a user's own workers.
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from .. import __version__
from .cluster import DIED, MALLOC_SETTINGS, WorkerDiedError, children_deaf_to_ctrl_c, import_ahead, on_one_thread

_Item = TypeVar("_Item")
_Results = Generator[tuple[list[_Item], Any], None, None]
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1") | MALLOC_SETTINGS


class _Pool:
    """An executor that is replaced once a dead process has broken it."""

    def __init__(self, workers: int, **options: Any) -> None:
        self._make = partial(ProcessPoolExecutor, workers, env=_ENVIRONMENT, **options)
        self.executor = self._make()

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        while True:
            try:
                return self.executor.submit(task, *arguments)
            except BrokenProcessPool:
                self.executor = self._make()


@lru_cache(maxsize=1)
def _warm_pool(workers: int, _owner: int) -> _Pool:
    """Not loky's reusable executor, which joblib counts as its own. A forked process gets another."""
    return _Pool(workers, timeout=300)


def in_processes(
    workers: int, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> _Results[_Item]:
    """The processes stay for a while, so that another call finds them warm."""
    pool = _warm_pool(workers, os.getpid())
    return _as_finished(lambda group: pool.submit(task, group, *shared), workers, groups)


def in_own_processes(
    workers: int, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> _Results[_Item]:
    """For tasks that write files: the processes end with the call, and with this process."""
    pool = _Pool(workers, initializer=_begin, initargs=(os.getpid(), task.__module__))

    def submit(group: list[_Item]) -> Future[Any]:
        with children_deaf_to_ctrl_c():
            return pool.submit(on_one_thread, __version__, task, group, *shared)

    try:
        yield from _as_finished(submit, workers, groups)
    finally:
        pool.executor.shutdown(kill_workers=True)


def _begin(parent: int, module: str) -> None:
    def end_with_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import_ahead(module)


def _as_finished(
    submit: Callable[[list[_Item]], Future[Any]], workers: int, groups: Iterable[list[_Item]]
) -> _Results[_Item]:
    """Each group with its result or its error, as it ends.

    A dead process takes all running groups with it. Their items are run again with no company, so that only one
    that kills its worker again fails.
    """
    waiting, suspects = deque(groups), deque[_Item]()
    running: dict[Future[Any], list[_Item]] = {}

    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                running[submit(waiting[0])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                group, error = running.pop(future), future.exception()
                if isinstance(error, BrokenProcessPool):
                    suspects += group
                else:
                    yield group, error or future.result()
        for suspect in suspects:
            error = (future := submit([suspect])).exception()
            yield [suspect], WorkerDiedError(DIED) if isinstance(error, BrokenProcessPool) else error or future.result()
    finally:
        for future in running:
            future.cancel()
