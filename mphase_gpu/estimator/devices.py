"""Every difference between the GPU array libraries. Data goes in and out with no trip to the host."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..backends.records import Array


def is_cudf(values: Any) -> bool:
    return "cudf" in sys.modules and isinstance(values, sys.modules["cudf"].Series | sys.modules["cudf"].DataFrame)


def is_cuda_tensor(values: Any) -> bool:
    return "torch" in sys.modules and isinstance(values, sys.modules["torch"].Tensor) and values.is_cuda


def is_on_gpu(values: Any) -> bool:
    return is_cudf(values) or is_cuda_tensor(values) or hasattr(values, "__cuda_array_interface__")


def device_of(values: Any) -> int | None:
    """The number of the GPU that holds them, if one does. cuDF keeps its frames on the current one."""
    if not is_on_gpu(values):
        return None
    if is_cuda_tensor(values):
        return values.device.index
    import cupy

    if isinstance(values, cupy.ndarray):
        return values.device.id
    pointer = 0 if is_cudf(values) else values.__cuda_array_interface__["data"][0]
    return cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else cupy.cuda.runtime.getDevice()


def first_device(many: Iterable[Any]) -> int | None:
    return next((device for device in map(device_of, many) if device is not None), None)


def from_cudf(frame: Any) -> Array:
    """cuDF works on the default stream, for which the user's own stream may not wait."""
    import cupy

    cast = frame.astype("float64")
    cupy.cuda.Stream.null.synchronize()  # the copy is on the user's stream
    rows = cast.to_cupy(dtype="float64", na_value=np.nan)
    cupy.cuda.Stream.null.synchronize()
    return rows


def from_tensor(tensor: Any) -> Array:
    """Through DLPack, which waits for torch's stream. The array interface of a tensor names none."""
    import cupy

    from ..backends.cuda.devices import on_device

    with on_device(cupy, tensor.device.index):
        return cupy.from_dlpack(tensor.detach() if tensor.is_complex() else tensor.detach().double())


def from_interface(values: Any) -> Array:
    """CuPy waits for the stream that the interface names. On another device it would copy, so it is asked there."""
    import cupy

    from ..backends.cuda.devices import on_device

    if isinstance(values, cupy.ndarray):
        return values
    with on_device(cupy, device_of(values)):
        return cupy.asarray(values)


@contextmanager
def beside(array: Array) -> Iterator[None]:
    """Work on the GPU that holds ``array``, if one does."""
    if isinstance(array, np.ndarray):
        yield
        return
    from ..backends.cuda.devices import session

    with session(sys.modules["cupy"], array):
        yield


def wrap(values: Array, library: str, index: Any, name: str) -> Any:
    import cupy

    values = cupy.asarray(values)
    if library == "torch":
        return sys.modules["torch"].from_dlpack(values)
    if library == "cudf":
        cudf = sys.modules["cudf"]
        cupy.cuda.get_current_stream().synchronize()
        return cudf.Series(values, index=index, name=name) if values.ndim == 1 else cudf.DataFrame(values, index=index)
    return values
