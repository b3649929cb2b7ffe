"""The CSV files."""

import pandas as pd

from mphase_gpu.runs.tables import time_texts


def test_times_are_written_on_their_own_clock(times, zone, texts):
    assert time_texts(pd.DatetimeIndex(times).tz_localize(zone)).to_pylist() == texts
