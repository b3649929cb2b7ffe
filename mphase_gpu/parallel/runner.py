"""The one way to run work: ``Runner.map`` of a task over groups of items. A subclass says where a task runs."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import Any, TypeVar

from ..support.host import limit_threads, serial_blas, thread_limit
from ..support.startup import lasting_imports
from ..support.version import __version__

Item = TypeVar("Item")
DIED = "The worker died each time that it took this on, perhaps for lack of memory."
_LOOK_EVERY = 2.0  # seconds


class WorkerDiedError(OSError):
    pass


class WorkersLostError(ConnectionError):
    """No work can go on."""


def import_ahead(module: str) -> None:
    with lasting_imports():
        import_module(module)


def on_one_thread(version: str, task: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:  # a worker that joined after the others were checked
        raise OSError(f"A Dask worker has mphase_gpu {__version__}, and this is {version}. Install the same version.")
    with limit_threads(1):
        return task(*arguments)


class Runner:
    n_workers = 1
    shares_memory = False  # whether a task gets the very objects, and not a pickle of them
    deaths: tuple[type[Exception], ...] = (WorkerDiedError,)

    def submit(self, task: Callable[..., Any], group: list[Any], *shared: Any) -> Future[Any]:
        raise NotImplementedError

    def cancel(self, future: Future[Any]) -> None:
        future.cancel()

    def look_after(self) -> None:
        """Is called every few seconds while no task ends."""

    @property
    def n_in_flight(self) -> int:
        return 2 * self.n_workers

    def _finished(
        self, task: Callable[..., Any], groups: Iterator[list[Item]], shared: tuple[Any, ...]
    ) -> Generator[tuple[list[Item], Any], None, None]:
        running: dict[Future[Any], list[Item]] = {}
        try:
            while True:
                for group in islice(groups, max(self.n_in_flight - len(running), 0)):
                    running[self.submit(task, group, *shared)] = group
                if not running:
                    return
                if not (done := wait(running, _LOOK_EVERY, FIRST_COMPLETED).done):
                    self.look_after()
                for future in done:
                    if isinstance(error := future.exception(), WorkersLostError):
                        raise error
                    yield running.pop(future), error or future.result()
        finally:
            for future in running:
                self.cancel(future)

    def map(
        self, task: Callable[..., Any], groups: Iterable[list[Item]], *shared: Any
    ) -> Generator[tuple[list[Item], Any], None, None]:
        """Each group with ``task(group, *shared)`` or its error, as it ends. Few are in flight, so memory stays flat.

        A dead worker takes other groups with it. So their items are run again with no company, and only one that
        kills its worker again fails.
        """
        suspects: list[Item] = []
        for group, result in self._finished(task, iter(groups), shared):
            if isinstance(result, self.deaths):
                suspects += group
            else:
                yield group, result
        for suspect in suspects:
            ((group, result),) = self._finished(task, iter([[suspect]]), shared)
            yield group, WorkerDiedError(DIED) if isinstance(result, self.deaths) else result


class Here(Runner):
    """Runs tasks in this thread, whose kernels may use ``n_threads`` more."""

    shares_memory = True

    def __init__(self, n_threads: int | None = None) -> None:
        self._n_threads = n_threads

    @property
    def n_in_flight(self) -> int:
        return 1

    def submit(self, task: Callable[..., Any], group: list[Any], *shared: Any) -> Future[Any]:
        future = Future[Any]()
        try:
            with limit_threads(self._n_threads or thread_limit() or 0):
                future.set_result(task(group, *shared))
        except Exception as error:
            future.set_exception(error)
        return future


class Threads(Runner):
    shares_memory = True

    def __init__(self, pool: ThreadPoolExecutor, n_workers: int, n_cores: int) -> None:
        self._pool = pool
        self.n_workers = n_workers
        self._each = Here(max(n_cores // n_workers, 1))

    def submit(self, task: Callable[..., Any], group: list[Any], *shared: Any) -> Future[Any]:
        return self._pool.submit(lambda: self._each.submit(task, group, *shared).result())


@contextmanager
def threads(n_workers: int, n_cores: int) -> Iterator[Threads]:
    pool = ThreadPoolExecutor(n_workers)
    try:
        with serial_blas():
            yield Threads(pool, n_workers, n_cores)
    finally:
        pool.shutdown(cancel_futures=True)
