"""An update on real worker processes, with things going wrong."""

import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from unittest import mock

import psutil
import pytest

import mphase_gpu as mp
from mphase_gpu.parallel.cluster import local_client
from tests.conftest import mphase
from tests.runs.test_update import contents
from tests.runs.test_workers import workers_of

STOCKS = 40


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    for seed in range(STOCKS):
        bars = mp.datasets.minute_bars(6, seed).drop(columns="phase")
        for name, rows in (("past", bars[:-390]), ("tonight", bars[-390:])):
            (folder / name).mkdir(exist_ok=True)
            rows.to_parquet(folder / name / f"S{seed:02}.parquet")
    assert mphase("decode", folder / "past", "--out", folder / "decoded", "--workers", 1).exit_code == 0
    shutil.copytree(folder / "decoded", folder / "updated")
    result = mphase("update", folder / "tonight", "--out", folder / "updated", "--workers", 1, "--json")
    (folder / "news.json").write_text(result.stdout)
    return folder


@pytest.fixture
def out(market, tmp_path):
    return shutil.copytree(market / "decoded", tmp_path / "out")


def assert_as_undisturbed(market, out, printed):
    assert json.loads(printed)["changes"] == json.loads((market / "news.json").read_text())["changes"] != []
    assert contents(out) == contents(market / "updated")


def started(market, out):
    """The command and its two workers, once they have updated a stock."""
    command = [sys.executable, "-m", "mphase_gpu", "update", market / "tonight", "-o", out, "--workers", "2", "--json"]
    process = psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )  # fmt: skip
    deadline = time.monotonic() + 240
    while not any((out / f"S{seed:02}/online.parquet").exists() for seed in range(STOCKS)):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=5)
        time.sleep(0.005)
    workers = workers_of(process)
    assert len(workers) == 2
    return process, workers


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(market, out):
    process, workers = started(market, out)
    workers[0].kill()
    printed, errors = process.communicate(timeout=240)
    assert process.returncode == 0 and "Traceback" not in errors, errors
    assert_as_undisturbed(market, out, printed)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT], ids=["killed", "Ctrl-C"])
@pytest.mark.slow
def test_a_stopped_update_leaves_no_worker_and_resumes(market, out, blow):
    process, workers = started(market, out)
    for each in [process, *workers * (blow == signal.SIGINT)]:
        each.send_signal(blow)
    _, errors = process.communicate(timeout=120)
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    if blow == signal.SIGINT:
        assert process.returncode == 130 and "Interrupted" in errors and "Traceback" not in errors, errors
        assert [path.name for path in out.rglob(".*")] == [".store"]
    assert_as_undisturbed(market, out, mphase("update", market / "tonight", "-o", out, "--json").stdout)


@pytest.mark.slow
def test_an_update_runs_on_a_scheduler(market, out):
    with local_client(1, on_gpus=False) as client:
        result = mphase("update", market / "tonight", "-o", out, "--json", "--scheduler", client.scheduler.address)
    assert_as_undisturbed(market, out, result.stdout)


@pytest.mark.parametrize(("worth", "processes"), [(5, None), (0.01, 16)])
def test_a_machine_with_a_gpu_appends_on_as_many_cores_as_pay(emulated, market, out, monkeypatch, worth, processes):
    start = mock.Mock(side_effect=RuntimeError("not started"))
    for name, value in {"core_count": lambda: 16, "_WORTH_A_PROCESS": worth}.items():
        monkeypatch.setattr(f"mphase_gpu.parallel.workers.{name}", value)
    monkeypatch.setattr("mphase_gpu.parallel.processes.own_processes", start)
    assert mphase("update", market / "tonight", "-o", out).exit_code == (2 if processes else 0)
    assert (start.call_args and start.call_args.args[0]) == processes
