"""The command with a GPU: the cores read and write, and the device fits whole groups."""

import os
import signal

import pandas as pd
import pytest

from mphase_gpu.runs import decoding
from tests.conftest import mphase
from tests.markets import daily_returns
from tests.runs.test_workers import assert_only_whole_stocks, contents, started, workers_of

FLAGS = "--columns", "x", "--balls", "8", "--backend", "cuda"
ON_THE_EMULATION = """
from mphase_gpu.__main__ import main
from mphase_gpu.runs import decoding
from tests.conftest import emulated_backend
decoding.GROUP_ROWS = decoding.SHARD_ROWS = 1600
with emulated_backend():
    main()
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("in")
    for seed in range(24):
        pd.DataFrame(daily_returns(seed, 400), columns=["x"]).to_parquet(folder / f"S{seed:02}.parquet")
    return folder


@pytest.mark.slow
def test_full_groups_are_fitted_while_others_are_read(emulated, inputs, tmp_path, monkeypatch):
    (bad := tmp_path / "bad.parquet").write_bytes(b"PAR1")
    asked, fits, fit, tasks = [], [], decoding.fit, decoding.in_groups
    monkeypatch.setattr(decoding, "GROUP_ROWS", 8 * 400)
    monkeypatch.setattr(
        decoding,
        "in_groups",
        lambda inputs, *_: (asked.extend(task) or task for task in tasks(inputs, [1] * len(inputs), 1, 1)),
    )
    monkeypatch.setattr(
        decoding, "fit", lambda group, job: fits.append((sum(map(len, group)), len(asked))) or fit(group, job)
    )
    for count in (2, 1):
        assert mphase("decode", bad, inputs, "--out", tmp_path / str(count), *FLAGS, "--workers", count).exit_code == 1
    assert [size for size, _ in fits] == [8, 8, 8] * 2
    assert 9 < fits[0][1] < 25  # reading is ahead of the first fit, and not of the whole market
    for name in ("phases.parquet", "S07/labels.csv", "S07/model.npz"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


@pytest.mark.slow
def test_a_killed_worker_and_ctrl_c_change_no_byte(emulated, inputs, tmp_path):
    whole, killed, stopped = (tmp_path / name for name in ("whole", "killed", "stopped"))
    assert mphase("decode", inputs, "--out", whole, *FLAGS, "--workers", 1).exit_code == 0

    process = started(inputs, killed, *FLAGS, program=("-c", ON_THE_EMULATION))
    workers_of(process)[0].kill()
    errors = process.communicate(timeout=240)[1]
    assert process.returncode == 0 and contents(killed) == contents(whole), errors

    process = started(inputs, stopped, *FLAGS, program=("-c", ON_THE_EMULATION))
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 130 and "Traceback" not in errors, errors
    assert_only_whole_stocks(stopped, contents(whole))
    assert mphase("decode", inputs, "--out", stopped, *FLAGS, "--workers", 2).exit_code == 0
    assert contents(stopped) == contents(whole)
