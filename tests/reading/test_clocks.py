"""Dates, zones and sessions."""

import numpy as np
import pandas as pd
import pytest

from mphase_gpu.market import read_bars, triplet

from .made_up import assert_bars, bars, session

NEW_YORK = "America/New_York"
WEEK = pd.bdate_range("2022-06-06", periods=5)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bars.csv"


def stamped(frame, stamps, name="date"):
    return frame.set_axis(pd.Index(stamps, name=name))


@pytest.mark.parametrize(
    ("form", "step"),
    [("%y%m%d", "B"), ("%Y%m", "MS"), ("%Y-%m", "MS"), ("%b %Y", "MS"), ("%YM%m", "MS"), ("%d-%b-%Y", "B")],
)
def test_short_dates(path, form, step):
    expected = bars(pd.date_range("2003-02-01", periods=90, freq=step))
    for name in ("date",) if "%y" in form else ("date", ""):
        stamped(expected, expected.index.strftime(form), name).to_csv(path)
        assert_bars(path, expected)


def test_epochs_before_1970(path):
    expected = bars(pd.bdate_range("1962-01-02", periods=90))
    stamped(expected, expected.index.as_unit("s").asi8, "timestamp").to_csv(path)
    assert read_bars(path).index.tz_localize(None).tolist() == expected.index.tolist()


def test_a_zone_in_the_header_is_believed(path):
    expected = bars(session(WEEK, "09:30", "16:00", zone=NEW_YORK))
    stamped(expected, expected.index.tz_convert(None), "Gmt time").to_csv(path)
    assert_bars(path, expected, timezone=NEW_YORK)


def test_daily_bars_keep_their_dates_in_any_zone(path):
    bars().tz_localize("UTC").to_csv(path)
    assert read_bars(path, timezone=NEW_YORK).index.date.tolist() == bars().index.date.tolist()


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_autumn_hour_keeps_its_rows(path, order):
    expected = bars(pd.date_range("2022-11-05 22:00", periods=40, freq="15min", tz=NEW_YORK))
    expected.tz_localize(None)[::order].to_csv(path)
    assert_bars(path, expected, timezone=NEW_YORK)
    pd.concat([expected.assign(symbol=name) for name in "AB"]).sort_index(kind="stable").tz_localize(None)[
        ::order
    ].to_csv(path)
    assert_bars(path, expected, timezone=NEW_YORK, symbol="B")


def test_another_exchange_keeps_all_its_hours(path):
    moscow = bars(session(WEEK, "10:00", "18:45", "15min"))
    moscow.to_csv(path)
    for zone in (None, "Europe/Moscow"):
        assert len(triplet(read_bars(path, timezone=zone))) == len(moscow)


@pytest.mark.parametrize(("step", "skipped", "kept"), [("5min", 40, 4 * 72 + 38), ("60min", 0, 5 * 6)])
def test_hours_and_a_late_first_day_are_cut_as_minutes_are(path, step, skipped, kept):
    times = session(WEEK, "09:30", "16:00", "5min", NEW_YORK)
    times = times[times.minute == 30] if step == "60min" else times[skipped:]
    stamped(bars(times), times.as_unit("s").asi8, "timestamp").to_csv(path)
    features = triplet(read_bars(path))
    assert len(features) == kept and "10:00" in " ".join(features.attrs["notes"])


@pytest.mark.parametrize(("days", "half"), [("2022-11-21", "2022-11-25"), ("2002-07-01", "2002-07-05")])
def test_rows_after_an_early_close_are_dropped(days, half):
    times = session(pd.bdate_range(days, periods=5).delete(3), "04:00", "20:00", zone=NEW_YORK)
    minutes = times.hour * 60 + times.minute
    is_open = (minutes >= 570) & (minutes < np.where(times.strftime("%Y-%m-%d") == half, 780, 960))
    frame = bars(times)
    ends = triplet(frame.assign(volume=frame["volume"] * np.where(is_open, 1, 0.02))).index.to_series()
    ends = ends.groupby(ends.dt.strftime("%Y-%m-%d")).max().dt.hour
    assert ends.pop(half) in (12, 13) and set(ends) == {15}
