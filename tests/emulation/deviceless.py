"""The real CuPy with no GPU. Its calls to the driver go to Python functions here, in this process only.

Dispatch, types, strides and compilation are then CuPy's own, and no kernel runs. Import this before CuPy, since
CuPy's compiled modules look up each other's C functions once, as they load.
"""

import ctypes
import re
import time
from collections import Counter

calls = Counter()
compile_seconds = []
next_count = [0]  # what CuPy reads back where it must know a result's size
_alive = []


def _capsule_function(name, result, *arguments):
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


_signature_of = _capsule_function("PyCapsule_GetName", ctypes.c_char_p, ctypes.py_object)
_new_capsule = _capsule_function("PyCapsule_New", ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)


def _c_type(declared):
    return (
        ctypes.py_object if "PyObject" in declared else ctypes.c_int if declared.endswith("int") else ctypes.c_ssize_t
    )


def _replace(module, **functions):
    """Both for Python's callers and for Cython's."""
    for name, function in functions.items():
        setattr(module, name, function)
        if name in module.__pyx_capi__:
            signature = _signature_of(module.__pyx_capi__[name])
            result, *parameters = (each.strip() for each in re.split(r"[(,)]", signature.decode()) if each.strip())
            callback = ctypes.PYFUNCTYPE(_c_type(result), *map(_c_type, parameters))(function)
            _alive.append((signature, callback))
            module.__pyx_capi__[name] = _new_capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)


def _gives(value, counted_as=None):
    def function(*_, **__):
        calls[counted_as] += 1
        return value

    return function


def _allocate(size, *_):
    _alive.append(ctypes.create_string_buffer(size + 1024))
    return ctypes.addressof(_alive[-1]) // 512 * 512 + 512


def _copy(target, _source, size, kind, *_):
    calls["read" if kind == 2 else "copy"] += 1
    if kind == 2:
        ctypes.memmove(target, next_count[0].to_bytes(8, "little"), min(size, 8))


def install():
    from cupy_backends.cuda.api import driver

    ignored = _gives(None)
    _replace(driver, ctxGetCurrent=_gives(1), moduleLoadData=_gives(1), moduleGetFunction=_gives(1))
    _replace(driver, moduleUnload=ignored, launchKernel=_gives(None, "launch"), funcGetAttribute=_gives(1024))

    from cupy_backends.cuda.api import runtime

    attributes = {1: 1024, 8: 49152, 10: 32, 16: 128, 75: 8, 76: 9}  # of cudaDeviceAttr: a card of sm_89
    _replace(runtime, deviceGetAttribute=lambda attribute, *_: attributes.get(attribute, 0))
    _replace(runtime, getDeviceProperties=_gives({"warpSize": 32, "major": 8, "minor": 9, "name": b"none"}))
    _replace(runtime, getDevice=_gives(0), getDeviceCount=_gives(1), memGetInfo=_gives((1 << 34, 1 << 34)))
    _replace(runtime, driverGetVersion=_gives(13050), runtimeGetVersion=_gives(13000), eventCreateWithFlags=_gives(1))
    _replace(runtime, malloc=_allocate, hostAlloc=_allocate, memcpy=_copy, memcpyAsync=_copy)
    _replace(runtime, **dict.fromkeys(("memset", "memsetAsync"), _gives(None, "launch")))
    _replace(runtime, **dict.fromkeys(("pointerGetMemoryType", "streamIsCapturing", "eventQuery"), _gives(0)))
    _replace(runtime, **dict.fromkeys(("setDevice", "_ensure_context", "free", "freeHost"), ignored))
    _replace(
        runtime, **dict.fromkeys(("streamSynchronize", "deviceSynchronize", "eventRecord", "eventDestroy"), ignored)
    )

    import cupy
    from cupy.cuda import compiler, cub, thrust
    from cupy_backends.cuda.libs import cublas

    # These libraries come compiled, and would call the driver themselves. Given None, CuPy reduces by its own kernels.
    cub.device_reduce = cub.device_segmented_reduce = cub.device_scan = ignored
    cublas.create, cublas.destroy, cublas.setStream = _gives(1), ignored, ignored
    thrust.sort = thrust.argsort = cublas.gemmEx = cublas.gemmStridedBatchedEx = _gives(None, "launch")
    compile_program = compiler._NVRTCProgram.compile

    def timed(*args, **kwargs):
        began = time.thread_time()
        try:
            return compile_program(*args, **kwargs)
        finally:
            compile_seconds.append(time.thread_time() - began)

    compiler._NVRTCProgram.compile = timed
    return cupy
