"""Series in memory on many cores, with workers that die."""

import os
import time
import warnings
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.parallel import cluster
from mphase_gpu.parallel.cluster import OwnCluster, local_client
from tests.conftest import python
from tests.markets import series_of_one_group, sizes_of_groups

ONE_WORKER = partial(local_client, 1, on_gpus=False)
SERIES = {name: mp.datasets.make(name)[0] for name in ("case1", "vol9", "rare", "ring")}


def assert_equal_to_single_fits(decoded):
    assert list(decoded) == list(SERIES) and "Too few rows" in str(decoded.errors["bad"])
    for name, rows in SERIES.items():
        assert np.array_equal(decoded[name].probabilities_, mp.PhaseDecoder(backend="numba").fit(rows).probabilities_)


@pytest.mark.parametrize("worth_processes", [2, 10**9], ids=["processes", "threads"])
def test_decode_many_on_this_machine(monkeypatch, worth_processes):
    monkeypatch.setattr("mphase_gpu.parallel.workers._MOST_THREADS", 1)
    monkeypatch.setattr("mphase_gpu.parallel.workers._may_start_processes", lambda: True)
    monkeypatch.setattr("mphase_gpu.parallel.workers._WORTH_PROCESSES", worth_processes)
    assert_equal_to_single_fits(mp.decode_many({"bad": [1, 2], **SERIES}, mp.PhaseDecoder(backend="numba")))


@pytest.mark.parametrize("n_phases", [2, 3, "auto"])
def test_a_series_has_the_same_bits_in_any_company(monkeypatch, n_phases):
    monkeypatch.setattr("mphase_gpu.parallel.workers._MOST_THREADS", 1)
    monkeypatch.setattr("mphase_gpu.parallel.workers._WORTH_PROCESSES", 10**9)
    series, model = series_of_one_group(), mp.PhaseDecoder(n_phases, backend="numba")
    with sizes_of_groups() as sizes:
        together = mp.decode_many(series, model)
    assert max(sizes) > 1
    for name, rows in series.items():
        assert np.array_equal(together[name].probabilities_, model.fit(rows).probabilities_)


def test_an_item_that_kills_every_worker_fails_alone():
    def double(items):
        return [os._exit(1) if item == 3 else 2 * item for item in items]

    with ExitStack() as stack:
        results = list(OwnCluster(stack, ONE_WORKER).map(double, [[1], [2, 3, 4], [5], [6]]))
    ((group, error),) = [(group, result) for group, result in results if isinstance(result, Exception)]
    assert group == [3] and "worker died" in str(error)
    assert sorted(value for group, result in results if result is not error for value in result) == [2, 4, 8, 10, 12]


def leave_without_workers(client):
    """As when Dask does not start a dead worker again."""
    client.cluster.scale(0)
    while client.nthreads():
        time.sleep(0.05)


def test_a_cluster_of_our_own_that_has_lost_its_workers_is_replaced(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.1)
    with ExitStack() as stack:
        runner = OwnCluster(stack, ONE_WORKER)
        leave_without_workers(first := runner.client)
        assert list(runner.map(sum, [[1]])) == [([1], 1)] and runner.client is not first
        monkeypatch.setattr(cluster, "_MOST_RESTARTS", 1)
        leave_without_workers(runner.client)
        with pytest.raises(ConnectionError, match="left with no worker"):
            list(runner.map(sum, [[1]]))


@pytest.mark.slow
def test_rows_reach_dask_as_data_and_outlive_a_worker(tmp_path):
    def total(arrays):
        if not (mark := tmp_path / "died").exists():
            mark.touch()
            os._exit(1)
        return sum(array.sum() for array in arrays)

    with ExitStack() as stack, warnings.catch_warnings(action="error", category=UserWarning):
        ((_, result),) = OwnCluster(stack, ONE_WORKER).map(total, [[np.ones(9_000_000)]])
    assert result == 9_000_000


def test_a_cluster_that_does_not_close_is_left_with_no_process():
    code = """
import asyncio, os, distributed, psutil
from mphase_gpu.parallel import cluster

async def stuck(nanny, *_, **__):
    nanny.status = distributed.Status.closing
    await asyncio.Event().wait()

distributed.Nanny.close, cluster._CLOSING = stuck, 1
with cluster.local_client(1, on_gpus=False) as client:
    worker = psutil.Process(client.submit(os.getpid).result())
print(len(psutil.wait_procs([worker], 20)[1]))
"""
    assert python(code).stdout.strip() == "0"


class Deadly:
    """Kills the process that reads it: every time, or only until ``mark`` exists."""

    def __init__(self, mark=None):
        self.mark = mark

    def __array__(self, *_, **__):
        if self.mark and self.mark.exists():
            return SERIES["ring"]
        if self.mark:
            self.mark.touch()
        return os._exit(1)


@pytest.mark.slow
def test_only_a_series_that_kills_its_process_again_fails(monkeypatch, tmp_path):
    monkeypatch.setattr("mphase_gpu.parallel.workers._MOST_THREADS", 1)
    monkeypatch.setattr("mphase_gpu.parallel.workers._may_start_processes", lambda: True)
    monkeypatch.setattr("mphase_gpu.parallel.workers._WORTH_PROCESSES", 2)
    unlucky = mp.decode_many({"once": Deadly(tmp_path / "died"), **SERIES})
    assert list(unlucky) == ["once", *SERIES] and not unlucky.errors and (tmp_path / "died").exists()
    decoded = mp.decode_many({"always": Deadly(), **SERIES})
    assert list(decoded) == list(SERIES) and "worker died" in str(decoded.errors["always"])


@pytest.mark.slow
def test_a_users_own_joblib_workers_are_not_disturbed():
    code = (
        "import joblib, numpy as np, mphase_gpu as mp; from mphase_gpu.parallel import workers\n"
        "workers._WORTH_PROCESSES, workers._MOST_THREADS = 2, 1\n"
        "for _ in range(2):\n"
        "    print(len(mp.decode_many(dict.fromkeys('ab', mp.datasets.make('case2')[0]))))\n"
        "    print(*joblib.Parallel(2)(joblib.delayed(len)(np.ones(300_000)) for _ in range(2)))  # memory-mapped"
    )
    result = python(code)
    assert result.stdout == "2\n300000 300000\n" * 2
    assert "resource_tracker" not in result.stderr


def test_a_containers_quota_limits_the_cores():
    code = (
        "import io, os, builtins; from mphase_gpu.support.host import core_count; import joblib\n"
        "real, exists, quota = open, os.path.exists, '/sys/fs/cgroup/cpu.max'\n"
        "builtins.open = lambda path, *a, **k: io.StringIO('100000 100000') if path == quota else real(path, *a, **k)\n"
        "os.path.exists = lambda path: path == quota or exists(path); print(core_count())"
    )
    assert python(code).stdout == "1\n"
