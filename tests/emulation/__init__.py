"""Stand-ins for CuPy and cuML, so that the shipped CUDA backend runs where there is no GPU.

They offer only what is listed here, and test_packages.py holds that list to the real packages.
"""

import ctypes
import mmap
import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import ClassVar
from unittest import mock

import numpy as np

from mphase_gpu.method.hardware import choice, probe

from . import cuda
from .array import DeviceArray, ledger, on_device, unwrap
from .kernels import RawKernel, Schedule, schedule

UFUNCS = ["abs", "add", "divide", "exp", "isinf", "isnan", "log", "log1p"]
UFUNCS += ["maximum", "minimum", "sqrt"]
FUNCTIONS = {
    "arange": "dtype",
    "argmax": "axis",
    "argsort": "kind",
    "ascontiguousarray": "",
    "bincount": "weights minlength",
    "concatenate": "axis",
    "cumsum": "axis dtype",
    "flatnonzero": "",
    "full": "dtype",
    "matmul": "",
    "ones": "",
    "partition": "",
    "searchsorted": "side",
    "stack": "axis",
    "take": "axis",
    "where": "",
    "zeros": "dtype",
}
DTYPES = ["float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint32", "uint64"]


def _made(function, result, *args):
    ledger.observe(function, args, {}, result)
    return result


def _from_dlpack(tensor):
    assert cuda.get_device() == tensor.device.index, "torch exports a tensor only to its own device"
    cuda.state.n_producer_waits += 1
    return tensor.array


