"""Dask clusters: starting one on this machine, and running work on any."""

from __future__ import annotations

import logging
import pickle
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any
from uuid import uuid4

from ..support.startup import MALLOC_SETTINGS, children_deaf_to_ctrl_c
from ..support.version import __version__
from .runner import DIED, Runner, WorkerDiedError, WorkersLostError, import_ahead, on_one_thread
from .watch import watching

_CLOSING = 15  # seconds, as are the next three
_LOOK_EVERY = 2
_PATIENCE = 30  # with a cluster of our own that has no worker
_STARTING = 120
_MOST_RESTARTS = 3
_LARGE = 1 << 17  # bytes
_LOST = "The Dask scheduler was lost, or it cancelled the work."
_ROWS_LOST = ("lost dependencies", "already forgotten")  # Dask's reasons for cancelling a task
_LOOPBACK = "127.0.0.1"
_LEAN = {
    # No dashboard reads these monitors, and with every core at work their time comes out of the fits.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.client.scheduler-info-interval": "30s",
    "distributed.scheduler.active-memory-manager.start": False,
    # Each death costs a restart, and ``Runner.map`` gives a series more chances.
    "distributed.scheduler.allowed-failures": 1,
    **{f"distributed.nanny.pre-spawn-environ.{name}": int(value) for name, value in MALLOC_SETTINGS.items()},
}


def _close(cluster: Any) -> None:
    """Dask can wait for ever on a worker that was being restarted just then, so one that is left is killed."""
    import psutil
    from distributed import Status

    nannies = list(cluster.workers.values())
    try:
        cluster.close(timeout=_CLOSING)
    except TimeoutError:
        for pid in filter(None, (nanny.pid for nanny in nannies)):
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()
        cluster.status = Status.closed
        cluster.close()  # now only its thread


@contextmanager
def local_client(workers: int, on_gpus: bool, ahead: str = __name__) -> Iterator[Any]:
    """One single-threaded worker process for each core or GPU, listening on loopback only. Each imports ``ahead``."""
    import dask
    import distributed

    options: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": _LOOPBACK,
        # Even with no dashboard the scheduler serves HTTP, and by default on every interface.
        "dashboard_address": f"{_LOOPBACK}:0",
        "worker_dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
        "death_timeout": _STARTING,
        "silence_logs": logging.CRITICAL,
        "memory_limit": 0,  # a fit checks its own size first, and Dask's per-worker share would kill a large one
    }
    start = distributed.LocalCluster
    if on_gpus:
        from dask_cuda import LocalCUDACluster as start  # type: ignore[no-redef]
    with dask.config.set(_LEAN), ExitStack() as stack:
        with children_deaf_to_ctrl_c():
            stack.callback(_close, cluster := start(**options))
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        for worker in client.nthreads():
            distributed.fire_and_forget(
                client.submit(import_ahead, ahead, workers=[worker], allow_other_workers=True, pure=False)
            )
        stack.enter_context(watching(client))
        yield client


def _unpack_and_run(task: Callable[..., Any], packed: bytes, *shared: Any) -> Any:
    return task(pickle.loads(packed), *shared)


class Cluster(Runner):
    """The workers of a Dask client. While it has none the work waits, since the cluster may be about to grow."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._running = dict[Future[Any], Any]()

    @property
    def n_workers(self) -> int:  # type: ignore[override]
        return max(sum(self.client.nthreads().values()), 1)

    def _as_data(self, packed: bytes) -> Any:
        """Rows go straight to a worker. Inside a task, they would stay on the scheduler."""
        while len(packed) > _LARGE:
            with suppress(TimeoutError):  # there is no worker yet
                return self.client.scatter([packed], hash=False, timeout=_LOOK_EVERY)[0]
            self.look_after()
        return packed

    def submit(self, task: Callable[..., Any], group: list[Any], *shared: Any) -> Future[Any]:
        import cloudpickle
        from distributed import KilledWorker

        def pass_on(done: Any) -> None:
            try:
                outcome = done.result()
            except KilledWorker:
                outcome = WorkerDiedError(DIED)
            except CancelledError as error:  # as it is when the worker that held its rows has died
                is_lost = self.client.status != "running" or not any(why in str(error) for why in _ROWS_LOST)
                outcome = WorkersLostError(_LOST) if is_lost else WorkerDiedError(DIED)
            except Exception as error:
                outcome = error
            self._settle(future, outcome)

        data = self._as_data(cloudpickle.dumps(group))
        future = Future[Any]()
        call = partial(_run_with, partial(on_one_thread, __version__, _unpack_and_run, task), shared)
        self._running[future] = sent = self.client.submit(call, data, key=f"mphase-{uuid4().hex}")
        sent.add_done_callback(pass_on)
        return future

    def _settle(self, future: Future[Any], outcome: Any) -> None:
        if self._running.pop(future, None) is not None:
            future.set_exception(outcome) if isinstance(outcome, Exception) else future.set_result(outcome)

    def cancel(self, future: Future[Any]) -> None:
        if (sent := self._running.pop(future, None)) is not None:
            self.client.cancel([sent])


def _run_with(call: Callable[..., Any], shared: tuple[Any, ...], data: bytes) -> Any:
    return call(data, *shared)


class OwnCluster(Cluster):
    """One that we start. Dask may never restart a dead worker, so a cluster that is left with none is replaced."""

    def __init__(self, stack: ExitStack, start: Callable[[], AbstractContextManager[Any]]) -> None:
        self._start = start
        self._stack = stack.enter_context(ExitStack())
        self._last_seen = time.monotonic()
        self._n_restarts = 0
        super().__init__(self._stack.enter_context(start()))

    def look_after(self) -> None:
        if self.client.nthreads():
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > _PATIENCE:
            self._restart()

    def _restart(self) -> None:
        if self._n_restarts == _MOST_RESTARTS:
            raise WorkersLostError(
                f"The local cluster was left with no worker for {_PATIENCE} s, {_MOST_RESTARTS + 1} times. Its workers "
                "die as they start, perhaps for lack of memory."
            )
        for future in list(self._running):
            self._settle(future, WorkerDiedError(DIED))
        self._stack.close()
        self.client = self._stack.enter_context(self._start())
        self._last_seen = time.monotonic()
        self._n_restarts = self._n_restarts + 1
