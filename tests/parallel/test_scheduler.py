"""The command on a cluster that someone else started, on loopback."""

import os
import re
import shlex
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from distributed import Client, LocalCluster

import mphase_gpu as mp
from mphase_gpu.parallel import watch
from mphase_gpu.parallel.cluster import local_client
from tests.conftest import ROOT, mphase


@pytest.fixture
def bars(tmp_path):
    (tmp_path / "bars").mkdir()
    for seed in range(2):
        mp.datasets.minute_bars(5, seed).to_csv(tmp_path / f"bars/S{seed}.csv")
    return tmp_path / "bars"


@pytest.mark.slow
def test_the_docs_recipe_works_and_says_that_it_waits_for_a_worker(bars, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    recipe = re.search(r"```sh\n(dask scheduler.*?)```", (ROOT / "docs/many-stocks.md").read_text(), re.DOTALL)[1]
    for written, ours in {
        "10.0.0.1": "127.0.0.1",
        "8786": port,
        ":8787": ":0",
        "workers 32": "workers 1",
        "/data": str(tmp_path),
    }.items():
        recipe = recipe.replace(written, ours)
    scheduler, worker, command = (shlex.split(line, comments=True) for line in recipe.splitlines())
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    started = []

    def start(arguments, errors=subprocess.DEVNULL):
        started.append(psutil.Popen(arguments, env=environment, stderr=errors, text=True, cwd=tmp_path))
        return started[-1]

    try:
        start(scheduler)
        run = start(command, subprocess.PIPE)
        assert "Waiting for workers: the Dask cluster has none" in run.stderr.readline()
        start(worker)
        assert run.wait(120) == 0 and (tmp_path / "phases/S1/labels.csv").exists()
    finally:
        for process in started:
            with suppress(psutil.Error):
                for member in [*process.children(recursive=True), process]:
                    member.kill()


def test_a_worker_that_cannot_do_the_work_is_named_before_any_is_sent(bars, tmp_path):
    faults = {
        "cannot import mphase_gpu": "mock.patch.dict('sys.modules', mphase_gpu=None)",
        "has mphase_gpu 0.0.1": "mock.patch('mphase_gpu.__version__', '0.0.1')",
        "does not see the input": "mock.patch('os.path.getsize', lambda path: 0)",
        "could not be checked: ZeroDivisionError": "mock.patch('os.path.getsize', lambda path: 1 / 0)",
        "cannot see or write to the output folder": "mock.patch('os.path.exists', lambda path: False)",
    }
    with local_client(1, on_gpus=False) as client:
        mp.decode_many({"a": mp.datasets.make("toy")[0]}, client=client)
        for message, patch in faults.items():
            client.run(lambda code: exec(code), f"from unittest import mock; {patch}.start()")
            result = mphase("decode", bars, "--out", tmp_path / "out", "--scheduler", client.scheduler.address)
            client.run(lambda code: exec(code), "from unittest import mock; mock.patch.stopall()")
            assert result.exit_code == 2 and f"{next(iter(client.nthreads()))} {message}" in result.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["run.json"]


def test_paused_workers_are_reported(monkeypatch):
    def pause(dask_worker):
        dask_worker.status = type(dask_worker.status).paused

    monkeypatch.setattr(watch, "_LOOK_EVERY", 0.1)
    monkeypatch.setattr(watch, "_PATIENCE", 1.0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(pause)
        with pytest.warns(RuntimeWarning, match="paused.*--memory-limit 0") as caught, watch.watching(client):
            deadline = time.monotonic() + 60
            while not len(caught) and time.monotonic() < deadline:
                time.sleep(0.1)
