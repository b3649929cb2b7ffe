"""Compiling the kernels, and keeping them in Numba's cache on disk.

A user's CI compiles on every run, so kernels are written to compile quickly. They allocate nothing, and so need none of
Numba's reference counting or its NumPy functions. What a kernel calls once is pasted in, and not compiled twice.
"""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from ....support.startup import process

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Numba does not document this one, so tests/backends/test_cpu.py checks that it still takes effect.
_NO_ALLOCATION = {"_nrt": False}


@cache
def _source_digest() -> str:
    package = Path(__file__).parent.parent
    files = [*sorted(package.rglob("*.py")), package.parent / "loss.py", package.parent / "records.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class Kernel:
    """Cached beside the source, else in the user's cache folder; with neither, compiled each run."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function = function
        self._options = _OPTIONS | options | {"nogil": True}
        # Numba watches only the kernel's own file, and not those of what it calls. So its name follows them all.
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}_"
        function.__qualname__ = f"{function.__name__}_{_source_digest()}"
        try:
            self.dispatcher = numba.njit(cache=True, **self._options)(function)
        except RuntimeError:  # no folder can be written
            self.dispatcher = numba.njit(**self._options)(function)

    def _files(self, pattern: str) -> list[Path]:
        folder = self.dispatcher.stats.cache_path
        return list(Path(folder).glob(self._stem + pattern)) if folder else []

    @property
    def is_cached(self) -> bool:
        return bool(self.dispatcher.signatures or self._files(f"{_source_digest()}*.nbi"))

    def __call__(self, *arguments: Any) -> Any:
        process.runs_kernels = True
        try:
            return self.dispatcher(*arguments)
        except (MemoryError, numba.NumbaError):
            raise
        except Exception:  # a kernel raises nothing else, but a damaged cache or a full disk raises anything
            with suppress(OSError):
                for file in self._files("*.nb[ic]"):
                    file.unlink()
        with suppress(OSError):
            return self.dispatcher(*arguments)
        self.dispatcher = numba.njit(**self._options)(self._function)
        return self.dispatcher(*arguments)


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function, **_NO_ALLOCATION)


def allocating_kernel(function: Callable[..., Any]) -> Kernel:
    """Compile a kernel that may allocate. That is slow to compile, so it is kept for options that few fits use."""
    return Kernel(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which is pasted into it. It may return views."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A small function that kernels call in many places. It is compiled once."""
    return register_jitable(forceinline=True, **_OPTIONS, **_NO_ALLOCATION)(function)


class _WithoutCollection(event.Listener):
    """The compiler makes millions of objects, and looking for cycles among them would take a third of its time."""

    def __init__(self) -> None:
        self._paused: list[bool] = []  # for each compilation under way, one within another

    def on_start(self, compiling: Any) -> None:
        is_ours = "mphase_gpu" in compiling.data["dispatcher"].py_func.__module__
        self._paused.append(is_ours and gc.isenabled())
        if self._paused[-1]:
            gc.disable()

    def on_end(self, _: Any) -> None:
        if self._paused and self._paused.pop():
            gc.enable()


event.register("numba:compile", _WithoutCollection())


@contextmanager
def on_first_compile(announce: Callable[[], None]) -> Iterator[None]:
    class Listener(event.Listener):
        announced = False

        def on_start(self, _: Any) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
