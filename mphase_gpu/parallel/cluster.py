"""Dask clusters: starting one on this machine, and feeding any."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

from .. import __version__
from ..method.hardware.choice import get_backend
from ..support.host import limit_threads
from ..support.startup import MALLOC_SETTINGS, children_deaf_to_ctrl_c, lasting_imports
from .watch import watching

_Item = TypeVar("_Item")
SERIES_PER_GPU_TASK = 32
DIED = "The worker died each time that it took this on, perhaps for lack of memory."
_CLOSING = 15  # seconds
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
    # Each death costs a restart, and ``in_groups`` gives a series more chances.
    "distributed.scheduler.allowed-failures": 1,
    **{f"distributed.nanny.pre-spawn-environ.{name}": int(value) for name, value in MALLOC_SETTINGS.items()},
}


class WorkerDiedError(OSError):
    pass


def gpu_count(backend_name: str) -> int:
    backend = get_backend(backend_name)
    return backend.xp.cuda.runtime.getDeviceCount() if backend.name == "cuda" else 0


def import_ahead(module: str) -> None:
    with lasting_imports():
        import_module(module)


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


def on_one_thread(version: str, task: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:  # a worker that joined after the others were checked
        raise OSError(f"A Dask worker has mphase_gpu {__version__}, and this is {version}. Install the same version.")
    with limit_threads(1):
        return task(*arguments)


def as_finished(
    client: Any, task: Callable[..., Any], items: Iterable[_Item], *shared: Any
) -> Generator[tuple[_Item, Any], None, None]:
    """``task(item, *shared)`` or its error, as each ends. Few are in flight, so memory does not grow with the items."""
    from distributed import KilledWorker, as_completed

    running: dict[Any, _Item] = {}
    waiting, stream = iter(items), as_completed(loop=client.loop)

    def top_up() -> None:
        wanted = 2 * sum(client.nthreads().values()) + 2 - len(running)
        for item in islice(waiting, max(wanted, 0)):
            future = client.submit(
                partial(on_one_thread, __version__, task, item, *shared), key=f"mphase-{uuid4().hex}"
            )
            running[future] = item
            stream.add(future)

    try:
        top_up()
        for future in stream:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = WorkerDiedError(DIED)
            except CancelledError as error:
                raise ConnectionError("The Dask scheduler was lost, or it cancelled the work.") from error
            except Exception as error:
                outcome = error
            item = running.pop(future)
            top_up()
            yield item, outcome
    finally:
        client.cancel(list(running))


def in_groups(
    client: Any, task: Callable[..., Any], groups: Iterable[list[_Item]], *shared: Any
) -> Generator[tuple[list[_Item], Any], None, None]:
    """As ``as_finished``, but an item that kills its worker fails alone.

    Dask blames every task that a dead worker held, so the items of those are run again with no company.
    """
    suspects: list[_Item] = []
    with closing(as_finished(client, task, groups, *shared)) as results:
        for group, result in results:
            if isinstance(result, WorkerDiedError):
                suspects += group
            else:
                yield group, result
    for suspect in suspects:
        ((group, result),) = as_finished(client, task, [[suspect]], *shared)
        yield group, result
