"""Device memory."""

import sys
from unittest import mock

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.backends.cuda.memory import import_keeping_allocator, release
from mphase_gpu.backends.groups import Ragged
from mphase_gpu.backends.numpy.bits import pack
from mphase_gpu.backends.requests import Segment
from tests.backends.members import balls_of, grouped
from tests.backends.test_operations import assert_same_search, bursts
from tests.emulation import cuda as stand_in
from tests.emulation import ledger

X = mp.datasets.make("case2")[0][:1200]


def decoder(backend="cuda", **options):
    return mp.PhaseDecoder(**{"n_balls": 8, "backend": backend, **options})


def test_too_little_memory_means_smaller_groups_and_then_a_clear_error(emulated):
    expected = decoder(refine=False, n_balls=24).fit(X).emission_matrix()
    ledger.reset()
    ledger.free_bytes = 400_000
    assert np.array_equal(decoder(refine=False, n_balls=24).fit(X).emission_matrix(), expected)
    assert ledger.kernels.count("search") > 1

    request = grouped(
        balls_of(X.T.astype(np.float32), X[:24], 120, 0, True),
        ragged=lambda own: Ragged.of(emulated.place(own, np.float32)),
    )
    whole = emulated.run(request).radii
    ledger.reset()
    ledger.largest_allocation = 20_000  # although plenty is reported free
    assert np.array_equal(emulated.run(request).radii, whole)
    with (
        mock.patch(
            "cuml.neighbors.NearestNeighbors.kneighbors", side_effect=RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")
        ),
        pytest.raises(MemoryError, match=r"even for one ball.*backend='numba'"),
    ):
        emulated.run(request)


@pytest.mark.parametrize("setup", ["nothing", "cuML imported", "a CuPy pool", "an RMM pool"])
def test_arrays_come_from_a_pool_and_the_users_allocator_stays(emulated, setup):
    state, theirs = stand_in.state, stand_in.MemoryPool()
    state.allocator = {"cuML imported": stand_in.rmm_cupy_allocator, "a CuPy pool": theirs.malloc}.get(
        setup, state.allocator
    )
    if setup == "an RMM pool":
        state.resource = stand_in.PoolMemoryResource(stand_in.CudaMemoryResource())
    before, model = state.allocator, decoder().fit(X)
    model.predict_online(X), model.emission_matrix()
    expected = {"a CuPy pool": theirs.malloc, "an RMM pool": stand_in.rmm_cupy_allocator}.get(setup, state.pool.malloc)
    assert set(ledger.allocations) == {(expected, 0)} and stand_in.allocator() == before
    pool = theirs if setup == "a CuPy pool" else state.pool
    pool.idle = 1000
    with emulated.session():
        assert emulated.free_bytes() == ledger.free_bytes + 1000
        release(emulated.xp)
    assert pool.releases == (setup != "an RMM pool")


@pytest.mark.parametrize("users_own", [None, len])
def test_an_import_that_swaps_the_allocator_is_undone(emulated, tmp_path, monkeypatch, users_own):
    (tmp_path / "swapping.py").write_text("import cupy; cupy.cuda.set_allocator(print)")
    monkeypatch.syspath_prepend(tmp_path)
    with stand_in.using_allocator(users_own):
        import_keeping_allocator(emulated.xp, "swapping")
    assert sys.modules.pop("swapping") and stand_in.allocator() == stand_in.state.pool.malloc


@pytest.mark.parametrize(
    ("resource", "idle"),
    [
        (lambda: stand_in.CudaAsyncMemoryResource(5000), 5000),
        (lambda: stand_in.StatisticsResourceAdaptor(stand_in.CudaAsyncMemoryResource(5000)), 5000),
        (lambda: stand_in.StatisticsResourceAdaptor(stand_in.PoolMemoryResource(stand_in.CudaMemoryResource())), 1000),
        (lambda: stand_in.PoolMemoryResource(stand_in.CudaAsyncMemoryResource(5000)), 6000),
    ],
    ids=["async", "wrapped async", "wrapped pool", "a pool on async"],
)
def test_what_lies_idle_in_rmm_counts_as_free(emulated, resource, idle):
    stand_in.state.resource = resource()
    with emulated.session():
        assert emulated.free_bytes() == ledger.free_bytes + idle


def test_a_search_that_is_split_across_series_finds_the_same(emulated):
    rng = np.random.default_rng(0)
    shapes = ([0, 300, 900], 2.0, 2), ([0, 20, 400], 9.0, 5), ([0, 600, 700], 0.5, 1)
    series = [Segment(pack(bursts(rng, 3, bounds[-1])), np.array(bounds), *rest) for bounds, *rest in shapes]
    ledger.free_bytes = 70_000  # two balls at a time, so that a part begins within a series and ends in the next
    assert_same_search(emulated, series)
    assert ledger.kernels.count("search") == 5
