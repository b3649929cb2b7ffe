"""Loops over rows on the host, which Numba compiles once a process has work enough to repay that.

A loop does in one pass what takes array code several. Most stand beside the array code that a device needs, which
also serves the host until ``runs_compiled``. The few that have none are interpreted until then. Both ways give the
same bits. An index is made unsigned where that spares Numba's test for a negative one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..backends.records import Array
from ..method.hardware.choice import cpu_backend
from ..support.startup import process

Out: TypeAlias = np.ndarray  # a parameter that a loop writes to. A loop allocates nothing.
_INTERPRETED = 30  # numbers of array code that take as long as one step of an interpreted loop


@dataclass
class _Patience:
    numbers: float = 2e7  # that may yet go without a compiled loop, and take about as long as starting Numba


patience = _Patience()


def _is_time_to_compile(n_numbers: int) -> bool:
    patience.numbers -= n_numbers
    return (process.runs_kernels or patience.numbers < 0) and cpu_backend().name == "numba"


def runs_compiled(values: Array) -> bool:
    """Whether a loop over ``values`` is to be preferred to array code."""
    return type(values) is np.ndarray and _is_time_to_compile(values.size)


def _read_only(argument: Any) -> Any:
    """Numba would compile again for each mix of writable, mapped and strided arrays."""
    if not isinstance(argument, np.ndarray):
        return argument
    view = np.ascontiguousarray(argument).view()
    view.setflags(write=False)
    return view


class Loop:
    """A decorator. The first argument has a number for each step.

    Numba's cache watches only the loop's own file, so a loop takes all else as arguments.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._is_written = [kind == "Out" for name, kind in function.__annotations__.items() if name != "return"]

    @cached_property
    def _kernel(self) -> Callable[..., Any]:
        from ..backends.numba.tools.compiler import kernel

        return kernel(self._function)

    def __call__(self, *arguments: Any) -> Any:
        if not _is_time_to_compile(_INTERPRETED * arguments[0].size):
            return self._function(*arguments)
        given = zip(arguments, self._is_written, strict=True)
        return self._kernel(*(argument if is_written else _read_only(argument) for argument, is_written in given))
