"""``mphase predict``."""

import json

import pandas as pd
import pytest

import mphase_gpu as mp
from tests.conftest import mphase
from tests.decoding import BARS, decode

pytestmark = pytest.mark.usefixtures("beside_acme")


def test_predict_prepares_new_bars_alike_and_can_be_causal():
    decode("ACME.csv", "--deseasonalize", "--resample", "2min")
    assert mphase("predict", "out/ACME/model.npz", "ACME.csv", "-o", "again.csv").exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("out/ACME/labels.csv"))
    assert mphase("predict", "out/ACME", "ACME.csv", "-o", "again.csv").exit_code == 2
    BARS[:1000].to_csv("start.csv")
    whole, start = (mphase("predict", "out/ACME", file, "--online").stdout for file in ("ACME.csv", "start.csv"))
    assert len(start) > 10_000 and whole.startswith(start)


def test_predict_reads_a_few_utc_rows_on_the_models_clock():
    decode("ACME.csv")
    BARS[:50].tz_convert("UTC").to_csv("morning.csv")
    times = json.loads(mphase("predict", "out/ACME", "morning.csv", "--json").stdout)["time"]
    assert len(times) == 20 and times[0] == "2024-01-02 10:00:00-05:00"


def test_predict_refuses_bars_of_another_length():
    decode("ACME.csv")
    BARS[::5].to_csv("coarse.csv")
    assert "the model was fitted on bars" in mphase("predict", "out/ACME", "coarse.csv").stderr


def test_joint_returns_and_their_prediction():
    mp.datasets.minute_bars(8, 1).to_csv("OTHER.csv")
    decode("ACME.csv", "OTHER.csv", "--joint")
    assert list(mp.load("out/joint/model.npz").feature_names_in_) == ["ACME", "OTHER"]
    predicted = json.loads(mphase("predict", "out/joint", "OTHER.csv", "ACME.csv", "--json").stdout)
    assert predicted["phase"] == pd.read_csv("out/joint/labels.csv")["phase"].tolist()
