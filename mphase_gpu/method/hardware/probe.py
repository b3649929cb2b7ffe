"""Whether the GPU works: real launches, compared with the CPU, once a process."""

from __future__ import annotations

from ...backends.cuda import CudaBackend
from ...backends.cuda.devices import on_device
from ...backends.numpy import NumpyBackend
from .checkup import compare_stages

_INSTALL = (
    "In a clone of mphase_gpu run `pip install '.[cuda13]'`, or '.[cuda12]' if nvidia-smi shows CUDA 12 "
    "(Linux only). `mphase doctor` shows what is found."
)
_DRIVER = "Check that nvidia-smi lists a GPU and that its CUDA version matches the extra (cuda12 or cuda13)."
_outcomes: list[CudaBackend | str] = []  # of the trial, once it has run


def _trial(device: int | None) -> CudaBackend | str:
    """The backend, or why there is none."""
    step = "CuPy cannot be imported"
    try:
        import cupy

        step = "no CUDA device answers"
        if not cupy.cuda.runtime.getDeviceCount():
            return f"{step}. {_DRIVER}"
        with on_device(cupy, device):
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


def _probe(device: int | None) -> CudaBackend | str:
    if not _outcomes:
        _outcomes.append(_trial(device))
    return _outcomes[0]


def is_started() -> bool:
    return bool(_outcomes) and isinstance(_outcomes[0], CudaBackend)


def checked_backend(device: int | None = None) -> CudaBackend:
    trial = _probe(device)
    if isinstance(trial, str):
        raise RuntimeError(f"The CUDA backend is not usable: {trial}")
    return trial
