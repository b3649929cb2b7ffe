"""Choosing a backend. Nothing heavy is imported, and no device is touched, until one is asked for."""

from __future__ import annotations

import importlib.util
import warnings
from functools import cache

from ...backends.protocol import GPU_NAMES, Backend
from ...support.host import core_count, thread_limit
from .speeds import Workload, known_speeds

NAMES = ("auto", *GPU_NAMES, "numba", "numpy")


def get_backend(name: str, device: int | None = None) -> Backend:
    """A GPU's trial runs on ``device``, by default the current one."""
    if name == "auto":
        return _automatic(device)
    if name in GPU_NAMES:
        from .probe import checked_backend

        return checked_backend(device).named(name)
    if name == "numba":
        try:
            from ...backends.numba import NumbaBackend
        except ImportError as error:
            advice = "Run `pip install numba`, or pass backend='numpy'."
            raise ImportError(f"backend='numba' cannot start: {error}. {advice}") from error
        return NumbaBackend()
    if name == "numpy":
        from ...backends.numpy import NumpyBackend

        return NumpyBackend()
    raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}; got {name!r}.")


def _has_cupy() -> bool:
    return importlib.util.find_spec("cupy") is not None


def _gpu_repays(job: Workload, n_cores: int) -> bool:
    from .probe import is_started

    return cpu_backend().name != "numba" or known_speeds().gpu_repays(job, n_cores, is_started())


def backend_for(name: str, job: Workload, device: int | None = None, n_cores: int | None = None) -> Backend:
    """The backend for rows on that ``device``, or on the host.

    There "auto" takes the GPU only if it is clearly faster.
    """
    n_cores = n_cores or thread_limit() or core_count()
    if name == "auto" and device is None and not (_has_cupy() and _gpu_repays(job, n_cores)):
        return cpu_backend()
    return get_backend(name, device)


def portable(name: str) -> str:
    """The backend's name for a model that may be used where there is no GPU."""
    return "auto" if name in GPU_NAMES else name


@cache
def cpu_backend() -> Backend:
    try:
        return get_backend("numba")
    except ImportError:
        return get_backend("numpy")


def host_backend(name: str) -> Backend:
    """The backend for work that stays on the CPU whatever was asked for. Only "numpy" is kept."""
    return get_backend("numpy") if name == "numpy" else cpu_backend()


def must_compile(name: str) -> bool:
    """Whether a first fit on the host would wait for the CPU kernels to be compiled."""
    if host_backend(name).name != "numba":
        return False
    from ...backends.numba import is_compiled

    return not is_compiled()


@cache
def _automatic(device: int | None) -> Backend:
    if _has_cupy():  # without it nobody asked for a GPU, so there is nothing to warn about
        try:
            return get_backend("cuda", device)
        except RuntimeError as error:
            warnings.warn(f"Using the CPU. {error}", RuntimeWarning, stacklevel=2)
    return cpu_backend()
