"""However a history is cut into nights, the folder ends as one update of the whole would leave it."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from tests.conftest import mphase
from tests.markets import daily_bars

from .test_update import SP, Killed

DAILY = daily_bars(460).round(4)
MINUTES = mp.datasets.minute_bars(6).drop(columns="phase")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def give(command, rows, *flags, out="out", name="S.csv", code=0, **written):
    rows.to_csv(name, **written)
    result = mphase(command, name, "--out", out, "--no-pages", "--json", *flags)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


def stock(*arguments, **options):
    return give(*arguments, **options)["stocks"][0]


def table(name="labels", out="out", of="S"):
    return pd.read_csv(f"{out}/{of}/{name}.csv", index_col=0)


def unfinished(rows):
    early = rows.copy()
    early.iloc[-1, [rows.columns.get_loc(name) for name in ("high", "low", "close")]] = rows["open"].iloc[-1]
    early.iloc[-1, rows.columns.get_loc("volume")] //= 3
    return early


def nights(rows, first, rng):
    """Cuts with overlaps, repeats, quiet nights, blank rows, and last bars that are not finished."""
    stops, start = [*np.sort(rng.choice(np.arange(first + 1, len(rows)), 6, replace=False)), len(rows)], first
    for stop in stops:
        night, is_early = rows[start - rng.choice([0, 0, 1, 7]) : stop], stop < len(rows) and rng.random() < 0.4
        night = unfinished(night) if is_early else night
        blank = pd.DataFrame(np.nan, night.index[-1:] + pd.Timedelta(seconds=1), night.columns)
        yield pd.concat([night, blank]) if rng.random() < 0.2 and rows is MINUTES else night
        yield from [[], [], [night], [rows[:0]], [rows[first - 3 : stop - 1]]][rng.integers(5)]
        start = stop - is_early


@pytest.mark.parametrize(
    ("rows", "first", "flags"),
    [
        (DAILY, 400, ""),
        (DAILY, 400, "--columns return,range --lags 2 --min-duration 5"),
        (DAILY, 400, "--phases 3 --switch-odds 9 --min-duration 3"),
        (MINUTES, 1700, ""),
        (MINUTES, 1700, "--deseasonalize --hours 11:00-13:00"),
        (MINUTES, 1703, "--resample 15min --columns return,range"),
        (MINUTES, 1703, "--resample 5min --columns volume,trades"),
        (MINUTES, 1700, "--concat --hours all --timezone Europe/Berlin"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("form", ["csv", "parquet", "store"])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_nights_end_as_the_whole_does(rows, first, flags, form, seed):
    give("decode", rows[:first], "--balls", 12, "--format", form, *flags.split())
    shutil.copytree("out", "whole")
    give("update", rows, out="whole")
    phase = mp.open_market("out").today["phase"].item()
    for night in nights(rows, first, np.random.default_rng(seed)):
        for change in give("update", night.rename_axis("time"))["changes"]:
            assert change["from_phase"] == phase != change["to_phase"]
            phase = change["to_phase"]
    nightly, whole = map(mp.open_market, ("out", "whole"))
    assert phase == nightly.today["phase"].item()
    for view in ("today", "phases", "volatile"):
        pd.testing.assert_frame_equal(getattr(nightly, view), getattr(whole, view), atol=2e-6)
    for out in ("out", "whole") if form == "store" else ():
        assert mphase("export", out).exit_code == 0
    for name in ("labels", "segments", "by_phase")[form == "parquet" :]:
        pd.testing.assert_frame_equal(table(name), table(name, "whole"), atol=2e-6)


def test_trades_that_are_cut_inside_a_minute():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-03-04 08:00") + pd.to_timedelta(np.cumsum(rng.uniform(1, 20, 3000)).round(3), "s")
    trades = pd.DataFrame(
        {"price": 50 * np.exp(np.cumsum(rng.normal(0, 1e-4, 3000))), "size": rng.integers(1, 900, 3000)},
        times.rename("time"),
    )
    give("decode", trades[:2500])
    shutil.copytree("out", "whole")
    give("update", trades, out="whole")
    for start, stop in ((2500, 2502), (2502, 2777), (2777, 3000)):
        give("update", trades[start:stop])
    pd.testing.assert_frame_equal(table("by_phase"), table("by_phase", "whole"))


@pytest.mark.parametrize("stored", [400, 402], ids=["online", "fitted"])
def test_an_unfinished_bar_is_labelled_again(stored):
    early = SP["2004":"2005"][["Close"]]
    final = early.mul(np.where(np.arange(len(early)) > 400, 0.93, 1), axis=0)
    give("decode", pd.concat([SP["2002":"2003"][["Close"]], early[:stored]]))
    give("update", early[399:402])
    assert table()["probability_1"].iloc[-1] < 0.1
    assert (
        "labelled again" in stock("update", final[401:403])["news"][0]
        and table()["probability_1"].iloc[-2] > 5 * table()["probability_1"].iloc[-3]
    )
    assert stock("update", final[390:410])["new_rows"] == 7 and table().index.is_unique


@pytest.mark.parametrize(
    "written", [{"date_format": "%m/%d/%Y"}, {"header": False}, {"header": list("vwxyz")}, {"sep": ";", "decimal": ","}]
)
def test_one_row_is_read_as_the_history_was(written):
    bars = DAILY[:"2006-09-01"].round(3)
    give("decode", bars[:-1], **written)
    assert stock("update", bars[-1:], **written)["new_rows"] == 1 and table().index[-1] == "2006-09-01"


def test_a_half_day_in_utc_and_a_quiet_night():
    bars = MINUTES.tz_convert("UTC").tz_localize(None)
    give("decode", bars[:-780])
    give("update", bars[-780:-570])
    assert table().index[-1] == "2024-01-08 12:59:00-05:00"
    assert stock("update", bars[-390:].iloc[[40, 47, 90, 95, 160, 222, 300]])["new_rows"] == 7
    later = bars[-390::15].shift(freq="1D")
    assert "15:00 apart" in stock("update", later, code=1)["error"]


def test_a_market_file_with_one_symbol_and_a_newcomer_that_waits():
    market = pd.concat([daily_bars(460, seed).assign(symbol=name) for seed, name in enumerate("ABC")]).sort_index()
    old = market[market["symbol"] != "C"][:600]
    give("decode", old, name="market.csv")
    news = give("update", market[market["symbol"] == "B"][300:301], name="tonight.csv")
    assert [(each["name"], each["status"]) for each in news["stocks"]] == [("B", "updated")]
    newcomer = market[market["symbol"] == "C"]
    for start, stop in ((0, 1), (1, 70)):
        waiting = stock("update", newcomer[start:stop], name="tonight.csv")
        assert waiting["status"] == "waiting" and "of 120 rows" in waiting["notes"][0]
    assert pd.read_csv("out/summary.csv")["status"].tolist() == ["ok", "ok", "waiting"]
    assert stock("update", newcomer[70:130], name="tonight.csv")["rows"] == 129
    assert set(pd.read_csv("out/summary.csv")["status"]) == {"ok"}


@pytest.mark.parametrize("start", [396, 399, 400])
def test_a_split_is_refused_on_any_row_and_a_crash_gets_through(start):
    fallen = DAILY.copy()
    fallen.iloc[401:, :4] /= 2
    give("decode", DAILY[:400])
    for copy in ("burst", "adjusted"):
        shutil.copytree("out", copy)
    assert "--accept-jumps" in stock("update", fallen[start:403], code=1)["error"]
    assert pd.read_csv("out/summary.csv").loc[0, ["status", "rows"]].tolist() == ["revised", 399]
    assert "accepted" in stock("update", fallen[start:403], "--accept-jumps")["warnings"][0]
    assert stock("update", fallen[start:404])["warnings"] == [] and pd.read_csv("out/summary.csv")["status"][0] == "ok"
    burst = fallen.assign(volume=fallen["volume"] * np.where(np.arange(460) == 401, 12, 1))
    assert stock("update", burst[start:403], out="burst")["new_rows"] == 3
    assert stock("update", fallen.assign(adj_close=fallen["close"])[start:403], out="adjusted")["new_rows"] == 3


def test_a_mistyped_year_blocks_nothing():
    give("decode", DAILY[:400])
    assert "mistyped year" in stock("update", DAILY[400:401].shift(freq="364D"), code=1)["error"]
    assert stock("update", DAILY[400:402])["new_rows"] == 2


def test_missed_days_are_named_and_taken_late_but_a_closure_is_not():
    give("decode", SP["2009":"2012-10-26"])
    shutil.copytree("out", "whole")
    give("update", SP["2012-10":"2012-11-09"], out="whole")
    assert stock("update", SP["2012-10-31":"2012-11-06"])["warnings"] == []  # after the hurricane
    assert "no rows between 2012-11-06 and 2012-11-09" in stock("update", SP["2012-11-09":"2012-11-09"])["warnings"][0]
    assert "came late" in stock("update", SP["2012-11-07":"2012-11-08"])["news"][0]
    pd.testing.assert_frame_equal(table(), table(out="whole"), atol=2e-6)


def test_an_error_with_no_text_is_a_failure():
    give("decode", DAILY[:400])
    with mock.patch("mphase_gpu.decoding.advance.rows_in_hours", side_effect=MemoryError):
        assert stock("update", DAILY, code=1)["error"] == "Ran out of memory."


def test_a_change_is_announced_once_though_a_run_is_killed_and_the_files_move_on():
    both = pd.concat([SP[:"2009"].assign(symbol=name) for name in "AB"]).sort_index()
    give("decode", both[:"2006"])
    told = give("update", both["2007":"2008"].query("symbol == 'B'"))["changes"]
    with mock.patch("mphase_gpu.runs.session.write_overview", side_effect=Killed), pytest.raises(Killed):
        give("update", both["2007":"2008"].query("symbol == 'A'"))
    later = give("update", both["2009-01":"2009-01"].query("symbol == 'B'"))["changes"]
    assert told and [change | {"name": "B"} for change in later] == told and later[0]["name"] == "A"
    assert give("update", both["2009-01":"2009-01"])["changes"] == [] and list(Path("out").glob(".*")) == [
        Path("out/.store")
    ]


def test_a_refit_finds_a_new_phase_and_works_without_refinement():
    phase = np.r_[np.arange(600) // 100 % 2, np.arange(1500) // 100 % 3]
    moves = np.random.default_rng(0).normal(0, np.array([0.004, 0.012, 0.04])[phase])
    bars = pd.DataFrame({"close": 100 * np.exp(np.cumsum(moves))}, pd.bdate_range("2010", periods=2100, name="date"))
    assert stock("decode", bars[:600], "--phases", 3)["phases"] == 2
    assert stock("update", bars, "--refit")["phases"] == 3
    give("decode", bars[:600], "--no-refine", out="paper")
    assert stock("update", bars[600:], "--refit", out="paper")["rows"] == 2099


@pytest.mark.filterwarnings("ignore:.*too thin")
def test_later_thin_bars_change_no_earlier_range():
    bars = DAILY.copy()
    bars.iloc[420:, :4] = 50.0
    whole = mp.market.features(bars)
    assert all(mp.market.features(bars[:stop]).equals(whole[: stop - 1]) for stop in (400, 425, 440))


def test_toronto_keeps_its_afternoon():
    bars = mp.datasets.minute_bars(8)[["close"]].tz_localize(None).shift(freq="329D")
    last = {
        zone: mp.market.triplet(bars.tz_localize(f"America/{zone}")).loc["2024-11-29"].index[-1].hour
        for zone in ("Toronto", "New_York")
    }
    assert last == {"Toronto": 15, "New_York": 12}
