"""A Parquet file's times are taken from the file before only if they are surely the same."""

from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from mphase_gpu.panel.clock import Clock
from mphase_gpu.reading.containers.columnar import typed_columns

MICROSECONDS = 1_700_000_000_000_000 + 60_000_000 * np.arange(3000)
IN_UTC = pa.timestamp("us", "UTC")


def read(times=MICROSECONDS, kind=IN_UTC, first=(), **options):
    """The clock, and whether its times had to be decoded."""
    closes = np.random.default_rng(len(first)).random(len(times))
    table = pa.table(dict.fromkeys(first, closes) | {"time": pa.array(times, kind), "close": closes})
    parquet.write_table(table, sink := pa.BufferOutputStream(), **options)
    with mock.patch.object(Clock, "of_instants", wraps=Clock.of_instants) as decoded:
        _, clock, columns = typed_columns(sink.getvalue().to_pybytes(), Path("bars.parquet"))
    assert list(columns) == [*first, "close"] and np.array_equal(columns["close"], closes)
    return clock, decoded.called


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "compression": "none"}, {"row_group_size": 700}])
def test_times_are_decoded_once_until_one_differs(options):
    clock, _ = read(**options)
    assert read(first=["open"], **options) == (clock, False)
    for row in (0, 1500, -1):
        known, _ = read(**options)
        times = MICROSECONDS.copy()
        times[row] += 1
        assert np.array_equal(read(times, **options)[0].ticks, 1000 * times)
        assert np.array_equal(known.ticks, 1000 * MICROSECONDS)


@pytest.mark.parametrize(
    ("kind", "zone", "factor"),
    [
        (pa.timestamp("us", "Asia/Tokyo"), "Asia/Tokyo", 1000),
        (pa.timestamp("us"), "(no zone)", 1000),
        (pa.timestamp("ns", "UTC"), "UTC", 1),
    ],
)
def test_the_same_bytes_of_another_zone_or_unit_are_other_times(kind, zone, factor):
    known, _ = read()
    clock, _ = read(kind=kind)
    assert clock is not known and clock.zone == zone
    assert np.array_equal(clock.ticks, factor * MICROSECONDS)
