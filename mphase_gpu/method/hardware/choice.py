"""Choosing a backend. Nothing heavy is imported, and no device is touched, until one is asked for."""

from __future__ import annotations

import importlib.util
import warnings
from functools import cache

from ...backends.protocol import Backend
from ...support.host import core_count

NAMES = ("auto", "cuda", "numba", "numpy")
# A fit is some hundreds of launches and waits however short it is, and a core decodes this many rows in that time.
_ROWS_A_CORE = 5_000
_CORES_IN_ONE_FIT = 4  # beyond which a short fit gains nothing


def get_backend(name: str) -> Backend:
    if name == "auto":
        return _automatic()
    if name == "cuda":
        from .probe import checked_backend

        return checked_backend()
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


def backend_for(name: str, n_rows: int, n_series: int, is_on_device: bool = False) -> Backend:
    """For ``n_rows`` in all. "auto" leaves the GPU out where its launches would cost more than the cores' work."""
    cores = min(core_count(), max(n_series, _CORES_IN_ONE_FIT))
    is_small = name == "auto" and not is_on_device and n_rows < _ROWS_A_CORE * cores and cpu_backend().name == "numba"
    return cpu_backend() if is_small else get_backend(name)


@cache
def cpu_backend() -> Backend:
    try:
        return get_backend("numba")
    except ImportError:
        return get_backend("numpy")


def host_backend(name: str) -> Backend:
    """For work that stays on the CPU whatever was asked for. Only "numpy" is kept."""
    return get_backend("numpy") if name == "numpy" else cpu_backend()


def must_compile(name: str) -> bool:
    """Whether a first fit on the host would wait for the CPU kernels to be compiled."""
    if host_backend(name).name != "numba":
        return False
    from ...backends.numba import is_compiled

    return not is_compiled()


@cache
def _automatic() -> Backend:
    # Without CuPy nobody asked for a GPU, so there is nothing to warn about.
    if importlib.util.find_spec("cupy") is not None:
        try:
            return get_backend("cuda")
        except RuntimeError as error:
            warnings.warn(f"Using the CPU. {error}", RuntimeWarning, stacklevel=2)
    return cpu_backend()
