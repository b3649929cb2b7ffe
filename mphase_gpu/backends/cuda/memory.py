"""Work in groups sized to the free device memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_USABLE_SHARE = 0.7


def free_bytes(cupy: Any) -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def _ran_out(error: Exception) -> bool:
    # cuML passes some failures of its C++ allocator on as RuntimeError.
    marks = ("out_of_memory", "out of memory", "bad_alloc", "cudaerrormemoryallocation")
    return isinstance(error, MemoryError) or any(mark in str(error).lower() for mark in marks)


def in_groups(cupy: Any, stage: str, costs: Sequence[int], work: Callable[[int, int], _Result]) -> list[_Result]:
    """``work(first, last)`` over balls that cost the given bytes. A group that does not fit is halved."""
    budget, first, results = _USABLE_SHARE * free_bytes(cupy), 0, []
    while first < len(costs):
        last, total = first + 1, costs[first]
        while last < len(costs) and total + costs[last] <= budget:
            last, total = last + 1, total + costs[last]
        try:
            results.append(work(first, last))
        except (MemoryError, RuntimeError) as error:
            if not _ran_out(error):
                raise
            if last - first == 1:
                raise MemoryError(
                    f"The GPU ran out of memory in {stage}, even for one ball (about {total / 1e6:,.0f} MB). "
                    "Free device memory, decode fewer rows at a time, or pass backend='numba'."
                ) from error
            budget = total / 2
        else:
            first = last
            continue
        # Out here the traceback is gone, and with it the failed attempt's arrays.
        cupy.get_default_memory_pool().free_all_blocks()
    return results
