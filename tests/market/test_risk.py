import numpy as np
import pandas as pd
import pytest
from arch.data import sp500

import mphase_gpu as mp
from benchmarks.risk import ewma, following

SP = sp500.load().rename(columns=str.lower)[["open", "high", "low", "close"]]
MINUTES = mp.datasets.minute_bars(40)


@pytest.mark.parametrize("bars", [SP, SP[["close"]], MINUTES], ids=["daily", "closes", "minutes"])
@pytest.mark.parametrize("horizon", [1, 21])
def test_no_row_depends_on_a_later_one(bars, horizon):
    whole = mp.market.risk(bars, horizon)
    assert whole.index.equals(bars.index) and whole[:249].isna().all(axis=None) and whole[1200:].notna().all(axis=None)
    for stop in (100, 251, 1250, 1251, 2777):
        pd.testing.assert_frame_equal(mp.market.risk(bars[:stop], horizon), whole[:stop], rtol=1e-7)
    assert (whole["expected_shortfall"] < whole["value_at_risk"])[1200:].all() and whole["value_at_risk"].max() < 0


@pytest.mark.parametrize(
    ("bars", "gain", "rows_a_year"), [(SP, 0.05, 252), (SP[["close"]], 0.02, 252), (MINUTES, 0.01, 252 * 390)]
)
def test_it_beats_ewma_and_is_hit_as_often_as_it_says(bars, gain, rows_a_year):
    returns = mp.market.returns(bars, hours="all")["return"]
    found, coming = (
        mp.market.risk(bars, level=0.02).loc[returns.index][1200:-1],
        following(returns.to_numpy(), 1)[1200:-1],
    )
    ours, theirs = (
        np.mean(np.log(h) + coming**2 / h) for h in (found["variance"], ewma(returns.to_numpy(), None)[0][1200:-1])
    )
    hits = coming < found["value_at_risk"]
    assert ours < theirs - gain and 0.014 < hits.mean() < 0.027
    assert (coming[hits] / found["expected_shortfall"][hits]).mean() == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found["volatility"] ** 2, rows_a_year * found["variance"])


def test_a_forecast_can_exceed_its_whole_window():
    variance = mp.market.risk(SP["2004":"2008"])["variance"]
    assert variance["2008-10-15"] > (np.log(SP["close"]["2004":"2007"]).diff() ** 2).max()


@pytest.mark.parametrize("columns", [list(SP), ["close"]])
def test_a_split_and_a_halt_are_survived(columns):
    clean, split, halted = mp.market.risk(SP[columns]), SP[columns].copy(), SP[columns].copy()
    split.iloc[1800:] /= 10
    halted.iloc[1700:1800] = SP["close"].iloc[1699]
    for bars, rows in ((split, slice(1800, None)), (halted, slice(1700, 1800))):
        assert (mp.market.risk(bars)["volatility"] / clean["volatility"])[rows].between(0.5, 1.8).all()


@pytest.mark.parametrize(("options", "name"), [({"horizon": 0}, "horizon"), ({"level": 1.0}, "level")])
def test_a_bad_value_is_named(options, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        mp.market.risk(SP, **options)


def test_the_opening_bar_is_given_its_own_risk():
    rng, times = np.random.default_rng(0), mp.datasets.minute_bars(400).index[::15]
    is_opening = np.arange(len(times)) % 26 == 0
    moves = 0.001 * rng.standard_t(6, len(times)) * np.where(is_opening, 4, 1)
    close = pd.Series(100 * np.exp(moves.cumsum()), times)
    bounds = mp.market.risk(pd.DataFrame({"open": close * np.exp(-moves), "close": close}), level=0.05)["value_at_risk"]
    assert 0.02 < np.mean((moves < bounds.shift())[is_opening][20:]) < 0.075


def test_so_is_an_opening_that_follows_early_hours():
    rng, days = np.random.default_rng(0), pd.bdate_range("2022", periods=400)
    times = (days.to_numpy()[:, None] + pd.timedelta_range("08:00:00", "15:45:00", freq="15min").to_numpy()).ravel()
    minutes = pd.DatetimeIndex(times).hour * 60 + pd.DatetimeIndex(times).minute
    is_kept = (minutes >= 570) | np.repeat(rng.random(len(days)) < 0.3, 32)
    moves = (0.001 * rng.standard_t(6, len(times)) * np.select([minutes < 570, minutes == 570], [0.3, 4], 1))[is_kept]
    close = np.exp(moves.cumsum())
    bars = pd.DataFrame({"open": close * np.exp(-moves), "close": close}, times[is_kept])
    forecast = mp.market.risk(bars, level=0.05)["value_at_risk"].shift()
    follows_a_bar = (minutes[is_kept] == 570) & (np.roll(minutes[is_kept], 1) == 555)
    true_quantile = 0.004 * -1.943  # of t(6)
    assert 0.9 < forecast[follows_a_bar][20:].median() / true_quantile < 1.4
