"""The stand-ins against the real CuPy, cuML and dask-cuda. These need a CUDA extra, but no GPU."""

import inspect
from unittest import mock

import pytest

from mphase_gpu.parallel.cluster import local_client
from tests import emulation
from tests.emulation.array import METHODS

pytestmark = pytest.mark.gpu


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


def test_cupy_has_all_that_the_stand_in_offers():
    cupy = pytest.importorskip("cupy")
    stand_in = emulation._modules()["cupy"]
    assert [name for name in vars(stand_in) if name[0] != "_" and not hasattr(cupy, name)] == []
    assert all(hasattr(cupy.cuda.runtime, name) for name in vars(stand_in.cuda.runtime))
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in vars(stand_in.get_default_memory_pool()))
    assert all(isinstance(getattr(cupy, name), cupy.ufunc) for name in emulation.UFUNCS)
    for name, keywords in emulation.FUNCTIONS.items():
        assert not keywords or set(keywords.split()) <= parameters(getattr(cupy, name)), name
    for name, keywords in METHODS.items():
        assert all(keyword in getattr(cupy.ndarray, name).__doc__ for keyword in keywords.split()), name
    assert cupy.RawKernel("", "name", options=("--fmad=false",)).options == ("--fmad=false",)


@pytest.mark.parametrize("name", ["cluster.KMeans", "neighbors.NearestNeighbors"])
def test_cuml_takes_all_that_the_stand_ins_take(name):
    module, kind = name.split(".")
    real, stand_in = getattr(pytest.importorskip(f"cuml.{module}"), kind), getattr(emulation, kind)
    for method, function in inspect.getmembers(stand_in, inspect.isfunction):
        assert parameters(function) <= parameters(getattr(real, method))


def test_dask_cuda_takes_our_cluster_options():
    dask_cuda, distributed = pytest.importorskip("dask_cuda"), pytest.importorskip("distributed")
    known = parameters(dask_cuda.LocalCUDACluster.__init__) | parameters(distributed.LocalCluster.__init__)
    with (
        mock.patch("dask_cuda.LocalCUDACluster") as start,
        mock.patch("distributed.Client"),
        local_client(2, on_gpus=True),
    ):
        assert {"n_workers", "host"} <= set(start.call_args.kwargs) <= known
