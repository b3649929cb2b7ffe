"""The command on real worker processes and clusters, with things going wrong."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest

import mphase_gpu as mp
from mphase_gpu.export.drafts import Draft
from mphase_gpu.export.folder import Folder
from mphase_gpu.method.hardware.speeds import Workload
from mphase_gpu.parallel.cluster import local_client
from mphase_gpu.parallel.workers import Workers, in_groups
from mphase_gpu.support.files import partial_path
from tests.conftest import mphase
from tests.runs.test_update import contents

SERIES = {name: mp.datasets.make(name)[0] for name in ("case1", "vol9", "rare", "ring")}
STOCKS = 24


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    for seed in range(STOCKS):
        mp.datasets.minute_bars(30, seed).to_parquet(folder / f"S{seed:02}.parquet")
    return folder


@pytest.fixture(scope="module")
def undisturbed(market, tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert mphase("decode", market, "--out", out, "--workers", 1).exit_code == 0
    return contents(out)


def assert_equal_to_single_fits(decoded):
    assert list(decoded) == list(SERIES) and "Too few rows" in str(decoded.errors["bad"])
    for name, rows in SERIES.items():
        assert np.array_equal(decoded[name].probabilities_, mp.PhaseDecoder(backend="numba").fit(rows).probabilities_)


@pytest.mark.slow
def test_a_cluster_listens_on_loopback_and_serves_both_interfaces(market, undisturbed, tmp_path):
    with local_client(2, on_gpus=False) as client:
        ours = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        listening = {link.laddr.ip for process in ours for link in process.net_connections() if link.status == "LISTEN"}
        assert listening == {"127.0.0.1"}
        assert_equal_to_single_fits(
            mp.decode_many({**SERIES, "bad": [1, 2]}, mp.PhaseDecoder(backend="numba"), client=client)
        )
        backwards = sorted(market.iterdir(), reverse=True)
        assert mphase("decode", *backwards, "--out", tmp_path, "--scheduler", client.scheduler.address).exit_code == 0
    assert contents(tmp_path) == undisturbed


def started(market, out, *flags, program=("-m", "mphase_gpu")):
    """The command on two workers, once it has finished some stocks but not all."""
    command = [sys.executable, *program, "decode", market, "--out", out, "--workers", "2", *flags]
    process = psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )  # fmt: skip
    deadline = time.monotonic() + 240
    while len(list(out.glob("S*"))) < 2:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(timeout=5)
        time.sleep(0.005)
    assert not (out / "summary.csv").exists()
    return process


def workers_of(process):
    """They are its own children, or those of its fork server."""
    children = process.children(recursive=True)
    return [child for child in children if child.ppid() != process.pid or "popen_loky" in " ".join(child.cmdline())]


def assert_only_whole_stocks(out, undisturbed):
    """Returns how many the store has, which is never fewer than have files."""
    present, whole = (
        {
            name: content
            for name, content in files.items()
            if str(name).startswith("S") and (out / name.parts[0]).exists()
        }
        for files in (contents(out), undisturbed)
    )
    stored = set(mp.open_market(out).models)
    assert present == whole and {name.parts[0] for name in present} <= stored
    return len(stored)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(market, undisturbed, tmp_path):
    process = started(market, tmp_path)
    workers_of(process)[0].kill()
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0 and "Traceback" not in errors, errors
    assert contents(tmp_path) == undisturbed and f"{STOCKS} decoded." in output


@pytest.mark.parametrize(("count", "parts", "most"), [(1, 2, 10), (7, 8, 99), (500, 2, 100), (500, 64, 10**6)])
def test_groups_hold_each_item_once_and_are_of_about_one_size(count, parts, most):
    sizes = np.random.default_rng(0).integers(1, 10, count)
    groups = list(in_groups(range(count), sizes, parts, most))
    totals = [sizes[group].sum() for group in groups]
    assert [item for group in groups for item in group] == list(range(count)) and len(groups) > min(count, parts) / 2
    assert max(totals) < min(most, sizes.sum() / parts) + 10


@pytest.mark.parametrize(("gpus", "rows", "started"), [(1, 10**10, 0), (4, 10**6, 0), (4, 10**8, 0), (4, 10**10, 4)])
def test_further_gpus_are_started_only_for_a_job_that_repays_them(emulated, monkeypatch, gpus, rows, started):
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceCount", lambda: gpus)
    monkeypatch.setattr("mphase_gpu.parallel.workers._may_start_processes", lambda: True)
    monkeypatch.setattr("mphase_gpu.parallel.cluster.local_client", cluster := mock.MagicMock())
    with ExitStack() as stack:
        (workers := Workers(stack, "cuda", None, None)).settle_backend(Workload(rows, 500), None)
        assert workers.gpus().shares_memory == (not started)
    assert cluster.call_args_list == [mock.call(started, on_gpus=True, ahead=mock.ANY)] * bool(started)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT], ids=["killed", "Ctrl-C"])
@pytest.mark.slow
def test_a_stopped_command_resumes(market, undisturbed, tmp_path, blow):
    process = started(market, tmp_path)
    assert "Another run" in mphase("decode", market, "--out", tmp_path).stderr
    os.killpg(process.pid, blow)
    _, errors = process.communicate(timeout=120)
    if blow == signal.SIGINT:
        assert process.returncode == 130 and "Interrupted" in errors and "Traceback" not in errors, errors
        assert not list(tmp_path.glob(".partial*"))
    done = assert_only_whole_stocks(tmp_path, undisturbed)
    assert f"{done} unchanged and skipped" in mphase("decode", market, "--out", tmp_path).stdout
    assert contents(tmp_path) == undisturbed


@pytest.mark.slow
def test_a_failed_write_on_a_worker_fails_that_stock_alone(market, undisturbed, tmp_path):
    def fill_the_disk():
        write = Draft.write

        def failing(draft, name, content):
            if name == "result.json" and b'"S03"' in content:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(draft, name, content)

        mock.patch.object(Draft, "write", failing).start()

    with local_client(1, on_gpus=False) as client:
        client.run(fill_the_disk)
        assert mphase("decode", market, "--out", tmp_path, "--scheduler", client.scheduler.address).exit_code == 1
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="name")
    assert "No space left" in summary["error"]["S03"] and (summary["status"] == "ok").sum() == STOCKS - 1
    assert not (tmp_path / "S03").exists() and not list(tmp_path.glob(".partial*"))
    assert "24 unchanged" in mphase("decode", market, "--out", tmp_path).stdout
    assert contents(tmp_path) == undisturbed


def test_bad_files_same_names_and_damaged_results(tmp_path):
    for seed, folder in enumerate("ab"):
        (tmp_path / folder).mkdir()
        mp.datasets.minute_bars(5, seed).to_csv(tmp_path / folder / "IBM.csv")
    (tmp_path / "a/bad.csv").write_text("date,close\n2024-01-02,1\n2024-01-03,oops\n")
    command = "decode", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "out", "--no-pages"
    assert mphase(*command).exit_code == 1
    summary = pd.read_csv(tmp_path / "out/summary.csv")
    assert summary["status"].tolist() == ["ok", "ok", "failed"] and "line 3, column 'close'" in summary["error"][2]
    first, second = (tmp_path / "out" / folder / "labels.csv" for folder in summary["folder"][:2])
    whole = first.read_bytes()
    assert whole != second.read_bytes()
    first.write_bytes(whole[:100])
    assert "2 unchanged and skipped" in mphase(*command).stdout and first.read_bytes() == whole


def test_a_worker_that_outlives_the_command_cannot_publish_a_gutted_draft(tmp_path, monkeypatch):
    folder, draft = Folder(tmp_path, {}), partial_path(tmp_path)

    def publish_midway(path, **_):
        (path / "model.npz").unlink()
        with suppress(FileNotFoundError):
            folder.publish("late", Draft(draft), {}, False)

    with folder.opened():
        draft.mkdir()
        (draft / "model.npz").touch()
        monkeypatch.setattr("shutil.rmtree", publish_midway)
    assert not (tmp_path / "late").exists()
