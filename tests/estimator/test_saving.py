import json
from datetime import timedelta, timezone
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import pytz
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st

import mphase_gpu as mp

X = mp.datasets.make("case2")[0][:900]
INDEXES = [
    pd.date_range("2024-03-09", periods=900, freq="h", tz="America/New_York", name="when"),
    pd.date_range("2024", periods=900, tz="+05:30"),
    pd.period_range("1950-01", periods=900, freq="M"),
    pd.Index([f"row {number}" for number in range(900)]),
    pd.Index(pd.date_range("2024", periods=900).date),
    pd.MultiIndex.from_product([["a", "b"], range(450)], names=["x", "y"]),
]


@pytest.fixture
def saved(tmp_path):
    mp.PhaseDecoder().fit(X).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize(
    "options",
    [{}, {"lags": 1}, {"refine": False, "centers": X[:30]}, {"n_phases": "auto"}, {"n_phases": 1}],
    ids=lambda o: str(list(o)),
)
def test_a_model_comes_back_whole(tmp_path, options):
    model = mp.PhaseDecoder(**options).fit(np.where(np.arange(900)[:, None] == 9, np.nan, X))
    model.save(tmp_path / "model")
    loaded = mp.load(tmp_path / "model")
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    for name in (
        "labels_",
        "probabilities_",
        "segments_",
        "ball_centers_",
        "ball_radii_",
        "ball_weights_",
        "phase_scores_",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_array_equal(loaded.emission_matrix(), model.emission_matrix())
    if model.refine:
        assert np.array_equal(loaded.predict_proba(X), model.predict_proba(X))
    with np.load(tmp_path / "model", allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_the_index_comes_back(tmp_path, index):
    mp.PhaseDecoder().fit(pd.DataFrame(X, index, ["a", "b"])).save(tmp_path / "model.npz")
    loaded = mp.load(tmp_path / "model.npz")
    assert loaded.labels_.index.tolist() == index.tolist() and loaded.labels_.index.names == index.names
    assert list(loaded.feature_names_in_) == ["a", "b"]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"text", lambda b: b[:9000] + b"damage" + b[9006:]],
)
def test_a_damaged_file_gets_a_clear_error(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged, or is not a saved"):
        mp.load(saved)


def test_a_newer_file_gets_a_clear_error(saved):
    np.savez(
        saved,
        header=np.frombuffer(json.dumps({"format": "mphase_gpu model", "version": 5}).encode(), np.uint8),
    )
    with pytest.raises(ValueError, match=r"version 5, newer.*Upgrade"):
        mp.load(saved)


def test_a_failed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with mock.patch("os.fsync", side_effect=OSError("disk full")), pytest.raises(OSError, match="disk full"):
        mp.PhaseDecoder().fit(X[:700]).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


OFFSETS = st.integers(-14 * 60, 14 * 60)
NAMES = st.sampled_from(["Europe/Berlin", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe", "UTC"])
ZONES = st.one_of(
    *(NAMES.map(kind) for kind in (str, tz.gettz, pytz.timezone)),
    OFFSETS.map(pytz.FixedOffset),
    st.builds(lambda name, minutes: tz.tzoffset(name, 60 * minutes), st.text(max_size=5), OFFSETS),
    st.builds(
        lambda name, minutes: timezone(timedelta(minutes=minutes), name), st.sampled_from(["EST", "a/b", ""]), OFFSETS
    ),
    st.sampled_from([tz.tzlocal(), tz.tzutc(), tz.tzstr("EST5EDT,M3.2.0,M11.1.0")]),
)


@given(ZONES, st.sampled_from(["s", "ms", "us", "ns"]), st.sampled_from(["plain", "levels", "objects", "categories"]))
def test_whatever_is_saved_opens_with_the_same_instants(tmp_path, zone, unit, form):
    times = pd.date_range("2024-10-26", periods=30, freq="5h", tz="UTC", unit=unit).tz_convert(zone)
    index = times
    # With dateutil 4, pandas itself cannot take single times out of an index in these zones.
    if form != "plain" and not isinstance(zone, tz.tzfile | tz.tzstr):
        forms = {"levels": pd.MultiIndex.from_arrays([times, range(30)]), "objects": times.astype(object)}
        index = forms.get(form, pd.CategoricalIndex(times))
    mp.PhaseDecoder(1, n_balls=2).fit(pd.DataFrame(X[:30], index)).save(tmp_path / "model.npz")
    assert (
        mp.load(tmp_path / "model.npz")
        .labels_.index.get_level_values(0)
        .tz_convert("UTC")
        .equals(times.tz_convert("UTC"))
    )
