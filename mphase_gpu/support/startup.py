"""Quicker starts and exits for the processes that are our own: the command, and the workers that it starts."""

from __future__ import annotations

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from multiprocessing.context import BaseContext

# By default glibc hands freed arrays back, and the next fit has to fault them in again.
MALLOC_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    "MALLOC_TOP_PAD_": str(1 << 26),
}
_MALLOPT = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_TOP_PAD_": -2, "MALLOC_MMAP_THRESHOLD_": -3}  # from malloc.h
WORKER_ENVIRONMENT = MALLOC_SETTINGS | dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


@dataclass
class _Process:
    is_the_command: bool = False  # and not a user's program, whose fork server is not ours to set up
    fork_server: BaseContext | None = None
    runs_kernels: bool = False  # so that Numba has been started


process = _Process()


def keep_freed_memory() -> None:
    """Apply MALLOC_SETTINGS in a process that has started without them, to Arrow's buffers too."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    with suppress(OSError):  # no glibc
        for name, value in MALLOC_SETTINGS.items():
            ctypes.CDLL("libc.so.6").mallopt(_MALLOPT[name], int(value))


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Import without the garbage collector, which would walk the modules over and over, and once more at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Ctrl-C reaches the whole process group, and each worker would print a traceback. The parent stops them."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_fork_server(module: str) -> None:
    """Start a server that imports ``module`` while the command does its own imports. Workers fork from it, ready."""
    if not process.is_the_command or sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload([module])
    before = dict(os.environ)
    try:
        os.environ.update(WORKER_ENVIRONMENT)
        with children_deaf_to_ctrl_c():
            forkserver.ensure_running()
    finally:
        os.environ.clear()
        os.environ.update(before)
    process.fork_server = multiprocessing.get_context("forkserver")
