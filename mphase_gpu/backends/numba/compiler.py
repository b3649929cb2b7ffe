"""Compilation of the kernels, with a disk cache that also works from a read-only install."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest() -> str:
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "loss.py", here.parent / "records.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Files(caching.IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        """Numba writes the index first, which after a failure would name an older kernel's code."""
        overloads = self._load_index()
        name = overloads.get(key) or next(
            name for name in map(self._data_name, count(1)) if name not in overloads.values()
        )
        self._save_data(name, data)
        self._save_index(overloads | {key: name})


class _Cache(caching.FunctionCache):
    """Numba's own watches only the file of the kernel, not those of what it calls, and trusts what it reads."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, _source_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own first imports all that compiling needs, which takes longer than a fit. Running needs less."""
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling damage raises anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk or a damaged index only means compiling again
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Cached beside the source, else in the user's cache folder; with neither, compiled each run."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)  # noqa: SLF001 (Numba has no public way to choose a cache)
    return compiled


def is_cached(compiled: Any) -> bool:
    with suppress(Exception):  # no cache, or a damaged one
        return bool(compiled.signatures or compiled._cache._cache_file._load_index())  # noqa: SLF001
    return False


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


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


def view(function: Callable[..., Any]) -> Any:
    """A helper that returns an array, which takes the reference counting that other helpers go without."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
