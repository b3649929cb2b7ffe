"""What the command decodes when it is not told, and the range."""

import json

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.conftest import ROOT, mphase
from tests.markets import daily_bars

FUNDS = sorted((ROOT.parent / "shared/data/etf_5min").glob("*.parquet"))


def decoded(bars, folder, *flags):
    bars.to_csv(folder / "A.csv")
    result = mphase("decode", folder / "A.csv", "--out", folder / "out", "--no-pages", "--json", "--overwrite", *flags)
    return json.loads(result.stdout)["stocks"][0]


def test_drifting_volume_is_described_but_not_decoded(tmp_path):
    bars = daily_bars()
    stock = decoded(bars, tmp_path)
    assert stock["columns"] == "return" and any("drifts" in note for note in stock["notes"])
    by_phase, model = pd.read_csv(tmp_path / "out/A/by_phase.csv"), mp.load(tmp_path / "out/A/model.npz")
    assert by_phase["std_return"][1] > 1.7 * by_phase["std_return"][0] and (by_phase["mean_volume"] > 1e5).all()
    assert np.array_equal(model.predict(mp.market.triplet(bars)), model.labels_)
    assert decoded(bars, tmp_path, "--columns", "return,volume")["columns"] == "return volume"


def test_steady_volume_and_weeks_of_minutes_keep_the_triplet(tmp_path):
    assert decoded(daily_bars(drift=0), tmp_path)["columns"] == "return volume"
    minutes = mp.datasets.minute_bars(45)
    minutes["volume"] *= np.arange(len(minutes)) // 3000 + 1
    assert decoded(minutes, tmp_path)["columns"] == "return volume trades"


def test_features_by_name(tmp_path):
    bars = daily_bars(600)
    found = mp.market.features(bars, columns=("volume", "range", "return"))
    assert list(found) == ["volume", "range", "return"] and found.attrs["notes"] == []
    assert np.allclose(found["range"], np.log(bars["high"] / bars["low"])[1:])
    assert decoded(bars, tmp_path, "--columns", "range")["columns"] == "range"
    with pytest.raises(ValueError, match="no 'trades'; they give return, range, volume"):
        mp.market.features(bars, ["trades"])


@pytest.mark.parametrize("share", [0.015, 0.3])
@pytest.mark.filterwarnings("ignore")
def test_thin_bars_get_a_note_and_no_phase(tmp_path, share):
    bars = daily_bars()
    thin = np.arange(len(bars)) % 1000 < 1000 * share * 0.8
    bars.loc[thin, ["open", "high", "low"]] = np.tile(bars["close"][thin], (3, 1)).T
    assert any("thin" in note for note in decoded(bars, tmp_path, "--columns", "return,range")["notes"])
    labels = mp.load(tmp_path / "out/A/model.npz").labels_
    assert (labels == mp.PhaseDecoder().fit_predict(mp.market.features(daily_bars(), "return"))).mean() > 0.85
    assert mp.market.features(bars)["range"].min() > 0


@pytest.mark.parametrize("path", FUNDS, ids=lambda path: path.stem)
def test_april_2025_is_volatile(tmp_path, path):
    assert mphase("decode", path, "--out", tmp_path, "--no-pages").exit_code == 0
    spread = pd.read_csv(tmp_path / path.stem / "by_phase.csv")["std_return"]
    labels = mp.load(tmp_path / path.stem / "model.npz").labels_
    assert spread[1] > 1.7 * spread[0] and labels["2025-04-07":"2025-04-09"].mean() > 0.9
