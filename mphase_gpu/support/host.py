"""What the host has to give: memory and threads."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def available_memory() -> int:
    """Bytes that can be allocated without swapping, within a container's limit if there is one."""
    import psutil

    available = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return available


@cache
def core_count() -> int:
    """Within the process's affinity and a container's quota."""
    from joblib import cpu_count

    return cpu_count()


def thread_limit() -> int | None:
    return _thread_limit.get()


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Threaded BLAS sums in an order that depends on the thread count, and spins on cores that we need."""
    global _blas_users, _blas_limit
    # The limit is process-wide, so it is lifted only when the last concurrent fit ends.
    with _blas_lock:
        if not _blas_users:
            _blas_limit = _blas().limit(limits=1)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.restore_original_limits()
