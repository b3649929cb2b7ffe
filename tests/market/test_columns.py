"""From bars to the columns that are decoded."""

import numpy as np
import pandas as pd
import pytest

from mphase_gpu import datasets
from mphase_gpu.market import returns, triplet
from mphase_gpu.reading.tidying import resample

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
