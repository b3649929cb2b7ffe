"""Worker processes on this machine that, unlike a local Dask cluster's, need no ``__main__`` guard in a script."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import Any

import psutil

# The separate loky package would take over the start method of joblib's copy, and so break a user's own workers.
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from ..support.startup import WORKER_ENVIRONMENT, children_deaf_to_ctrl_c, process
from ..support.version import __version__
from .runner import Runner, import_ahead, on_one_thread


class Processes(Runner):
    """A dead process breaks the pool, and takes all its running groups with it. The next group gets a new pool."""

    deaths = (BrokenProcessPool,)

    def __init__(self, n_workers: int, **options: Any) -> None:
        self.n_workers = n_workers
        self._make = partial(ProcessPoolExecutor, n_workers, env=WORKER_ENVIRONMENT, **options)
        self.executor = self._make()

    def submit(self, task: Callable[..., Any], group: list[Any], *shared: Any) -> Future[Any]:
        while True:
            try:
                with children_deaf_to_ctrl_c():
                    return self.executor.submit(on_one_thread, __version__, task, group, *shared)
            except BrokenProcessPool:
                self.executor = self._make()


@lru_cache(maxsize=1)
def warm_processes(n_workers: int, _owner: int) -> Processes:
    """Worker processes that stay for a while, so that another call finds them warm. A forked owner gets others.

    They are not loky's reusable executor, which joblib counts as its own.
    """
    return Processes(n_workers, timeout=300)


@contextmanager
def own_processes(n_workers: int, module: str) -> Iterator[Processes]:
    """Processes for tasks that write files. They end with the block and with this process, and import ``module``."""
    runner = Processes(n_workers, context=process.fork_server, initializer=_begin, initargs=(os.getpid(), module))
    try:
        yield runner
    finally:
        runner.executor.shutdown(kill_workers=True)


def _begin(parent: int, module: str) -> None:
    def end_with_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    import_ahead(module)
