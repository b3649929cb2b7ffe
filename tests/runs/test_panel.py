"""A market in memory: the frames that it takes, its live feed, and stocks that go wrong alone."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.decoding import standing
from mphase_gpu.runs import decoding
from tests.markets import daily_bars

pytestmark = pytest.mark.filterwarnings("ignore:.*see market.warnings")
BARS = {name: daily_bars(800, seed) for seed, name in enumerate("ABC")}
WIDE = pd.DataFrame({name: bars["close"] for name, bars in BARS.items()})
LONG = WIDE.rename_axis(index="date", columns="ticker").stack()


def decoded(prices, **options):
    return mp.decode_market(prices, balls=12, **options)


@pytest.fixture(scope="module")
def market():
    return decoded(WIDE)


@pytest.mark.parametrize(
    "prices",
    [
        LONG,
        LONG.swaplevel().sort_index().to_frame("Close"),
        LONG.rename_axis([None, None]).sample(frac=1, random_state=0).to_frame("Adj Close"),
        LONG.rename_axis(["ds", "unique_id"]).rename("y").reset_index(),
        LONG.rename("close").reset_index().astype({"date": str}),
        LONG.rename("close").reset_index().astype({"ticker": "category"}).set_index("date"),
        WIDE[::-1],
        WIDE.set_axis(WIDE.index.date),
    ],
    ids=range(8),
)
def test_long_frames_and_others_give_what_the_wide_one_does(market, prices):
    pd.testing.assert_frame_equal(decoded(prices).volatile, market.volatile)


def test_a_stock_may_be_named_price():
    assert list(decoded(WIDE.rename(columns={"B": "Price"})).today.index) == ["A", "C", "Price"]


def test_numpy_numbers_are_parameters(market, tmp_path):
    model = mp.PhaseDecoder(np.int64(2), n_balls=np.int32(12), random_state=np.int64(0), refine=np.True_)
    assert mp.decode_market(WIDE, model, out=tmp_path, format="store").phases.equals(market.phases)
    assert not mp.decode_market(WIDE, mp.PhaseDecoder(centers=np.linspace(-0.03, 0.03, 9))).errors


@pytest.mark.parametrize("columns", [["return", "signal"], ["signal"]])
@pytest.mark.parametrize("as_text", [False, True])
def test_columns_of_ones_own_are_decoded_beside_ours_with_risk(market, columns, as_text):
    signal = np.arange(800) // 90 % 2 * 3 + np.random.default_rng(0).standard_normal(800)
    bars = BARS["A"][["close"]].assign(signal=signal)
    given = bars.reset_index().astype({"time": str}) if as_text else bars
    found = decoded({"A": given[:750]}, columns=columns)
    found.update({"A": given[750:]})
    X = bars.assign(**{"return": np.log(bars["close"]).diff()})[columns].dropna()
    alone = mp.PhaseDecoder(n_balls=12).fit(X[:-50])
    assert found.phases["A"].tolist() == [*alone.labels_, *alone.predict_online(X[-50:])]
    assert found.today.loc["A", "volatility"] == market.today.loc["A", "volatility"]


@pytest.mark.parametrize("options", [{}, {"lags": 2, "min_duration": 4, "switch_odds": 3}, {"phases": "auto"}])
def test_a_feed_of_single_rows_gives_the_online_labels_and_the_whole_forecast(cpu, options):
    found, turns = decoded(WIDE[:740], backend=cpu, **options), []
    for day in WIDE.index[740:]:
        turns.append(found.update(WIDE.loc[day]))
        risk = mp.market.risk(WIDE["B"][:day]).iloc[-1]
        assert found.today.loc["B", ["volatility", "value_at_risk"]].tolist() == pytest.approx(
            risk[["volatility", "value_at_risk"]].tolist(), rel=1e-5
        )
    for name, model in found.models.items():
        returns = np.log(WIDE[[name]]).diff().set_axis(["return"], axis=1)[740:]
        assert found.phases[name][-60:].tolist() == model.predict_online(returns, resume=True).tolist()
    assert sum(map(len, turns)) == found.phases[-61:].diff().ne(0).sum(axis=None) > 0


def test_a_bar_reads_no_history_and_risk_waits_until_it_is_wanted(monkeypatch):
    sizes, forecast = [], standing.latest_forecast
    monkeypatch.setattr(
        standing, "latest_forecast", lambda rows, *more: sizes.append(rows.layout.n_rows) or forecast(rows, *more)
    )
    found = decoded(WIDE[:-2], workers=1)
    found.update(WIDE.iloc[-2])
    assert len(found.phases) == 798 and not sizes and len(found.today) == 3
    found.update(WIDE.iloc[-1])
    assert len(found.today) == 3 and sizes == [3 * 798, 3 * 3]


def test_an_intraday_feed_carries_its_risk_through_unfinished_bars_and_a_new_fit():
    bars = mp.datasets.minute_bars(30).drop(columns="phase")
    nightly, whole = (decoded({"A": bars[:10_242]}, hours="all") for _ in range(2))
    for row in range(10_242, 10_256):
        nightly.update({"A": bars[row : row + 1].assign(close=bars["open"].iloc[row], volume=1)})
        assert nightly.today["volatility"].item() > 0
        nightly.update({"A": bars.iloc[row]})
        assert nightly.today["time"].item() == bars.index[row]
    whole.update({"A": bars[:10_256]})
    pd.testing.assert_frame_equal(nightly.today, whole.today)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0, 0.0])
@pytest.mark.parametrize(
    "form",
    [lambda frame: frame, lambda frame: frame.stack().rename("close").rename_axis(["date", "symbol"]).reset_index()],
    ids=["wide", "long"],
)
@pytest.mark.filterwarnings("ignore:.*market.errors says why")
def test_one_bad_stock_stops_no_other(market, value, form):
    found = decoded(form(WIDE[:-1].assign(B=value)))
    assert list(found.today.index) == ["A", "C"] and list(found.errors) == ["B"]
    found = decoded(WIDE[:-1])
    assert found.update(form(WIDE[:0])).empty
    found.update(form(WIDE[-1:].assign(B=value)))
    assert found.today["time"].tolist() == list(WIDE.index[[-1, -2, -1]])


def test_a_stock_that_breaks_a_stage_fails_alone(market, monkeypatch):
    def prepare(bars, recipe, real=decoding.prepare):
        return 1 / 0 if "B" in [source.name for source in bars.sources] else real(bars, recipe)

    monkeypatch.setattr("mphase_gpu.runs.decoding.prepare", prepare)
    with pytest.warns(UserWarning, match="B: failed"):
        assert decoded(WIDE).phases.equals(market.phases[["A", "C"]])


def test_changes_that_a_raised_warning_hid_are_told_next_time():
    night = WIDE[500:].assign(C=WIDE["C"][500:] / 2)
    found, other = decoded(WIDE[:500]), decoded(WIDE[:500])
    with warnings.catch_warnings(action="ignore"):
        expected = other.update(night)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="accept_jumps=True"):
        found.update(night)
    assert "--" not in found.errors["C"] and found.update(night[["A"]]).equals(expected) and len(expected)


def test_errors_name_arguments():
    with pytest.raises(ValueError, match="joint=True takes every symbol, and symbol= one"):
        decoded(WIDE, joint=True, symbol="A")
    with pytest.warns(UserWarning, match="resample='5min' needs rows"):
        decoded(WIDE, resample="5min")


def test_a_stock_that_was_last_seen_long_ago_is_not_counted(tmp_path):
    last = decoded(WIDE).phases["B"][300:].eq(1).idxmax() + pd.Timedelta(days=20)
    found = decoded(WIDE.assign(B=WIDE["B"][:last]))
    n_volatile = found.today["phase"].drop("B").sum()
    found.report(tmp_path / "page.html")
    assert found.today.loc["B", "phase"] == 1 and f"of which {n_volatile} are volatile and 1 were last" in repr(found)
    assert f"{n_volatile} of 2 stocks are volatile" in (tmp_path / "page.html").read_text()


def test_an_intraday_walk_learns_its_daily_shape_and_columns_from_the_past():
    bars = mp.datasets.minute_bars(90).drop(columns="phase")[::5]
    later = np.arange(len(bars)) >= 3000
    bars["volume"] *= np.where(later, 3 + 3 * (bars.index.hour < 12), 1)
    model = mp.PhaseDecoder(3, n_balls=12)
    past, whole = (
        decoded({"A": rows}).walk_forward(window=1500, step=700, model=model) for rows in (bars[~later], bars)
    )
    pd.testing.assert_frame_equal(past, whole[: len(past)], atol=1e-6)
    assert past["A"][1500:].std() > 0.1 and not past.equals(
        decoded({"A": bars[~later]}).walk_forward(window=1500, step=700)
    )


def test_a_panel_is_never_taken_for_one_series():
    returns = np.log(WIDE).diff().dropna()
    long = returns.rename_axis(index="date", columns="ticker").stack().rename("return")
    expected = mp.decode_many(returns)
    for form in (long, long.swaplevel().to_frame(), long.reset_index()):
        found = mp.decode_many(form)
        assert list(found) == list("ABC") and found["B"].labels_.tolist() == expected["B"].labels_.tolist()
    for form in (long, long.droplevel("ticker")):
        with pytest.warns(UserWarning, match="panel of several series"):
            mp.PhaseDecoder().fit(form)


def test_a_row_with_no_time_is_refused_and_the_market_stays_as_it_was():
    market = mp.decode_market(WIDE[:-1], balls=12)
    for row in (WIDE.iloc[-1].rename(None), WIDE.iloc[-1].to_dict(), LONG.loc[WIDE.index[-1]]):
        with pytest.raises(ValueError, match="These prices have no time"):
            market.update(row)
    assert not market.errors and market.phases.index[-1] == WIDE.index[-2]


def test_prices_that_cannot_be_decoded_say_why():
    with pytest.warns(UserWarning, match="failed"):
        errors = mp.decode_market(WIDE.assign(flat=5.0, below=-WIDE.iloc[:, 0]), balls=12).errors
    assert "unchanged in all but 2 of" in errors["flat"] and errors["below"].endswith("columns='close'.")


def test_returns_takes_wide_and_long_frames():
    whole = WIDE.dropna()
    long = whole.rename_axis(index="ds", columns="unique_id").stack()
    for prices in (whole, long, long.rename("y").reset_index(), pd.concat({"Close": whole}, axis=1).swaplevel(axis=1)):
        found = mp.market.returns(prices)
        assert list(found) == list(whole) and found.index.equals(whole.index[1:])
        np.testing.assert_allclose(found, np.log(whole).diff()[1:], atol=1e-12)
