"""The command on real worker processes and clusters, with things going wrong."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import pytest

import mphase_gpu as mp
from mphase_gpu.parallel.cluster import local_client
from mphase_gpu.runs.output.drafts import Draft
from mphase_gpu.runs.output.folder import Folder
from mphase_gpu.runs.stocks import Stock
from mphase_gpu.runs.workers import tasks
from mphase_gpu.support.files import partial_path
from tests.conftest import mphase

SERIES = {name: mp.datasets.make(name)[0] for name in ("case1", "vol9", "rare", "ring")}
STOCKS = 24


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    for seed in range(STOCKS):
        mp.datasets.minute_bars(30, seed).to_parquet(folder / f"S{seed:02}.parquet")
    return folder


def contents(out):
    """Every file, less the zip timestamps of a model."""
    files = {path.relative_to(out): path for path in out.rglob("*") if path.is_file()}
    return {
        name: mp.load(path).probabilities_.to_numpy().tobytes() if path.suffix == ".npz" else path.read_bytes()
        for name, path in files.items()
    }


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
    present = {name: content for name, content in contents(out).items() if not name.parts[0].startswith(".partial")}
    whole = {name: content for name, content in undisturbed.items() if (out / name.parts[0]).exists()}
    run = Path("run.json")  # it lists the files of the last step only once they are written
    assert present | {run: whole[run]} == whole


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(market, undisturbed, tmp_path):
    process = started(market, tmp_path)
    workers_of(process)[0].kill()
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0 and "Traceback" not in errors, errors
    assert contents(tmp_path) == undisturbed and f"{STOCKS} decoded." in output


@pytest.mark.parametrize(("count", "workers"), [(1, 2), (7, 8), (500, 2), (500, 64)])
def test_tasks_hold_each_stock_once_and_end_small(count, workers):
    stocks = [Stock(str(number), str(number), (Path(str(number)),)) for number in range(count)]
    for on_gpus in (True, False):
        groups = list(tasks(stocks, workers, on_gpus))
        assert [stock for group in groups for stock in group] == stocks and len(groups) > min(count, workers) / 2
    assert {len(group) for group in groups[-workers:]} == {1}


@pytest.mark.parametrize(("gpus", "workers"), [(1, 1), (1, 3), (4, 2)])
def test_the_workers_that_the_command_asks_for_on_gpus(market, tmp_path, monkeypatch, gpus, workers):
    cores, cluster, stages = mock.MagicMock(), mock.MagicMock(), mock.Mock(side_effect=RuntimeError("not started"))
    fakes = {"gpu_count": lambda _: gpus, "own_processes": cores, "local_client": cluster, "decode_in_stages": stages}
    for name, fake in fakes.items():
        monkeypatch.setattr(f"mphase_gpu.runs.workers.{name}", fake)
    result = mphase("decode", *sorted(market.iterdir())[:5], "--out", tmp_path, "--no-pages", "--workers", workers)
    assert cores.call_args_list == [mock.call(workers, mock.ANY)] * (workers > 1)
    assert cluster.call_args_list == [mock.call(gpus, on_gpus=True, ahead=mock.ANY)] * (gpus > 1)
    assert (result.exit_code, stages.called) == ((2, True) if workers > 1 else (0, False))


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
    assert_only_whole_stocks(tmp_path, undisturbed)
    done = len(list(tmp_path.glob("S*")))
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
    assert "1 decoded; 23 unchanged" in mphase("decode", market, "--out", tmp_path).stdout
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
    assert "1 unchanged and skipped; 1 decoded again" in mphase(*command).stdout and first.read_bytes() == whole


def test_a_worker_that_outlives_the_command_cannot_publish_a_gutted_draft(tmp_path, monkeypatch):
    folder, draft = Folder(tmp_path, {}, False), partial_path(tmp_path)

    def publish_midway(path, **_):
        (path / "model.npz").unlink()
        with suppress(FileNotFoundError):
            folder.publish("late", Draft(draft), {})

    with folder.opened():
        draft.mkdir()
        (draft / "model.npz").touch()
        monkeypatch.setattr("shutil.rmtree", publish_midway)
    assert not (tmp_path / "late").exists()
