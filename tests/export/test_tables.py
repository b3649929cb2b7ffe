"""The CSV files."""

import pandas as pd
import pytest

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
