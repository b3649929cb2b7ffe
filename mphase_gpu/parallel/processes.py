"""Worker processes on this machine that, unlike a local Dask cluster's, need no ``__main__`` guard in a script."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from itertools import islice
from typing import Any, TypeVar

import psutil

# The separate loky package would take over the start method of joblib's copy, and so break a user's own workers.
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from .. import __version__
from ..support.startup import WORKER_ENVIRONMENT, children_deaf_to_ctrl_c, process
from .cluster import DIED, WorkerDiedError, import_ahead, on_one_thread

_Item = TypeVar("_Item")
_Results = Generator[tuple[list[_Item], Any], None, None]
Runner = Callable[..., _Results[Any]]  # runner(task, groups, *shared), as ``in_groups`` is with its client


class _Pool:
    """An executor that is replaced once a dead process has broken it."""

    def __init__(self, workers: int, **options: Any) -> None:
        self._make = partial(ProcessPoolExecutor, workers, env=WORKER_ENVIRONMENT, **options)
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


@contextmanager
def own_processes(workers: int, module: str) -> Iterator[Runner]:
    """For tasks that write files: the processes end with the block, and with this process. Each imports ``module``."""
    pool = _Pool(workers, context=process.fork_server, initializer=_begin, initargs=(os.getpid(), module))

    def run(task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any) -> _Results[_Item]:
        def submit(group: list[_Item]) -> Future[Any]:
            with children_deaf_to_ctrl_c():
                return pool.submit(on_one_thread, __version__, task, group, *shared)

        return _as_finished(submit, workers, groups)

    try:
        yield run
    finally:
        pool.executor.shutdown(kill_workers=True)


def _begin(parent: int, module: str) -> None:
    def end_with_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import_ahead(module)


def _as_finished(
    submit: Callable[[list[_Item]], Future[Any]], workers: int, groups: Iterable[list[_Item]]
) -> _Results[_Item]:
    """Each group with its result or its error, as it ends. Few are in flight, so memory does not grow with them.

    A dead process takes all running groups with it. Their items are run again with no company, so that only one
    that kills its worker again fails.
    """
    waiting, suspects = iter(groups), list[_Item]()
    running: dict[Future[Any], list[_Item]] = {}
    try:
        while True:
            for group in islice(waiting, 2 * workers - len(running)):
                running[submit(group)] = group
            if not running:
                break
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