def lazy_zeros(shape, dtype):
    """They take memory only where they are touched."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000)  # MAP_NORESERVE
    return DeviceArray(np.frombuffer(pages, dtype).reshape(shape))


def _asarray(a, dtype=None):
    if isinstance(a, DeviceArray):
        return a if dtype in (None, a.dtype) else a.astype(dtype)
    if interface := getattr(a, "__cuda_array_interface__", None):
        return DeviceArray(np.asarray(SimpleNamespace(__array_interface__=interface, owner=a), dtype))
    uploaded = np.array(a, dtype)
    ledger.uploads.append(uploaded.size)
    return _made(np.asarray, DeviceArray(uploaded), uploaded)


def _empty(shape, dtype=float):
    """Filled with junk, as recycled device memory is."""
    if schedule.last_block_only:
        return lazy_zeros(shape, dtype)
    array = np.empty(shape, dtype)
    ctypes.memset(array.ctypes.data, 0x7F, array.nbytes)
    return _made(np.empty, DeviceArray(array), shape, dtype)


def _expanded_distances(a, b):
    a, b = a.astype(np.float32), b.astype(np.float32)
    return (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T


class KMeans:
    def __init__(
        self,
        *,
        n_clusters=8,
        max_iter=300,
        tol=1e-4,
        init="scalable-k-means++",
        n_init="auto",
        random_state=None,
        output_type=None,
    ):
        assert output_type == "cupy" and len(init) == n_clusters and n_init == 1 and random_state is not None
        self._centers, self._steps, self._tol = unwrap(init).copy(), max_iter, tol

    def fit(self, X):
        rows, centers = unwrap(X), self._centers
        ledger.cuml_calls += 1
        cuda.enter_cuml(X)
        assert type(cuda.state.resource) is not cuda.CudaMemoryResource, "cuML has no pool"
        assert len(rows) >= len(centers) and rows.dtype == np.float32
        for _ in range(self._steps):
            nearest, before = _expanded_distances(rows, centers).argmin(axis=1), centers.copy()
            for index in np.unique(nearest):
                centers[index] = rows[nearest == index].mean(axis=0)
            if ((centers - before) ** 2).sum() < self._tol:
                break
        self.cluster_centers_ = DeviceArray(centers)
        return self


class NearestNeighbors:
    searches: ClassVar = []  # the rows and neighbours of each

    def __init__(self, *, n_neighbors=5, algorithm="auto", output_type=None):
        assert algorithm == "brute" and output_type == "cupy"
        self._count = n_neighbors

    def fit(self, X):
        cuda.enter_cuml(X)
        self._rows = unwrap(X)
        return self

    def kneighbors(self, X=None, n_neighbors=None, return_distance=True):
        assert n_neighbors is None and not return_distance and 0 < self._count <= len(self._rows)
        cuda.enter_cuml(X)
        ledger.cuml_calls += 1
        self.searches.append((len(self._rows), self._count))
        distances = DeviceArray(_expanded_distances(unwrap(X), self._rows)).host
        ties = np.random.default_rng(0).random(distances.shape)
        return DeviceArray(np.lexsort((ties, distances))[:, : self._count].copy())


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members, __spec__=ModuleSpec(name, None), __version__="stand-in")
    return module


def _modules():
    runtime = SimpleNamespace(
        getDeviceCount=lambda: cuda.N_DEVICES,
        getDevice=cuda.get_device,
        setDevice=cuda.set_device,
        memPoolGetAttribute=lambda pool, attribute: cuda.state.driver_pools[pool][attribute],
        cudaMemPoolAttrReservedMemCurrent="reserved",
        cudaMemPoolAttrUsedMemCurrent="used",
        memGetInfo=lambda: cuda.use_device() or (ledger.free_bytes, 1 << 34),
        getDeviceProperties=lambda _: {
            "name": b"stand-in",
            "totalGlobalMem": 1 << 34,
            "major": 8,
            "minor": 0,
        },
        pointerGetAttributes=lambda _: SimpleNamespace(device=0),
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    cupy = _module(
        "cupy",
        **{name: on_device(getattr(np, name), "out") for name in UFUNCS},
        **{name: on_device(getattr(np, name), keywords) for name, keywords in FUNCTIONS.items()},
        **{name: getattr(np, name) for name in DTYPES},
        asarray=_asarray,
        empty=_empty,
        ndarray=DeviceArray,
        RawKernel=RawKernel,
        from_dlpack=_from_dlpack,
        cuda=SimpleNamespace(
            runtime=runtime,
            Device=cuda.Device,
            driver=SimpleNamespace(ctxGetCurrent=cuda.context),
            Stream=SimpleNamespace(null=SimpleNamespace(synchronize=lambda: cuda.state.default_stream.synchronize())),
            get_current_stream=cuda.current_stream,
            get_allocator=cuda.allocator,
            set_allocator=cuda.set_allocator,
            using_allocator=cuda.using_allocator,
        ),
        get_default_memory_pool=lambda: cuda.state.pool,
    )
    cupy.add.reduceat = on_device(np.add.reduceat, "dtype")
    cluster, neighbors = (
        _module("cuml.cluster", KMeans=KMeans),
        _module("cuml.neighbors", NearestNeighbors=NearestNeighbors),
    )
    resources = SimpleNamespace(
        get_current_device_resource=lambda: cuda.state.resource,
        set_current_device_resource=lambda resource: setattr(cuda.state, "resource", resource),
        CudaMemoryResource=cuda.CudaMemoryResource,
        CudaAsyncMemoryResource=cuda.CudaAsyncMemoryResource,
        CudaAsyncViewMemoryResource=cuda.CudaAsyncViewMemoryResource,
        PoolMemoryResource=cuda.PoolMemoryResource,
    )
    driver = SimpleNamespace(
        cuPointerGetAttribute=lambda attribute, ptr: (0, ptr),
        CUpointer_attribute=SimpleNamespace(CU_POINTER_ATTRIBUTE_MEMPOOL_HANDLE=17),
    )
    rmm = _module("rmm", mr=resources), _module("rmm.allocators.cupy", rmm_cupy_allocator=cuda.rmm_cupy_allocator)
    modules = cupy, _module("cuml"), cluster, neighbors, *rmm, _module("cuda.bindings", driver=driver)
    return {module.__name__: module for module in modules}


def forget_probe():
    probe._outcomes.clear()
    choice._automatic.cache_clear()


@contextmanager
def emulated_gpu(**scheduling):
    """Within this, ``import cupy`` and ``import cuml`` find the stand-ins."""
    modules = _modules()
    real = {name: sys.modules.pop(name) for name in modules if name in sys.modules}
    sys.modules.update(modules)
    ledger.reset()
    cuda.reset()
    NearestNeighbors.searches.clear()
    forget_probe()
    try:
        with mock.patch.dict(vars(schedule), vars(Schedule(**scheduling))):
            yield modules["cupy"]
    finally:
        for name in modules:
            sys.modules.pop(name, None)
        sys.modules.update(real)
        ledger.reset()
        forget_probe()
