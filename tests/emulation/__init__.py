"""Stand-ins for CuPy and cuML, so that the shipped CUDA backend runs where there is no GPU.

They offer only what is listed here, and test_cuda_packages.py holds that list to the real packages.
"""

import ctypes
import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from mphase_gpu import backends
from mphase_gpu.backends.cuda import probe

from .array import DeviceArray, ledger, on_device, unwrap
from .kernels import RawKernel, Schedule, schedule

UFUNCS = ["abs", "bitwise_count", "divide", "exp", "frexp", "isinf", "isnan", "log", "log1p"]
UFUNCS += ["maximum", "minimum", "multiply", "sqrt"]
FUNCTIONS = {
    "arange": "dtype",
    "argmax": "axis",
    "argmin": "axis",
    "argsort": "kind",
    "ascontiguousarray": "",
    "clip": "out",
    "concatenate": "axis",
    "count_nonzero": "axis",
    "cumsum": "axis dtype",
    "diff": "axis",
    "dot": "",
    "flatnonzero": "",
    "full": "",
    "matmul": "",
    "nonzero": "",
    "ones": "",
    "searchsorted": "side",
    "sort": "axis",
    "stack": "axis",
    "take": "axis",
    "unique": "return_index",
    "where": "",
    "zeros": "dtype",
}
DTYPES = ["float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint32", "uint64"]


def _asarray(a, dtype=None):
    if isinstance(a, DeviceArray):
        return a if dtype in (None, a.dtype) else a.astype(dtype)
    if interface := getattr(a, "__cuda_array_interface__", None):
        return DeviceArray(np.asarray(SimpleNamespace(__array_interface__=interface, owner=a), dtype))
    uploaded = np.array(a, dtype)
    ledger.uploads.append(uploaded.size)
    return DeviceArray(uploaded)


def _empty(shape, dtype=float):
    """Filled with junk, as recycled device memory is."""
    array = np.empty(shape, dtype)
    ctypes.memset(array.ctypes.data, 0x7F, array.nbytes)
    return DeviceArray(array)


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
        output_type=None,
    ):
        assert output_type == "cupy" and len(init) == n_clusters and n_init == 1
        self._centers, self._steps, self._tol = unwrap(init).copy(), max_iter, tol

    def fit(self, X):
        rows, centers = unwrap(X), self._centers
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
    def __init__(self, *, n_neighbors=5, algorithm="auto", output_type=None):
        assert algorithm == "brute" and output_type == "cupy"
        self._count = n_neighbors

    def fit(self, X):
        self._rows = unwrap(X)
        return self

    def kneighbors(self, X=None, n_neighbors=None, return_distance=True):
        assert n_neighbors is None and not return_distance and 0 < self._count <= len(self._rows)
        distances = DeviceArray(_expanded_distances(unwrap(X), self._rows)).host
        ties = np.random.default_rng(0).random(distances.shape)
        return DeviceArray(np.lexsort((ties, distances))[:, : self._count].copy())


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members, __spec__=ModuleSpec(name, None), __version__="stand-in")
    return module


def _modules():
    runtime = SimpleNamespace(
        getDeviceCount=lambda: 1,
        memGetInfo=lambda: (ledger.free_bytes, 1 << 34),
        getDeviceProperties=lambda _: {
            "name": b"stand-in",
            "totalGlobalMem": 1 << 34,
            "major": 8,
            "minor": 0,
        },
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
        empty_like=lambda a: _empty(a.shape, a.dtype),
        ndarray=DeviceArray,
        RawKernel=RawKernel,
        cuda=SimpleNamespace(runtime=runtime),
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None),
    )
    cluster, neighbors = (
        _module("cuml.cluster", KMeans=KMeans),
        _module("cuml.neighbors", NearestNeighbors=NearestNeighbors),
    )
    return {module.__name__: module for module in (cupy, _module("cuml"), cluster, neighbors)}


def forget_probe():
    probe._probe.cache_clear()
    backends._automatic.cache_clear()


@contextmanager
def emulated_gpu(**scheduling):
    """Within this, ``import cupy`` and ``import cuml`` find the stand-ins."""
    modules = _modules()
    real = {name: sys.modules.pop(name) for name in modules if name in sys.modules}
    sys.modules.update(modules)
    ledger.reset()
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
