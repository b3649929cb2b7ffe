"""Whether the GPU works: real launches, compared with the CPU, once a process."""

from __future__ import annotations

from functools import cache

from ...backends.cuda import CudaBackend
from ...backends.numpy import NumpyBackend
from ...backends.protocol import Backend
from .checkup import compare_stages

_INSTALL = (
    "In a clone of mphase_gpu run `pip install '.[cuda13]'`, or '.[cuda12]' if nvidia-smi shows CUDA 12 "
    "(Linux only). `mphase doctor` shows what is found."
)
_DRIVER = "Check that nvidia-smi lists a GPU and that its CUDA version matches the extra (cuda12 or cuda13)."


@cache
def _probe() -> Backend | str:
    step = "CuPy cannot be imported"
    try:
        import cupy

        step = "no CUDA device answers"
        if not cupy.cuda.runtime.getDeviceCount():
            return f"{step}. {_DRIVER}"
        step = "cuML cannot be imported"
        backend = CudaBackend()

        step = "a trial run on the GPU failed"
        wrong = [stage.name for stage in compare_stages(backend, NumpyBackend()) if not stage.agrees]
    except Exception as error:  # drivers and native libraries fail in every way
        advice = _INSTALL if "imported" in step else _DRIVER
        return f"{step} ({type(error).__name__}: {error}). {advice}"
    if wrong:
        return f"the GPU disagrees with the CPU in: {', '.join(wrong)}. Please report the output of `mphase doctor`."
    return backend


def checked_backend() -> Backend:
    found = _probe()
    if isinstance(found, str):
        raise RuntimeError(f"The CUDA backend is not usable: {found}")
    return found
