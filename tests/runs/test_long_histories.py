"""Updates of a long intraday history, whose forecast of risk goes by its recent rows."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mphase_gpu as mp
from mphase_gpu.decoding.rows import Rows
from mphase_gpu.market.statistics import Moments
from mphase_gpu.market.totals import Sums
from tests.conftest import mphase

PRICES = ["open", "high", "low", "close"]
FITTED = 60 * 390


def give(command, rows, out, *flags, code=0):
    rows.to_parquet(path := Path(out).with_name("S.parquet"))
    result = mphase(command, path, "--out", out, "--no-pages", *flags)
    assert result.exit_code == code, result.output


@pytest.fixture(scope="module", params=["switching", "calm since long"])
def decoded(request, tmp_path_factory):
    phases = np.arange(64 * 390) // 700 % 2
    phases[8000:] *= request.param == "switching"
    bars = mp.datasets.minute_bars(64, phases=phases).drop(columns="phase").astype(float)
    bars.iloc[::211, bars.columns.get_loc("trades")] = np.nan
    give("decode", bars[:FITTED], out := tmp_path_factory.mktemp("long") / "out", "--balls", 20)
    return bars, out


def crashed(bars):
    moves = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.02, len(bars)) * (np.arange(len(bars)) >= FITTED)))
    return bars.assign(**{name: bars[name] * moves for name in PRICES})


@pytest.mark.parametrize(
    ("change", "overlap"),
    [
        (lambda bars: bars, 0),
        (lambda bars: bars, 500),
        (lambda bars: bars, 15_000),
        (
            lambda bars: bars.assign(close=bars["close"].mask(bars.index == bars.index[FITTED - 1], bars["open"])),
            5,
        ),
        (crashed, 0),
        (lambda bars: bars.assign(**{name: bars[name] * 0.98 for name in PRICES}), 5),
    ],
    ids=["new rows", "overlap", "long overlap", "last bar again", "crash", "dividend"],
)
def test_nights_of_new_rows_write_what_the_whole_history_does(decoded, tmp_path, change, overlap):
    bars, (nightly, whole) = change(decoded[0]), (shutil.copytree(decoded[1], tmp_path / name) for name in "ab")
    give("update", bars, whole)
    give("update", bars[FITTED - overlap : FITTED + 600], nightly)
    give("update", bars[FITTED + 600 :], nightly)
    for name in ("labels.csv", "segments.csv", "by_phase.csv", "tail_delta.csv"):
        assert (nightly / "S" / name).read_bytes() == (whole / "S" / name).read_bytes(), name
    records = [json.loads((out / "S/result.json").read_text()) for out in (nightly, whole)]
    assert all(records[0][part] == records[1][part] for part in ("summary", "findings", "online"))

    fitted, online = (pd.read_parquet(nightly / "S" / f"{name}.parquet") for name in ("rows", "online"))
    labels = pd.read_csv(nightly / "S/labels.csv")["phase"].to_numpy()
    rows = pd.concat(
        [fitted[: len(labels) - len(online)], online.rename(columns=lambda name: name.removeprefix("row."))]
    )
    rows = rows[["return", "volume", "trades"]]
    for name, expected in (("tail_delta", mp.market.tail_delta), ("by_phase", mp.market.phase_summary)):
        np.testing.assert_allclose(pd.read_csv(nightly / "S" / f"{name}.csv", index_col=0), expected(rows, labels))


@pytest.mark.parametrize(("change", "n_reads"), [(lambda bars: bars, 0), (crashed, 1)], ids=["usual", "crash"])
def test_a_night_reads_the_summed_rows_only_when_the_tails_have_moved(decoded, tmp_path, monkeypatch, change, n_reads):
    read, starts = Rows.read, []

    def counted(self, stocks, first=0, stops=None, names=None):
        rows = read(self, stocks, first, stops, names)
        starts.extend([first] * int(rows.layout.n_rows > 15_000))
        return rows

    monkeypatch.setattr(Rows, "read", counted)
    give("update", change(decoded[0])[FITTED:], shutil.copytree(decoded[1], tmp_path / "out"))
    assert starts == [0] * n_reads


def test_the_files_are_the_same_from_a_store_that_kept_no_totals(decoded, tmp_path):
    bars, with_totals = decoded[0], shutil.copytree(decoded[1], tmp_path / "with")
    give("decode", bars[:FITTED], without := tmp_path / "without", "--balls", 20, "--format", "store")
    for out in (with_totals, without):
        give("update", bars[FITTED:], out)
    assert mphase("export", without).exit_code == 0
    for name in ("by_phase.csv", "tail_delta.csv", "segments.csv"):
        assert (with_totals / "S" / name).read_bytes() == (without / "S" / name).read_bytes(), name
    findings = [json.loads((out / "S/result.json").read_text())["findings"] for out in (with_totals, without)]
    assert findings[0] == findings[1]


def test_a_thin_last_week_does_not_lengthen_the_stays(tmp_path):
    bars = mp.datasets.minute_bars(64, phases=np.arange(64 * 390) // 700 % 2).drop(columns="phase")
    give("decode", pd.concat([bars[: 58 * 390], bars[58 * 390 :: 5]]), tmp_path / "out", "--balls", 20)
    segments = pd.read_csv(tmp_path / "out/S/segments.csv")
    hours = segments["rows"][segments["phase"] == 0].mean() / 60
    assert f"for {hours:.1f} hours" in json.loads((tmp_path / "out/S/result.json").read_text())["findings"][1]


def test_a_revision_of_an_early_row_is_still_noticed(decoded, tmp_path):
    bars = decoded[0].copy()
    bars.iloc[2000:, [bars.columns.get_loc(name) for name in PRICES]] *= 1.05
    give("update", bars[1000:], shutil.copytree(decoded[1], tmp_path / "out"), code=1)


@given(st.integers(0, 10**6), st.integers(0, 40), st.sampled_from([0, 0.3, 0.97]))
def test_moments_are_those_of_pandas(seed, cut, blank):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((4, 40)) * [[1], [1e-4], [0], [5]] + [[0], [0], [0.1], [1e6]]
    columns[rng.random(columns.shape) < blank] = np.nan
    early, late = Sums.of(columns[:, :cut]), Sums.of(columns[:, cut:])
    for sums, frame in ((late, pd.DataFrame(columns[:, cut:].T)), (early.joined(late), pd.DataFrame(columns.T))):
        expected = frame.mean(), frame.std(), frame.min(), frame.corr()
        for ours, theirs in zip(Moments.of(sums), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
