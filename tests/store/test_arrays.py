"""However numbers are packed and written, the same come back."""

import ctypes
import mmap
import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mphase_gpu as mp
from mphase_gpu.panel.clock import Clock
from mphase_gpu.panel.layout import Layout
from mphase_gpu.panel.panel import Panel
from mphase_gpu.store import paging
from mphase_gpu.store.parts import panel_arrays, read_panel
from mphase_gpu.store.shelves import FolderShelf, MemoryShelf, put_arrays

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is advised")
ROW = st.integers(0, 1000)


@given(st.lists(st.tuples(ROW, st.integers(1, 400)), min_size=1, max_size=6), ROW, ROW, st.lists(ROW, max_size=9))
def test_places_come_back_by_slices_and_by_rows(stretches, start, stop, rows):
    places = np.concatenate([first + np.arange(length) for first, length in [*stretches, (0, 500)]])
    arrays = panel_arrays(Panel(Layout([len(places)]), Clock(np.arange(1400), "UTC"), places, {}))
    assert "stretches" in arrays
    stored = read_panel(put_arrays(MemoryShelf({}), "segment", arrays), "UTC", whole=False).places
    rows = np.array(rows, np.int64) % len(places)
    assert len(stored) == len(places) and np.array_equal(stored, places)
    assert np.array_equal(stored[start:stop], places[start:stop]) and np.array_equal(stored.take(rows), places[rows])


@pytest.mark.parametrize("places", [np.arange(0, 1000, 2), np.arange(0)])
def test_scattered_places_are_stored_as_they_are(places):
    arrays = panel_arrays(Panel(Layout([len(places)]), Clock(np.arange(1000), "UTC"), places, {}))
    assert "stretches" not in arrays
    assert np.array_equal(read_panel(put_arrays(MemoryShelf({}), "segment", arrays), "UTC").places, places)


@pytest.mark.parametrize(("odd_one", "n_bytes"), [(65535, 2), (65536, 4), (-1, 4), (0.5, 4), (np.nan, 4), (0.1, 8)])
def test_numbers_take_fewer_bytes_only_where_nothing_is_lost(odd_one, n_bytes):
    values = np.arange(50_000.0)
    values[1] = odd_one  # where the sample does not look
    file = put_arrays(MemoryShelf({}), "segment", {"values": values})
    np.testing.assert_array_equal(file["values"], values, strict=True)
    assert file.label.size // len(values) == n_bytes


@on_linux
@pytest.mark.parametrize("is_read_soon", [False, True])
def test_rows_leave_the_cache_unless_they_are_read_soon(tmp_path, monkeypatch, is_read_soon):
    advised, advise = [], os.posix_fadvise
    monkeypatch.setattr(os, "posix_fadvise", lambda *given: advised.append(given[1:3]) or advise(*given))
    values = np.random.default_rng(0).random(500_001)
    with FolderShelf(tmp_path).syncing_meanwhile(is_read_soon) as shelf:
        file = put_arrays(shelf, "segment", {"values": values})
    assert np.array_equal(file["values"], values)
    rows = file.content.to_pybytes().index(values[:8].tobytes()), values.nbytes
    assert advised == ([] if is_read_soon else 4 * [rows])  # after each MiB, and never the heads around them


@on_linux
def test_large_exports_leave_the_cache_and_need_no_sync(tmp_path, monkeypatch):
    advised, sync = set(), os.fsync

    def name_of(handle):
        return os.readlink(f"/proc/self/fd/{handle}").removeprefix(f"{tmp_path}/")

    def failing_for_exports(handle):
        if name_of(handle).startswith("long/"):
            advised.add("a sync")
            raise OSError("not on this file system")
        sync(handle)

    monkeypatch.setattr(os, "posix_fadvise", lambda handle, *_: advised.add(name_of(handle)))
    monkeypatch.setattr(os, "fsync", failing_for_exports)
    bars = mp.datasets.minute_bars(50).drop(columns="phase")
    market = mp.decode_market({"long": bars, "short": bars[:2000]}, out=tmp_path, pages=False, workers=1)
    assert not market.errors
    assert advised == {"long/rows.parquet", "a sync"}  # that of labels.csv, which then stays


@on_linux
def test_only_the_blocks_that_are_read_are_fetched(tmp_path, monkeypatch):
    stored = put_arrays(FolderShelf(tmp_path), "segment", {"values": np.arange(500_000) / 7}).flat("values")
    fetched, madvise = [], paging._madvise

    def recorded(address, length, advice):
        assert (advice, madvise(address, length, advice)) == (mmap.MADV_WILLNEED, 0)
        fetched.append(np.frombuffer(ctypes.string_at(address, length), float))

    monkeypatch.setattr(paging, "_madvise", recorded)
    assert stored[100_000:200_000][-1] == 199_999 / 7
    assert stored.take(np.array([150_000, 400_000]))[1] == 400_000 / 7
    rows = np.rint(7 * np.concatenate(fetched))
    assert np.isin([*range(100_000, 200_000), 400_000], rows).all() and len(rows) < 115_000
