"""Device memory: the pool that it comes from, and work in groups sized to what is free."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

_Result = TypeVar("_Result")
_USABLE_SHARE = 0.7
_CUML_POOL_BYTES = 1 << 29  # the most that lies idle in it
_OUR_POOLS: set[int] = set()


def import_keeping_allocator(cupy: Any, *names: str) -> None:
    """Importing cuML replaces CuPy's allocator, for the whole process, with RMM's."""
    allocator = cupy.cuda.get_allocator()
    try:
        cupy.cuda.set_allocator(allocator)
    except ValueError:  # within using_allocator, where the import would raise too. That holds for this thread only.
        with ThreadPoolExecutor(1, initializer=cupy.cuda.Device().use) as elsewhere:
            return elsewhere.submit(import_keeping_allocator, cupy, *names).result()
    try:
        for name in names:
            import_module(name)
    finally:
        if cupy.cuda.get_allocator() != allocator:
            cupy.cuda.set_allocator(allocator)


def _rmm_resource() -> Any:
    """The resource that the user gave RMM; None for its default, which has no pool."""
    resources = sys.modules["rmm"].mr if "rmm" in sys.modules else None
    resource = resources and resources.get_current_device_resource()
    is_default = not resources or type(resource) is resources.CudaMemoryResource
    return None if is_default or id(resource) in _OUR_POOLS else resource


def allocator_for(cupy: Any) -> Any:
    """The user's own if they set one up, in CuPy or in RMM, and else CuPy's pool."""
    current = cupy.cuda.get_allocator()
    pooled = cupy.get_default_memory_pool().malloc
    of_rmm = import_module("rmm.allocators.cupy").rmm_cupy_allocator if "rmm" in sys.modules else None
    if current != pooled and current is not of_rmm:
        return current
    return of_rmm if _rmm_resource() else pooled


def _pool(cupy: Any) -> Any:
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return owner if hasattr(owner, "free_all_blocks") else None


def describe_allocator(cupy: Any) -> str:
    with cupy.cuda.using_allocator(allocator_for(cupy)):
        owner = _pool(cupy) or _rmm_resource() or cupy.cuda.get_allocator()
    return f"{type(owner).__module__}.{type(owner).__name__}"


def _idle_in_driver_pool(cupy: Any, resource: Any) -> int:
    """RMM does not say which of the driver's pools it draws on, but the driver knows that of any address."""
    from cuda.bindings import driver

    address = resource.allocate(1)
    runtime = cupy.cuda.runtime
    try:
        failed, pool = driver.cuPointerGetAttribute(
            driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_MEMPOOL_HANDLE, address
        )
    finally:
        resource.deallocate(address, 1)
    if failed:
        return 0
    reserved = runtime.memPoolGetAttribute(int(pool), runtime.cudaMemPoolAttrReservedMemCurrent)
    return reserved - runtime.memPoolGetAttribute(int(pool), runtime.cudaMemPoolAttrUsedMemCurrent)


def _idle_in_rmm(cupy: Any, resource: Any) -> int:
    """Down through any adaptors. RMM's own pool does not say how much of it is in use, so all of it is counted."""
    if resource is None:
        return 0
    resources = sys.modules["rmm"].mr
    if isinstance(resource, resources.CudaAsyncMemoryResource | resources.CudaAsyncViewMemoryResource):
        return _idle_in_driver_pool(cupy, resource)
    held = resource.pool_size() if isinstance(resource, resources.PoolMemoryResource) else 0
    return held + _idle_in_rmm(cupy, resource.get_upstream() if hasattr(resource, "get_upstream") else None)


def free_bytes(cupy: Any) -> int:
    """The driver's, and those that lie idle in the pool. If that is too many, a group is halved."""
    pool = _pool(cupy)
    idle = pool.free_bytes() if pool else _idle_in_rmm(cupy, _rmm_resource())
    return int(cupy.cuda.runtime.memGetInfo()[0] + idle)


def release(cupy: Any) -> None:
    """cuML allocates beside the pool, and cannot use what lies idle in it."""
    if pool := _pool(cupy):
        pool.free_all_blocks()


@cache
def _cuml_pool(_process: int, _device: int) -> Any:
    """Kept for good, since cuML's handle may point to it. None where the driver has no pools."""
    try:
        return sys.modules["rmm"].mr.CudaAsyncMemoryResource(release_threshold=_CUML_POOL_BYTES)
    except RuntimeError:
        return None


@contextmanager
def pool_for_cuml(device: int) -> Iterator[None]:
    """Give cuML a memory pool within the block.

    By default each of cuML's allocations is a call to the driver, and each release waits for the whole device.
    """
    if _rmm_resource() or not (pool := _cuml_pool(os.getpid(), device)):
        yield
        return
    resources = sys.modules["rmm"].mr
    before = resources.get_current_device_resource()
    _OUR_POOLS.add(id(pool))
    resources.set_current_device_resource(pool)
    try:
        yield
    finally:
        resources.set_current_device_resource(before)


def ran_out(error: Exception) -> bool:
    # cuML passes some failures of its C++ allocator on as RuntimeError.
    marks = ("out_of_memory", "out of memory", "bad_alloc", "cudaerrormemoryallocation", "cublas_status_alloc_failed")
    return isinstance(error, MemoryError) or any(mark in str(error).lower() for mark in marks)


def in_groups(cupy: Any, stage: str, costs: np.ndarray, work: Callable[[int, int], _Result]) -> list[_Result]:
    """``work(first, last)`` over balls that cost the given bytes. A group that does not fit is halved."""
    budget = _USABLE_SHARE * free_bytes(cupy)
    totals = np.cumsum([0, *costs])
    first = 0
    results = []
    released = False
    while first < len(costs):
        last = max(int(np.searchsorted(totals, totals[first] + budget, "right")) - 1, first + 1)
        try:
            results.append(work(first, last))
        except (MemoryError, RuntimeError) as error:
            if not ran_out(error):
                raise
            if last - first == 1 and released:
                raise MemoryError(
                    f"The GPU ran out of memory in {stage}, even for one ball (about {costs[first] / 1e6:,.0f} MB). "
                    "Free device memory, decode fewer rows at a time, or pass backend='numba'."
                ) from error
            budget = (totals[last] - totals[first]) / 2
            released = True
        else:
            first = last
            continue
        release(cupy)  # out here the traceback is gone, and with it the failed attempt's arrays
    return results
