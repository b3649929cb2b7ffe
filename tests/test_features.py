import numpy as np
import pandas as pd
import pytest

from mphase_gpu import datasets
from mphase_gpu.market import phase_summary, returns, tail_delta, triplet
from mphase_gpu.market._tidying import resample

BARS = datasets.minute_bars(10)


def test_the_triplet_keeps_the_papers_hours():
    X = triplet(BARS)
    assert list(X) == ["return", "volume", "trades"] and len(X) == 3600
    assert X["return"].iloc[0] == pytest.approx(np.log(BARS["close"].iloc[30] / BARS["close"].iloc[29]))
    assert len(triplet(BARS, hours="09:30-11")) == 900 and list(triplet(BARS.assign(volume=0))) == [
        "return",
        "trades",
    ]


def test_no_return_spans_a_night():
    gapped = BARS[["open", "close"]].mul(2.0 ** (np.arange(len(BARS)) // 390), axis=0)
    for bars, rows in ((gapped, 3900), (gapped[["close"]], 3890)):
        for X in (triplet(bars, hours="all"), returns({"a": bars, "b": bars}, hours="all")):
            assert len(X) == rows and X.abs().max(axis=None) < 0.05


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-01", periods=3900, freq="min", tz="UTC"),
        BARS.index.tz_localize(None) - pd.Timedelta(minutes=90),
    ],
    ids=["round the clock", "another exchange"],
)
def test_other_markets_keep_every_row(times):
    assert len(triplet(BARS.set_axis(times))) == 3900


def test_daily_returns_span_weekends():
    daily = pd.DataFrame({"close": 2.0 ** np.arange(10)}, pd.bdate_range("2024-01-01", periods=10))
    assert np.allclose(triplet(daily), np.log(2)) and len(triplet(daily)) == 9


def test_a_half_days_thin_afternoon_is_left_out():
    bars = datasets.minute_bars(240).loc["2024-11-25":"2024-11-29"]
    thinned = bars[(bars.index < "2024-11-29 13:00") | (bars.index.minute % 7 == 0)]
    assert len(triplet(thinned).loc["2024-11-29"]) == 180 and len(triplet(bars).loc["2024-11-29"]) == 360


def test_joint_returns_cover_the_same_span():
    X = returns({"whole": BARS, "holed": BARS.drop(BARS.index[100]).tz_convert("UTC")})
    assert len(X) == 3599 and X["whole"].equals(X["holed"])
    with pytest.raises(ValueError, match="--timezone"):
        returns({"a": BARS, "b": BARS.tz_localize(None)})


def test_deseasonalizing_flattens_the_day():
    bars = datasets.minute_bars(30, phases=np.zeros(11_700, int))
    raw, flat = (triplet(bars, deseasonalize=choice)["trades"] for choice in (False, True))
    spreads = [np.ptp(np.log(values.groupby(values.index.hour).mean())) for values in (raw, flat)]
    assert spreads[1] < spreads[0] / 5


def test_resampling():
    bars = resample(BARS.drop(columns="phase"), "5min")
    first = BARS.iloc[:5]
    expected = [
        first["open"].iloc[0],
        first["high"].max(),
        first["low"].min(),
        first["close"].iloc[4],
        *first[["volume", "trades"]].sum(),
    ]
    assert len(bars) == 780 and bars.iloc[0].tolist() == expected


def test_statistics_by_hand():
    X, labels = (
        pd.DataFrame({"a": [0, 0, -4, 4, 9, 0, 0], "b": [1, 2, 5, 1, 9, 3, 4]}),
        np.array([0, 0, 1, 1, -1, 0, 0]),
    )
    assert tail_delta(X, labels).loc["a"].tolist() == [1, 0, 0]
    summary = phase_summary(X, labels)
    assert summary.loc[0, ["share", "segments", "mean_duration", "to_1", "mean_b"]].tolist() == [
        4 / 6,
        2,
        2,
        1 / 3,
        2.5,
    ]
    assert summary.loc[1, ["std_a", "corr_a_b"]].tolist() == pytest.approx([32**0.5, -1])
    with pytest.raises(ValueError, match="one for each row"):
        phase_summary(X, labels[1:])


@pytest.mark.parametrize("blank", [False, True])
def test_statistics_are_those_of_pandas(blank):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=50), "b": 1e9 + rng.normal(size=50), "flat": 0.1})
    X.loc[7, "a"] = np.nan if blank else 0
    labels = np.array([0] * 30 + [1] * 18 + [-1, 3])
    summary, groups = phase_summary(X, labels), X[labels >= 0].groupby(labels[labels >= 0])
    for name in X:
        np.testing.assert_allclose(summary[f"mean_{name}"], groups[name].mean())
        np.testing.assert_allclose(summary[f"std_{name}"], groups[name].std(), rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(summary["corr_a_b"], groups.corr()["a"][:, "b"], atol=1e-5)
    assert summary["corr_a_flat"].isna().all()
