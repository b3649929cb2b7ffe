"""Bars for the reader's tests."""

import numpy as np
import pandas as pd

from mphase_gpu.market import read_bars

FIELDS = ["open", "high", "low", "close", "volume"]


def bars(index=None, seed=0):
    index = pd.bdate_range("2021-01-04", periods=90) if index is None else index
    rng, rows = np.random.default_rng(seed), len(index)
    close = 80 * np.exp(np.cumsum(rng.normal(0, 0.01, rows)))
    opening = np.append(80, close[:-1]) * np.exp(rng.normal(0, 0.001, rows))
    high, low = (
        edge(opening, close) + sign * rng.uniform(0.05, 0.6, rows) for edge, sign in ((np.maximum, 1), (np.minimum, -1))
    )
    values = np.column_stack([opening, high, low, close, rng.integers(2000, 900_000, rows)]).round(2)
    return pd.DataFrame(values, index.as_unit("ns").rename("time"), FIELDS)


def session(days, start, end, step="5min", zone=None):
    times = pd.date_range(days[0], pd.Timestamp(days[-1]) + pd.Timedelta(days=1), freq=step, tz=None)
    times = times[times.normalize().isin(pd.DatetimeIndex(days))]
    return times[times.indexer_between_time(start, end, include_end=False)].tz_localize(zone)


def assert_bars(path, expected, **options):
    """Returns the notes as one text."""
    found = read_bars(path, **options)
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(found[list(expected)], expected)
    return " ".join(found.attrs["notes"])
