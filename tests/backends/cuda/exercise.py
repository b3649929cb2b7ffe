"""Launching every kernel, and comparing it with the CPU. It imports little, since the sanitizers slow all down."""

import numpy as np

from mphase_gpu.backends import requests as asks
from mphase_gpu.backends.comparison import Recording
from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.backends.numpy import NumpyBackend
from mphase_gpu.backends.numpy.bits import pack
from mphase_gpu.method.hardware.checkup import trial_rows
from mphase_gpu.method.pipeline import fit_group
from mphase_gpu.method.rows.embedding import Rows
from mphase_gpu.method.rows.imputing import learn_and_fill
from mphase_gpu.method.settings import Settings
from tests.backends.members import balls_of, grouped
from tests.emulation import emulated_gpu


def exercise(backend, kinds=None):
    """The first and the last requests of each kind, in groups of unequal members."""
    recording, rng, groups = Recording(NumpyBackend()), np.random.default_rng(1), {}
    rows = trial_rows(333)[:, :1]
    rows[7] = np.nan
    fit_group(recording, [Rows(rows, np.array([0, 100, 333]))], Settings(n_balls=3, lags=1))
    fit_group(recording, [Rows(rows[:count], np.array([0, count])) for count in (333, 325)], Settings(n_balls=3))
    wide = [Rows(trial_rows(count), np.array([0, count])) for count in (260, 290)]
    fit_group(recording, wide, Settings(3, n_balls=3))
    holed = np.where(rng.random((333, 3)) < 0.2, np.nan, rng.random((333, 3)))
    learn_and_fill(recording, [holed, holed[:70]])
    shares = rng.random((3, 30), np.float32).repeat(11, axis=1)
    recording.run(
        grouped(*(asks.Lasting(shares[:, :n], np.array([0, 40, n]), 25, shares[0, :n] < 0.1) for n in (330, 128)))
    )
    lines, labels = rng.standard_normal((2, 1100), np.float32), rng.integers(3, size=131, dtype=np.int16)
    pyramid = recording.run(grouped(asks.Pyramid(lines, rng.random((2, 2)), 8, [137, 68, 34, 0]))).pyramid[0]
    recording.run(grouped(asks.LabelBlocks(pyramid, 137, 68, 16, 1100, rng.random((3, 2)), rng.random(3) / 9)))
    recording.run(grouped(asks.Relabel(labels, np.array([2, 0, 1]))))
    recording.run(grouped(balls_of(lines[:, :1080], lines[:, :9].T, 110, 2, is_single_fit=True)))
    searches = []
    for bounds in ([0, 2100, 4200], [0, 1, 128], [0, 69, 70]):
        rates = np.repeat(rng.choice([0.01, 0.1, 0.5, 0.95], (2, 85)), 50, axis=1)[:, : bounds[-1]]
        searches.append(asks.Segment(pack(rng.random(rates.shape) < rates), np.array(bounds), 2.0, 2))
    # Nearly every run is past the last of 16 bins, so their sort needs all of its scratch.
    searches.append(asks.Segment(pack(np.tile(np.arange(4200) % 60 < 18, (2, 1))), np.array([0, 2100, 4200]), 2.0, 2))
    recording.run(grouped(searches.pop()))
    found = recording.run(search := grouped(*searches))
    n_rows = search.bounds[:, -1]
    emissions = asks.Emissions(found, search.bits, n_rows, recording.run(asks.Switches(found, n_rows)))
    recording.run(asks.Assign(emissions, rng.integers(9, size=(3, 2)), rng.integers(-9, 9, (3, 2, 2))))
    for request, answer, _ in recording.served:
        groups.setdefault(type(request).__name__, []).append((request, answer))
    for kind, group in groups.items():
        for request, theirs in group[:1] + group[1:][-2:] if kinds is None or kind in kinds else ():
            assert recording.agrees(request, backend.run(recording.asked(request, backend)), theirs, 4200), kind


def main(kinds, **schedule):
    with emulated_gpu(**schedule):
        print("started", flush=True)
        exercise(CudaBackend(64, 16), kinds)
