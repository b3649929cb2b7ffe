"""Device memory: the pool that it comes from, and work in groups sized to what is free."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np

_Result = TypeVar("_Result")
_USABLE_SHARE = 0.7


def import_keeping_allocator(cupy: Any, *names: str) -> None:
    """Importing cuML replaces CuPy's allocator, for the whole process, with RMM's."""
    allocator = cupy.cuda.get_allocator()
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
    return resource if resources and type(resource) is not resources.CudaMemoryResource else None


def _allocator(cupy: Any) -> Any:
    """The user's own if they set one up, in CuPy or in RMM, and else CuPy's pool."""
    current, pooled = cupy.cuda.get_allocator(), cupy.get_default_memory_pool().malloc
    of_rmm = import_module("rmm.allocators.cupy").rmm_cupy_allocator if "rmm" in sys.modules else None
    if current != pooled and current is not of_rmm:
        return current
    return of_rmm if _rmm_resource() else pooled


def _pool(cupy: Any) -> Any:
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return owner if hasattr(owner, "free_all_blocks") else None


@contextmanager
def session(cupy: Any, rows: Any = None) -> Iterator[None]:
    """On the device that holds ``rows``, with a pool. Both hold for this thread only, and end with the block."""
    with rows.device if isinstance(rows, cupy.ndarray) else nullcontext(), cupy.cuda.using_allocator(_allocator(cupy)):
        yield


def describe_allocator(cupy: Any) -> str:
    with session(cupy):
        owner = _pool(cupy) or _rmm_resource() or cupy.cuda.get_allocator()
    return f"{type(owner).__module__}.{type(owner).__name__}"


def free_bytes(cupy: Any) -> int:
    """RMM does not say how much of its pool is in use, so all of it is counted, and a group may need halving."""
    pool = _pool(cupy)
    held = pool.free_bytes() if pool else getattr(_rmm_resource(), "pool_size", int)()
    return int(cupy.cuda.runtime.memGetInfo()[0] + held)


def release(cupy: Any) -> None:
    """cuML allocates beside the pool, and cannot use what lies idle in it."""
    if pool := _pool(cupy):
        pool.free_all_blocks()


def parts_of(counts: Sequence[int], first: int, last: int) -> list[tuple[int, int, int]]:
    """Of the balls ``first`` to ``last`` of all series: each series' place, and its own first and last."""
    spans = enumerate(pairwise([0, *accumulate(counts)]))
    return [
        (at, max(first - start, 0), min(last, stop) - start)
        for at, (start, stop) in spans
        if start < last and first < stop
    ]


def ran_out(error: Exception) -> bool:
    # cuML passes some failures of its C++ allocator on as RuntimeError.
    marks = ("out_of_memory", "out of memory", "bad_alloc", "cudaerrormemoryallocation")
    return isinstance(error, MemoryError) or any(mark in str(error).lower() for mark in marks)


def in_groups(cupy: Any, stage: str, costs: np.ndarray, work: Callable[[int, int], _Result]) -> list[_Result]:
    """``work(first, last)`` over balls that cost the given bytes. A group that does not fit is halved."""
    budget, totals, first, results, released = _USABLE_SHARE * free_bytes(cupy), np.cumsum([0, *costs]), 0, [], False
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
            budget, released = (totals[last] - totals[first]) / 2, True
        else:
            first = last
            continue
        release(cupy)  # out here the traceback is gone, and with it the failed attempt's arrays
    return results
