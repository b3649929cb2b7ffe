"""New rows go on from the fit, and ordinary mistakes are named."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mphase_gpu as mp
from mphase_gpu.support.times import follows
from tests.conftest import mphase
from tests.markets import daily_bars

DAYS = pd.bdate_range("2020-01-01", periods=1000)
X = pd.DataFrame(np.random.default_rng(0).normal(0, np.where(np.arange(1000) // 100 % 3 == 2, 0.03, 0.01)), DAYS, ["r"])
OLD, NEW = X[:860], X[860:].assign(r=np.r_[0.001, X["r"][861:]])


@pytest.mark.parametrize("lags", [0, 2])
def test_resuming_is_going_through_the_fitted_rows(backend, lags, tmp_path):
    mp.PhaseDecoder(n_balls=10, lags=lags, min_duration=5).fit(OLD).save(tmp_path / "m.npz")
    model, whole = mp.load(tmp_path / "m.npz").set_params(backend=backend.name), pd.concat([OLD, NEW])
    assert np.array_equal(model.stream(resume=True).forecast(3), model.forecast(3))
    for resume in (True, None):
        np.testing.assert_allclose(model.predict_proba(NEW, resume=resume), model.predict_proba(whole)[860:], atol=1e-4)
        assert model.predict_online(NEW, resume=resume).equals(model.predict_online(whole)[860:])
        stream = pickle.loads(pickle.dumps(model.stream(resume=resume)))
        np.testing.assert_allclose(stream.update(NEW), model.stream().update(whole)[860:], atol=1e-4)
    assert model.predict_online(NEW[:1]).iloc[0] == model.predict(NEW[:1]).iloc[0] == 1
    assert model.predict_online(NEW[:1], resume=False).iloc[0] == model.predict_online(NEW.to_numpy()[:1])[0] == 0
    both = model.predict_proba(NEW, lengths=[40, 100], resume=True)
    parts = model.predict_proba(NEW[:40], resume=True), model.predict_proba(NEW[40:], resume=False)
    np.testing.assert_allclose(both, pd.concat(parts), atol=1e-5)


def test_what_counts_as_just_after():
    minutes, hours = mp.datasets.minute_bars(9).index, pd.date_range("2024", periods=200, freq="h", tz="UTC")
    months = pd.period_range("2000-01", periods=99, freq="M")
    assert all(follows(DAYS[:stop], DAYS[stop + skipped :]) for stop in range(50, 55) for skipped in (0, 1))
    assert all(
        follows(times[:stop], times[stop:])
        for times, stop in ((minutes, 1560), (minutes, 999), (hours, 96), (months, 50))
    )
    for times, stop, start in (
        (DAYS, 50, 55),
        (DAYS, 50, 49),
        (minutes, 800, 900),
        (minutes, 780, 1000),
        (hours, 90, 99),
    ):
        assert not follows(times[:stop], times[start:])
    assert not follows(pd.RangeIndex(9), pd.RangeIndex(9, 20)) and not follows(hours[:9], hours[9:].tz_localize(None))
    with pytest.raises(ValueError, match="resume must be"):
        mp.PhaseDecoder().fit(OLD).predict(NEW, resume="yes")


def test_the_command_resumes(tmp_path):
    prices = 100 * np.exp(pd.concat([OLD, NEW])["r"].cumsum()).rename("close").rename_axis("date")
    prices[:860].to_csv(tmp_path / "old.csv")
    prices[859:862].to_csv(tmp_path / "new.csv")
    mphase("decode", tmp_path / "old.csv", "--out", tmp_path / "out", "--no-pages")
    call = "predict", tmp_path / "out/old", tmp_path / "new.csv", "--online", "--json"
    assert [json.loads(mphase(*call, *flag).stdout)["phase"][0] for flag in ([], ["--no-resume"])] == [1, 0]


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return [str(each.message) for each in caught]


def test_mistakes_are_named_once_and_a_crisis_is_none():
    model = mp.PhaseDecoder().fit(OLD)
    holed = X.assign(b=X["r"].mask(DAYS < "2021").to_numpy()[::-1])

    def row_by_row(rows):
        stream = model.stream()
        for row in rows.to_numpy():
            stream.update(row)

    for call in (model.predict, model.predict_proba, model.predict_online, row_by_row):
        for rows in (100 * NEW, NEW / 100, 50 + NEW[:1]):
            (warning,) = said(call, rows)
            assert "another scale" in warning and "'r'" in warning
        assert said(call, 8 * NEW) == said(call, NEW[:3] * 0 - 0.5) == []
    for call, options in ((mp.PhaseDecoder().fit, {}), (mp.walk_forward, {"window": 500})):
        assert ["newest first" in text for text in said(call, X[::-1], **options)] == [True]
        assert ["column 'b' is blank in 262" in text for text in said(call, holed, **options)] == [True]
    assert "newest first" in said(model.predict_online, NEW[::-1])[0]
    (warning,) = said(mp.market.returns, {"old": daily_bars(900), "young": daily_bars(900, 1)[600:]})
    assert "600 of 900" in warning and "'young'" in warning


def test_an_index_that_arrow_kept_is_no_column():
    kept = X.reset_index(drop=True).drop(index=[3, 77, 90])
    for table in (pa.Table.from_pandas(kept), pl.from_arrow(pa.Table.from_pandas(kept)), pa.Table.from_pandas(X)):
        assert list(mp.PhaseDecoder().fit(table).feature_names_in_) == ["r"]


def test_numbers_are_names():
    frame = pd.DataFrame(mp.datasets.make("case4")[0], columns=[7203, 6758])
    model = mp.PhaseDecoder().fit(frame)
    for same in (
        frame[[6758, 7203]],
        pl.from_pandas(frame[[6758, 7203]].rename(columns=str)),
        pd.DataFrame(frame.to_numpy()),
    ):
        assert np.array_equal(model.predict(same), model.labels_)
    with pytest.raises(ValueError, match="7203 is missing"):
        model.predict(frame.set_axis([6758, 9984], axis=1))


def test_the_command_takes_out_a_daily_shape_that_it_can_learn(tmp_path):
    def notes(days, out, *flags):
        bars = mp.datasets.minute_bars(days)
        bars.assign(volume=bars["volume"] * (1 + (bars.index.hour == 15))).to_csv(tmp_path / "A.csv")
        result = mphase("decode", tmp_path / "A.csv", "--out", tmp_path / out, "--no-pages", "--json", *flags)
        return " ".join(json.loads(result.stdout)["stocks"][0]["notes"])

    assert "--no-deseasonalize keeps" in notes(15, "long") and "time of day" not in notes(4, "short")
    assert "time of day" not in notes(15, "kept", "--no-deseasonalize") + notes(16, "kept")
