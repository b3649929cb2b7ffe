"""The CSV files."""

import io
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from mphase_gpu.export.labels import label_times, labels_csv
from mphase_gpu.export.tables import as_values, time_texts
from mphase_gpu.panel.clock import Clock


@pytest.mark.parametrize(
    ("times", "zone", "texts"),
    [
        (["1969-12-31", "2024-01-02"], "Asia/Tokyo", ["1969-12-31", "2024-01-02"]),
        (["1969-12-31 23:59", "2024-01-02"], None, ["1969-12-31 23:59:00", "2024-01-02 00:00:00"]),
        (["2024-01-02 10:00:00.5"], "Asia/Kolkata", ["2024-01-02 10:00:00.500000000+05:30"]),
        (
            ["2024-03-10 01:59", "2024-03-10 03:00"],
            "EST5EDT",
            ["2024-03-10 01:59:00-05:00", "2024-03-10 03:00:00-04:00"],
        ),
    ],
)
def test_times_are_written_on_their_own_clock(times, zone, texts):
    assert as_values(time_texts(Clock.of(pd.DatetimeIndex(times).tz_localize(zone)))) == texts


@pytest.mark.parametrize(
    "zone", ["America/New_York", "Australia/Lord_Howe", "Africa/Casablanca", "Pacific/Apia", "Asia/Kathmandu", "UTC"]
)
def test_local_times_are_those_of_the_zone(zone):
    rng = np.random.default_rng(0)
    seconds = np.append(
        rng.integers(0, 2**32, 3000), 1_292_000_000 + 1800 * np.arange(20_000) - rng.integers(2, size=20_000)
    )
    expected = [datetime.fromtimestamp(second, ZoneInfo(zone)).isoformat(" ") for second in seconds.tolist()]
    assert as_values(time_texts(Clock(seconds * 10**9, zone), True)) == expected


def test_the_last_stocks_times_serve_only_the_same_times():
    ticks = 60 * 10**9 * np.arange(5)
    for clock in (Clock(ticks, "UTC"), Clock(ticks, "Asia/Tokyo"), Clock(ticks + ticks[1], "Asia/Tokyo")):
        for _ in range(2):
            assert label_times(clock, True).tolist() == time_texts(clock, True).tolist()


def test_shares_have_six_decimals_and_no_zeros_at_the_end():
    shares = np.append([0, 1, 0.5, 0.120003, 0.0000004, 0.1234, np.nan], np.random.default_rng(0).random(20_000) ** 4)
    text = bytes(labels_csv(np.arange(len(shares)), np.zeros(len(shares), int), shares[None]))
    cells = [line.split(b",")[2] for line in text.splitlines()[1:8]]
    assert cells == [b"0", b"1", b"0.5", b"0.120003", b"0", b"0.1234", b""]
    table = pd.read_csv(io.BytesIO(text))
    assert table["time"].tolist() == list(range(len(shares)))
    np.testing.assert_allclose(table["probability_0"], shares, atol=5e-7)
