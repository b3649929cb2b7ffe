"""Worker processes on this machine that, unlike a local Dask cluster's, need no ``__main__`` guard in a script."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor, get_reusable_executor

from .. import __version__
from .cluster import DIED, MALLOC_SETTINGS, WorkerDiedError, children_deaf_to_ctrl_c, import_ahead, on_one_thread

_Item = TypeVar("_Item")
_Results = Generator[tuple[list[_Item], Any], None, None]
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1") | MALLOC_SETTINGS


def in_processes(
    workers: int, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> _Results[_Item]:
    """The processes stay for a while, so that another call finds them warm."""
    executor = partial(get_reusable_executor, workers, timeout=300, env=_ENVIRONMENT)
    return _as_finished(lambda group: executor().submit(task, group, *shared), workers, groups)


def in_own_processes(
    workers: int, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> _Results[_Item]:
    """For tasks that write files: the processes end with the call, and with this process."""
    options = {"initializer": _begin, "initargs": (os.getpid(), task.__module__), "env": _ENVIRONMENT}
    executors = [ProcessPoolExecutor(workers, **options)]

    def submit(group: list[_Item]) -> Future[Any]:
        try:
            with children_deaf_to_ctrl_c():
                return executors[-1].submit(on_one_thread, __version__, task, group, *shared)
        except BrokenProcessPool:
            executors.append(ProcessPoolExecutor(workers, **options))
            raise

    try:
        yield from _as_finished(submit, workers, groups)
    finally:
        executors[-1].shutdown(kill_workers=True)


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

    def start(group: list[_Item]) -> Future[Any]:
        while True:
            try:
                return submit(group)
            except BrokenProcessPool:
                continue  # it broke just now, and the next call makes a new one

    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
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
