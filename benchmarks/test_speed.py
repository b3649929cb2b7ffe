"""pytest benchmarks: by stage and in total, grouped by size so that each table holds its own yardstick."""

from functools import cache

import pytest

import mphase_gpu as mp
from mphase_gpu.method.hardware.choice import get_backend
from mphase_gpu.support.host import serial_blas

from . import peers, stages, workloads

pytestmark = [
    pytest.mark.parametrize("rows", [7200, workloads.YEAR]),
    pytest.mark.benchmark(warmup=True, warmup_iterations=1),
]
simulated = cache(workloads.simulated)


@pytest.fixture(params=["numba", "numpy", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    try:
        return get_backend(request.param)
    except RuntimeError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def _group(benchmark, rows):
    benchmark.group = f"{rows:,} rows"


def test_yardstick(benchmark, rows):
    with serial_blas():
        labels = benchmark(peers.yardstick, simulated(rows), peers.working_implementation(simulated(rows)))
    assert set(labels) == {0, 1}


@pytest.mark.parametrize("refine", [False, True], ids=["paper", "default"])
def test_total(benchmark, rows, backend, refine):
    model = mp.PhaseDecoder(refine=refine, backend=backend.name)
    assert set(benchmark(model.fit_predict, simulated(rows))) == {0, 1}


@pytest.mark.parametrize("stage", stages.HEAVIEST)
def test_stage(benchmark, rows, backend, stage):
    call = stages.stages(backend, simulated(rows))[stage][0]
    with serial_blas():
        # Reading a scalar waits for a GPU to finish.
        assert benchmark(lambda: (call(), float(backend.xp.zeros(1)[0])))[0] is not None
