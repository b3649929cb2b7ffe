"""The command with a GPU: the cores read and write, and the device fits whole groups."""

import pandas as pd
import pytest

from benchmarks.host import daily_returns
from mphase_gpu.runs import staged, workers
from tests.conftest import mphase


@pytest.mark.slow
def test_full_groups_are_fitted_while_others_are_read(emulated, tmp_path, monkeypatch):
    (inputs := tmp_path / "in").mkdir()
    for seed in range(24):
        pd.DataFrame(daily_returns(seed, 400), columns=["x"]).to_parquet(inputs / f"S{seed:02}.parquet")
    (inputs / "bad.parquet").write_bytes(b"PAR1")
    asked, fits, fit, tasks = [], [], staged._fit, workers.tasks
    monkeypatch.setattr(staged, "GROUP_STOCKS", 8)
    monkeypatch.setattr(workers, "tasks", lambda *given: (asked.extend(task) or task for task in tasks(*given)))
    monkeypatch.setattr(staged, "_fit", lambda group, model: fits.append((len(group), len(asked))) or fit(group, model))
    flags = "--columns", "x", "--balls", 8, "--backend", "cuda"
    for count in (2, 1):
        assert mphase("decode", inputs, "--out", tmp_path / str(count), *flags, "--workers", count).exit_code == 1
    assert [size for size, _ in fits] == [8, 8, 8]
    assert 9 < fits[0][1] < 25  # reading is ahead of the first fit, and not of the whole market
    for name in ("phases.parquet", "S07/labels.csv", "S07/model.npz"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
