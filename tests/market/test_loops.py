"""A compiled loop gives the same bits as the array code beside it, or as itself when it is interpreted."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mphase_gpu as mp
from mphase_gpu.export.labels import label_times, labels_csv
from mphase_gpu.links.aligned import rows_among
from mphase_gpu.market.forecasting.carry import Carry
from mphase_gpu.panel import loops
from mphase_gpu.panel.clock import Clock, distinct_ticks
from mphase_gpu.panel.layout import Layout, Spans
from mphase_gpu.panel.panel import Panel
from mphase_gpu.panel.slots import Slots

from ..conftest import python

LENGTHS = [700, 0, 1, 1300]


@contextmanager
def compiling(is_on):
    with mock.patch.object(loops, "_is_time_to_compile", return_value=is_on) as asked:
        yield
    assert asked.called


def both_ways(work):
    results = []
    for is_on in (False, True):
        with compiling(is_on):
            results.append(work())
    np.testing.assert_equal(*results)
    return results[1]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.int16, np.float32, np.float64])
def test_spans_are_copied(rng, dtype):
    values = rng.integers(-1, 2, 200).astype(dtype)[::2]
    spans = Spans(np.array([90, 5, 7, 0]), np.array([100, 5, 20, 3]))
    taken = both_ways(lambda: spans.of(values))
    assert taken.dtype == dtype
    assert taken.tolist() == values[np.r_[90:100, 7:20, 0:3]].tolist()


def test_sums_by_slot_pass_over_blanks_and_cap_each_stock(rng):
    layout = Layout(LENGTHS)
    places = rng.integers(50, size=layout.n_rows)
    slots = Slots(Panel(layout, Clock(np.arange(50), "UTC"), places, {}), np.arange(50, dtype=np.int16) % 7, 8)
    values = np.where(rng.random(layout.n_rows) < 0.1, np.nan, rng.standard_normal(layout.n_rows))
    caps, table = np.array([1, 1, np.inf, 0.5]), 1 + rng.random((4, 8))
    counts, sums, quotients = both_ways(lambda: (*slots.sizes(values, caps), slots.divided(values, table)))
    in_one = values[701:][places[701:] % 7 == 3]
    assert counts[3, 3] == np.isfinite(in_one).sum()
    assert sums[3, 3] == pytest.approx(np.nansum(np.minimum(np.abs(in_one), 0.5)))
    np.testing.assert_equal(quotients[701:][places[701:] % 7 == 3], in_one / table[3, 3])


@pytest.mark.parametrize("delay", [1, 5])
def test_recursions_run_by_stock(rng, delay):
    layout = Layout(LENGTHS)
    values, slots = rng.random(layout.n_rows), rng.integers(1430, 1440, layout.n_rows, np.int16)

    def work():
        carry = Carry(layout, None, np.maximum(layout.lengths - 2, 0))
        return carry.ewma("mean", values, 20), carry.by_slot("sums", values, slots, 1440, delay), carry.after

    means, sums, _ = both_ways(work)
    np.testing.assert_allclose(means[701:], pd.Series(values[701:]).ewm(alpha=1 / 20).mean())
    assert sums[-1] == pytest.approx(values[701:-delay][slots[701:-delay] == slots[-1]].sum())


@pytest.mark.parametrize("some", [[0, 20, 30, 90], [-5, 15, 15, 20, 200], [40, 10, 20], [200]])
def test_times_are_placed_as_a_search_places_them(some):
    stamps = np.arange(0, 100, 10)
    assert both_ways(lambda: rows_among(stamps, np.array(some))).tolist() == np.searchsorted(stamps, some).tolist()


@pytest.mark.parametrize("n_phases", [1, 2, 12])
@pytest.mark.parametrize(("step", "zone"), [("1D", None), ("1min", "America/New_York"), ("1500ms", "UTC")])
def test_labels_have_one_text(rng, n_phases, step, zone):
    clock = Clock.of(pd.date_range("2024-03-09", periods=3000, freq=step, tz=zone))
    places = np.flatnonzero(rng.random(len(clock)) < 0.7)
    phases = rng.integers(-1, n_phases, len(places), np.int16)
    chances = rng.random((n_phases, len(places))) ** 8
    chances[:, :7] = [0, 1, 0.5, 0.001, 0.9999996, 0.0000005, 1 + 1e-9]
    chances[:, phases < 0] = np.nan
    text = both_ways(lambda: bytes(labels_csv(label_times(clock, step != "1D"), phases, chances, places)))
    assert [int(line.split(b",")[1]) for line in text.splitlines()[1:]] == phases.tolist()


@pytest.mark.parametrize("n_phases", [1, 3])
def test_labels_of_the_greatest_length_fit_their_buffer(n_phases):
    """The loop is interpreted here, since only then is an index checked."""
    times = label_times(Clock.of(pd.date_range("2024", periods=50, freq="1min", tz="UTC")), True)
    with compiling(False), mock.patch("mphase_gpu.export.labels.runs_compiled", return_value=True):
        text = labels_csv(times, np.full(50, -1), np.full((n_phases, 50), 0.123456))
    assert bytes(text).endswith(b"\n2024-01-01 00:49:00+00:00,-1" + n_phases * b",0.123456" + b"\n")


def test_a_folder_does_not_depend_on_what_is_compiled(tmp_path):
    bars = {f"S{seed}": mp.datasets.minute_bars(26, seed).drop(columns="phase")[97 * seed :] for seed in range(5)}

    def work():
        out = tmp_path / str(len(list(tmp_path.iterdir())))
        market = mp.decode_market(bars, out=out, deseasonalize=True, pages=False, backend="numpy")
        assert market.today["volatility"].notna().all()
        files = [*out.glob("*.csv"), *out.glob("S*/*.csv"), *out.glob("S*/*.parquet")]
        return {str(file.relative_to(out)): file.read_bytes() for file in files}, market.regime.to_numpy(float)

    assert {"summary.csv", "S4/labels.csv", "S4/by_phase.csv"} <= both_ways(work)[0].keys()


def test_numba_starts_only_for_enough_work():
    code = """
import sys, numpy as np
from mphase_gpu.links.aligned import rows_among
from mphase_gpu.market.forecasting.carry import ewma
for n_rows in (10_000, 1_000_000):
    ewma(np.ones(n_rows), 20)
    print("numba" in sys.modules)
"""
    assert python(code).stdout.split() == ["False", "True"]


@pytest.mark.parametrize(
    "ticks",
    [
        [],
        [5, 5],
        [30, -10, 20, 30, 0],
        [*range(0, 6000, 10), 7],  # off the grid, where a sample does not look
        [0, 1, 10**18],
        [-(2**63), 0, 2**63 - 1],
    ],
)
def test_distinct_ticks_are_those_that_sorting_finds(ticks):
    ticks = np.array(ticks, np.int64)
    np.testing.assert_equal(distinct_ticks(ticks), np.unique(ticks, return_inverse=True))


def test_a_step_from_one_stock_to_the_next_is_none():
    values = np.array([1, 1, 2, 3, 3, 4])
    assert Layout([2, 0, 1, 3]).have_step(values[1:] != values[:-1]).tolist() == [False, False, False, True]
    assert Layout([0]).have_step(np.zeros(0, bool)).tolist() == [False]
