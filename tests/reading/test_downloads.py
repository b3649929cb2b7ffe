"""What free downloads get wrong."""

import json

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.markets import daily_bars

BARS = daily_bars(600, 2)[["open", "high", "low", "close", "volume"]].round(2)
pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")


@pytest.fixture
def read(tmp_path):
    def read(content, name="A.csv", **options):
        (path := tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv())
        return mp.market.read_bars(path, **options)

    return read


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Asia/Jerusalem", "Pacific/Auckland", "Australia/Lord_Howe"])
def test_a_daily_bar_keeps_its_date_in_any_zone(read, zone):
    assert read(BARS.tz_localize(zone)).index.tz_localize(None).equals(BARS.index)


def test_the_zone_that_a_chart_names_is_used(read):
    times = BARS.index.shift(10, "h").tz_localize("Australia/Sydney")
    chart = {
        "meta": {"exchangeTimezoneName": "Australia/Sydney"},
        "timestamp": (times.as_unit("ns").asi8 // 10**9).tolist(),
    }
    assert read(json.dumps(chart | {"quote": BARS.to_dict("list")}), "A.json").index.tolist() == times.tolist()


def test_daily_bars_of_two_zones_share_their_rows():
    market = mp.decode_market({"L": BARS.tz_localize("Europe/London"), "P": BARS.tz_localize("Europe/Paris")})
    assert len(market.phases.dropna()) == len(market.phases) == len(market.regime) == 599


def test_a_live_row_is_the_bar_of_its_day(read):
    live = pd.concat([BARS, BARS[-1:].shift(freq="941min") * 1.001])
    with pytest.warns(UserWarning, match="share their time"):
        bars = read(live)
    assert bars.index.equals(BARS.index) and bars["close"].iloc[-1] == pytest.approx(live["close"].iloc[-1])
    market = mp.decode_market({"A": live})
    market.update({"A": BARS[-1:].shift(freq="16h")})
    assert len(market.phases) == 599


def test_pence_and_pounds_are_named_even_when_adjusted(read):
    prices = BARS[["close"]] / np.where(np.arange(600) < 400, 1, 100)[:, None]
    with pytest.warns(UserWarning, match=f"{BARS.index[400].date()}, which looks like a change of unit"):
        read(prices.assign(adj_close=prices["close"] * 0.9))


def test_a_rise_by_a_half_is_no_reverse_split(read):
    assert not read(BARS["close"] * np.where(np.arange(600) < 400, 1, 1.5)).attrs["warnings"]
    falls = np.ones(600)
    falls[400] = 1 / 1.5
    assert "1.5-for-1 split" in read(BARS["close"] * falls.cumprod()).attrs["warnings"][0]
    falls[[395, 398]] = 0.85  # the same fall within a crash
    assert not read(BARS["close"] * falls.cumprod()).attrs["warnings"]


def test_one_wrong_low_is_named_and_moves_no_risk(read):
    wrong = BARS.assign(low=BARS["low"] / np.where(np.arange(600) == 595, 100, 1))
    with pytest.warns(UserWarning, match=f"low on {BARS.index[595].date()}"):
        bars = read(wrong)
    assert mp.market.risk(bars).iloc[-1, 1] == pytest.approx(mp.market.risk(BARS).iloc[-1, 1], rel=0.1)


@pytest.mark.parametrize(
    "others",
    [
        {"close": None, "Last": BARS["close"][::6] + 0.01, "Settle": BARS["close"]},
        {"open": 0, "previous": BARS["close"].shift(), "bid": BARS["low"], "offer": BARS["high"] + 0.05},
        {"received": BARS.index.as_unit("ns").asi8 + 10**9},
    ],
    ids=["a sparse last", "no opens", "a second clock"],
)
def test_the_close_is_the_close(read, others):
    assert read(BARS.assign(**others).dropna(axis=1, how="all"))["close"].tolist() == BARS["close"].tolist()


def test_a_second_clock_is_no_price_and_lost_rows_are_a_warning(read):
    with pytest.raises(ValueError, match="no column of closing prices"):
        read(pd.DataFrame({"received": BARS.index.as_unit("ns").asi8 + 10**9}, BARS.index))
    with pytest.warns(UserWarning, match="Dropped 500 rows with no price"):
        read(BARS.assign(close=BARS["close"][::6]))


def test_an_adjusted_close_below_zero_gives_way_to_the_plain_one(read):
    with pytest.warns(UserWarning, match="is below zero in 50 rows, so the plain close was used"):
        bars = read(BARS.assign(adj_close=BARS["close"] * np.where(np.arange(600) < 50, -1, 1)))
    assert bars["close"].tolist() == BARS["close"].tolist()


def test_facts_above_the_header_are_no_rows(read):
    facts = "Description,One land,Another\nUnit:,Currency,Currency\nMultiplier:,1,1\nCurrency:,USD,EUR\n"
    prices = pd.DataFrame({"FX_A": BARS["close"], "FX_B": BARS["close"][::-1].to_numpy()}).rename_axis("Time Period")
    assert read(facts + prices.to_csv(), symbol="FX_A")["close"].tolist() == BARS["close"].tolist()


def test_following_the_advice_gives_the_right_result(read):
    with pytest.raises(ValueError, match=r"--names (\w+,open,high,low,close,volume)") as told:
        read(few := BARS[:3].to_csv(header=False))
    names = str(told.value).split("--names ")[1].split()[0]
    assert read(few, names=names)["close"].tolist() == BARS["close"][:3].tolist()
    day = BARS[:25].set_axis([f"FIRM{at}" for at in range(25)]).rename_axis("symbol")
    with pytest.raises(ValueError, match="--date-order dmy"):
        read(day, "EQ140323.csv")
    assert read(day, "EQ140323.csv", date_order="dmy").index.tolist() == [pd.Timestamp("2023-03-14")]


def test_a_halt_is_no_evidence_of_calm():
    closes = BARS["close"]
    halted = pd.concat([closes[:300], closes[299:300].repeat(150), closes[300:]]).set_axis(
        pd.bdate_range("2005", periods=750)
    )
    markets = [mp.decode_market({"A": each}) for each in (closes, halted)]
    clean, found = (market.phases["A"] for market in markets)
    assert len(found) == 749 and np.mean(found[-300:].to_numpy(int) == clean[-300:].to_numpy(int)) > 0.98
    assert markets[1].today["volatility"].item() == pytest.approx(markets[0].today["volatility"].item(), rel=0.05)


def test_a_frame_reads_as_its_file_does(read):
    frame = BARS.rename(columns=str.title).assign(
        **{"Adj Close": BARS["close"] * np.where(np.arange(600) < 300, 0.95, 1)}
    )
    for function in (mp.market.features, mp.market.risk):
        for given in (frame, frame.rename(columns=str.lower)):
            np.testing.assert_allclose(function(given), function(read(frame)), atol=1e-9)


def test_a_missed_intraday_day_is_taken_late_and_costs_no_later_row():
    bars = mp.datasets.minute_bars(13).drop(columns="phase")
    nightly, whole = (mp.decode_market({"A": bars[:3900]}, balls=12) for _ in range(2))
    for day in (10, 12, 11):
        nightly.update({"A": bars[390 * day : 390 * (day + 1)]})
    whole.update({"A": bars})
    pd.testing.assert_frame_equal(nightly.volatile, whole.volatile, atol=1e-6)
