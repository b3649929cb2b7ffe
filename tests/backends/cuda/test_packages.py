"""The stand-ins against the real CuPy, cuML and dask-cuda. These need a CUDA extra, but no GPU."""

import inspect
import json
from unittest import mock

import pytest

from mphase_gpu.parallel.cluster import local_client
from tests import emulation
from tests.conftest import python
from tests.emulation import frames
from tests.emulation.array import METHODS

pytestmark = pytest.mark.gpu


def parameters(function):
    return set(inspect.signature(function).parameters) - {"self"}


def public(kind):
    return [name for name in vars(kind) if name[0] != "_"]


def test_cupy_has_all_that_the_stand_in_offers():
    cupy = pytest.importorskip("cupy")
    stand_in = emulation._modules()["cupy"]
    assert [name for name in vars(stand_in) if name[0] != "_" and not hasattr(cupy, name)] == []
    assert all(hasattr(cupy.cuda.runtime, name) for name in vars(stand_in.cuda.runtime))
    assert all(hasattr(cupy.cuda, name) for name in vars(stand_in.cuda)) and hasattr(cupy.cuda.Stream, "null")
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in public(emulation.cuda.MemoryPool))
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
    known |= parameters(distributed.Nanny.__init__)
    with (
        mock.patch("dask_cuda.LocalCUDACluster") as start,
        mock.patch("distributed.Client"),
        local_client(2, on_gpus=True),
    ):
        assert {"n_workers", "host"} <= set(start.call_args.kwargs) <= known


def test_cudf_and_rmm_have_all_that_the_stand_ins_offer():
    cudf, rmm = pytest.importorskip("cudf"), pytest.importorskip("rmm")
    for name in ("Series", "DataFrame"):
        assert all(hasattr(getattr(cudf, name), member) for member in public(getattr(frames, name)))
    assert parameters(frames.DataFrame.to_cupy) <= parameters(cudf.DataFrame.to_cupy) and not hasattr(cudf.Index, "get")
    assert rmm.mr.get_current_device_resource and rmm.mr.CudaMemoryResource and rmm.mr.PoolMemoryResource.pool_size


def test_importing_the_real_cuml_leaves_the_allocator():
    pytest.importorskip("cuml")
    code = (
        "import cupy; from mphase_gpu.backends.cuda import CudaBackend; CudaBackend(); import cuml\n"
        "print(cupy.cuda.get_allocator() == cupy.get_default_memory_pool().malloc)"
    )
    assert python(code).stdout == "True\n"


def test_every_public_call_replays_on_the_real_cupy():
    pytest.importorskip("cupy")
    result = python("from tests.emulation.replay import main; main()")
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["differences"] == [] and found["launches"] > 1000
