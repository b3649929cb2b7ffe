"""Series in memory on many cores, with workers that die."""

import os

import numpy as np
import pytest

import mphase_gpu as mp
from mphase_gpu.parallel.cluster import in_groups, local_client

SERIES = {name: mp.datasets.make(name)[0] for name in ("case1", "vol9", "rare", "ring")}


def assert_equal_to_single_fits(decoded):
    assert list(decoded) == list(SERIES) and "Too few rows" in str(decoded.errors["bad"])
    for name, rows in SERIES.items():
        assert np.array_equal(decoded[name].probabilities_, mp.PhaseDecoder(backend="numba").fit(rows).probabilities_)


@pytest.mark.parametrize("worth_processes", [2, 100], ids=["processes", "threads"])
def test_decode_many_on_this_machine(monkeypatch, worth_processes):
    monkeypatch.setattr("mphase_gpu.parallel.many._WORTH_PROCESSES", worth_processes)
    assert_equal_to_single_fits(mp.decode_many({"bad": [1, 2], **SERIES}, mp.PhaseDecoder(backend="numba")))


def test_an_item_that_kills_every_worker_fails_alone():
    def double(items):
        return [os._exit(1) if item == 3 else 2 * item for item in items]

    with local_client(1, on_gpus=False) as client:
        results = list(in_groups(client, double, [[1], [2, 3, 4], [5], [6]]))
    ((group, error),) = [(group, result) for group, result in results if isinstance(result, Exception)]
    assert group == [3] and "worker died" in str(error)
    assert sorted(value for group, result in results if result is not error for value in result) == [2, 4, 8, 10, 12]
