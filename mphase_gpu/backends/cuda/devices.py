"""Working on one GPU without touching another. The current device, and cuML's handle, belong to a thread."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from .memory import allocator_for, pool_for_cuml

_Result = TypeVar("_Result")


@contextmanager
def on_device(cupy: Any, device: int | None) -> Iterator[None]:
    """Make ``device`` the current one within the block. None keeps the current one.

    Selecting a device makes a context on it, of hundreds of megabytes. So a thread that had used none stays on this
    one afterwards, where CuPy's own ``with`` would go back to device 0.
    """
    before = cupy.cuda.runtime.getDevice()
    if device is None or device == before:
        yield
        return
    had_context = cupy.cuda.driver.ctxGetCurrent()
    cupy.cuda.runtime.setDevice(device)
    try:
        yield
    finally:
        if had_context:
            cupy.cuda.runtime.setDevice(before)


@contextmanager
def session(cupy: Any, rows: Any = None) -> Iterator[None]:
    """Work on the device that holds ``rows``, with a pool. Both hold for this thread only."""
    device = rows.device.id if isinstance(rows, cupy.ndarray) else None
    with on_device(cupy, device), cupy.cuda.using_allocator(allocator_for(cupy)):
        yield


@cache
def _cuml_thread(_process: int, _device: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="mphase-cuml")


def on_cuml_thread(cupy: Any, call: Callable[[], _Result]) -> Future[_Result]:
    """cuML keeps a handle for each thread, bound to the device of its first call. So each device has its own thread."""
    device = cupy.cuda.runtime.getDevice()
    allocator = cupy.cuda.get_allocator()
    cupy.cuda.get_current_stream().synchronize()  # cuML works on a stream of its own

    def there() -> _Result:
        cupy.cuda.runtime.setDevice(device)
        with cupy.cuda.using_allocator(allocator), pool_for_cuml(device):
            result = call()
            cupy.cuda.Stream.null.synchronize()
            return result

    return _cuml_thread(os.getpid(), device).submit(there)
