"""The market as a whole, and a portfolio in it."""

import json
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.decoding.pooling import pool_of
from tests.conftest import mphase

pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")
RNG, DAYS = np.random.default_rng(0), pd.bdate_range("2010-01-01", periods=1500, name="time")
IS_VOLATILE = pd.Series(np.arange(1500) // 100 % 3 == 2, DAYS)
MOVES = 0.005 * (1 + 2 * IS_VOLATILE.to_numpy()[:, None]) * RNG.standard_normal((1500, 1)) * np.linspace(0.5, 2, 8)
PRICES = pd.DataFrame(
    50 * np.exp(np.cumsum(MOVES + 0.008 * RNG.standard_normal((1500, 8)), axis=0)), DAYS, list("ABCDEFGH")
)
PRICES.iloc[:400, 2:] = PRICES.iloc[::37, 1] = np.nan  # late listings, and holidays
WEIGHTS = {"A": 0.7, "H": -0.3}


def decoded(prices=PRICES, **options):
    return mp.decode_market(prices, balls=12, **options)


def test_the_regime_is_found_through_late_listings_and_holidays():
    regime = decoded().regime
    assert regime.index.equals(DAYS[1:]) and list(regime) == ["phase", "probability_0", "probability_1"]
    assert np.mean(regime["phase"][400:] == IS_VOLATILE[401:]) > 0.97 and regime["phase"][:190].mean() < 0.1


@pytest.mark.parametrize("form", [None, "store", "csv"])
def test_it_follows_any_cutting_into_nights_online(form, tmp_path):
    nightly, whole = decoded(PRICES[:1350], out=form and tmp_path, format=form, pages=False), decoded(PRICES[:1350])
    fitted = nightly.regime
    nights = PRICES[1350:1390], PRICES[1390:1420][["A", "B"]], PRICES[1389:1421].iloc[:, 2:], PRICES[1418:]
    for night in nights:
        nightly.update(night)
        assert nightly.regime.index[-1] == night.index[-1] and nightly.regime[:1349].equals(fitted)
    whole.update(PRICES)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(nightly)).regime, whole.regime, atol=1e-5)
    assert np.mean(whole.regime["phase"][-150:] == IS_VOLATILE[-150:]) > 0.9


def test_the_command_announces_its_change_once_and_the_page_leads_with_it(tmp_path):
    decoded(PRICES[:1350], out=(out := tmp_path / "out"), pages=False, switch_odds=9)
    PRICES[1350:1490].to_csv(tmp_path / "first.csv")
    PRICES[1490:].to_csv(tmp_path / "second.csv")
    assert mphase("update", tmp_path / "first.csv", "--out", out).stdout.startswith(
        "The market as a whole: calm to volatile"
    )
    told = json.loads(mphase("update", tmp_path / "second.csv", "--out", out, "--json").stdout)["regime"]
    assert (told["phase"], told["changes"]) == (1, [])
    assert f'"finding"><p>The market as a whole is volatile since {told["since"]}' in (out / "index.html").read_text()


def test_by_regime_describes_each_phase():
    market, returns = decoded(whole := PRICES[["A", "G", "H"]].dropna()), np.log(whole).diff()[1:]
    found, own = market.by_regime(pd.Series(WEIGHTS)), returns[market.regime["phase"] == 1]
    weights, mean = pd.Series(WEIGHTS).reindex(list(own), fill_value=0), own.mean(axis=1)
    expected = {
        "volatility": own.std() * 252**0.5,
        "beta": own.apply(mean.cov) / mean.var(),
        "tail": ((own - returns.mean()).abs() > 2 * returns.std()).mean(),
        "contribution": weights * (own.cov() @ weights) / (weights @ own.cov() @ weights),
    }
    pd.testing.assert_frame_equal(found.loc[1], pd.DataFrame(expected), check_names=False)
    assert list(market.by_regime()) == ["volatility", "beta", "tail"]
    np.testing.assert_allclose(decoded().by_regime(WEIGHTS)["contribution"].groupby("phase").sum(), 1)


def test_risk_is_that_of_the_portfolios_value_or_of_each_stock():
    market = decoded(whole := PRICES[["A", "H"]].dropna())
    value = (1 + whole.pct_change().fillna(0) @ pd.Series(WEIGHTS)).cumprod()
    same = {"check_freq": False, "check_names": False, "check_index_type": False}
    pd.testing.assert_frame_equal(market.risk(WEIGHTS, 10, 0.05), mp.market.risk(value, 10, 0.05)[1:], **same)
    pd.testing.assert_frame_equal(market.risk().xs("H", axis=1, level="stock"), mp.market.risk(whole["H"])[1:], **same)
    for weights, cause in (({"Z": 1}, "names Z"), ({"A": np.nan}, "finite"), ({"A": 70}, "not percent")):
        with pytest.raises(ValueError, match=cause):
            market.risk(weights)


@pytest.mark.parametrize("form", [None, "csv", "parquet"])
def test_a_stock_with_one_phase_can_turn_volatile(form, tmp_path):
    moves = 0.01 * np.random.default_rng(0).standard_normal((900, 2)) * np.where(np.arange(900) < 880, 1, 5)[:, None]
    prices = pd.DataFrame(50 * np.exp(moves.cumsum(axis=0)), DAYS[:900], ["A", "B"])
    market = decoded(prices[:800], out=form and tmp_path, format=form)
    assert market.models["A"].n_phases_ == 1 and market.update(prices[800:880]).empty
    assert market.update(prices[880:])["to_phase"].tolist() == [1, 1] and not market.errors
    assert market.today["phase"].all() and market.volatile.iloc[-1].min() > 0.9 and market.regime["phase"].iloc[-1]
    if form:
        assert (
            mp.load(tmp_path / "A/model.npz").n_phases_ == 2
            and "(volatile)" in (tmp_path / "A/report.html").read_text()
        )
    if form == "csv":
        assert pd.read_csv(tmp_path / "A/labels.csv").notna().all(axis=None)
    assert len(market.update(prices, refit=True).columns) and market.models["A"].labels_[-10:].all()
    alone = decoded(prices[:800], phases=1)
    assert alone.update(prices[800:]).empty and not alone.volatile.any(axis=None)


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_folder_reads_its_rows_again_only_if_it_had_stocks_before(tmp_path, monkeypatch, is_resumed):
    expected = decoded().regime
    for module in ("runs.decoding", "decoding.state"):
        monkeypatch.setattr(f"mphase_gpu.{module}.SHARD_ROWS", 3000)
    if is_resumed:
        decoded(PRICES[["A", "B", "C"]], out=tmp_path, format="store")
    with mock.patch("mphase_gpu.decoding.regime.pool_of", wraps=pool_of) as read_again:
        market = decoded(PRICES.iloc[:, 3 * is_resumed :], out=tmp_path, format="store")
    assert read_again.called == is_resumed and len(list(tmp_path.glob(".store/segment-*"))) > 2
    pd.testing.assert_frame_equal(market.regime, expected, atol=1e-5)
