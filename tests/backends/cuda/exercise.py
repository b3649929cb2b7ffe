"""Launching every kernel, and comparing it with the CPU. It imports little, since the sanitizers slow all down."""

import numpy as np

from mphase_gpu.backends import requests as asks
from mphase_gpu.backends.comparison import Recording
from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.backends.driver import alone
from mphase_gpu.backends.numpy import NumpyBackend
from mphase_gpu.backends.numpy.bits import pack
from mphase_gpu.backends.records import Events
from mphase_gpu.method.hardware.checkup import trial_rows
from mphase_gpu.method.pipeline import fit_series
from mphase_gpu.method.rows.embedding import Rows
from mphase_gpu.method.settings import Settings
from tests.emulation import emulated_gpu


def exercise(backend, kinds=None):
    """Each kind of request goes in one group of unequal members."""
    recording, rng, groups = Recording(NumpyBackend()), np.random.default_rng(1), {}
    rows = trial_rows(333)[:, :1]
    rows[7] = np.nan
    alone(recording, fit_series(recording, Rows(rows, np.array([0, 100, 333])), Settings(n_balls=3)))
    lines, labels = rng.standard_normal((2, 1100), np.float32), rng.integers(3, size=131, dtype=np.int16)
    ((pyramid, _),) = recording.serve([asks.Pyramid(lines, rng.random((2, 2)), 8, [137, 68, 34])])
    recording.serve([asks.LabelBlocks(pyramid, range(137, 205), 16, 1100, rng.random((3, 2)), rng.random(3) / 9)])
    recording.serve([asks.Relabel(labels, np.array([2, 0, 1])), asks.GrowBalls(lines, lines[:, :9].T.copy(), 110)])
    for n_balls, bounds in ((2, [0, 4200]), (1, [0, 1, 128]), (1, [0, 70])):
        rates = np.repeat(rng.choice([0.01, 0.1, 0.5, 0.95], (n_balls, 85)), 50, axis=1)[:, : bounds[-1]]
        events = Events(pack(rng.random(rates.shape) < rates), np.array(bounds), 2.0, 2)
        (found,) = recording.serve([asks.Segment(events)])
        emissions = asks.Emissions(found, events.bits, bounds[-1])
        recording.serve([asks.Assign(emissions, rng.integers(9, size=(2, 2)), rng.integers(-9, 9, (2, 2, n_balls)))])
    for request, answer, _ in recording.served:
        groups.setdefault(type(request), []).append((request, answer))
    for kind, group in groups.items():
        if kinds is None or kind.__name__ in kinds:
            group = group[:1] + group[1:][-3:]
            answers = backend.serve([recording.placed(request, backend) for request, _ in group])
            assert all(
                recording.agrees(request, ours, theirs, 4200)
                for (request, theirs), ours in zip(group, answers, strict=True)
            ), kind


def main(kinds, **schedule):
    with emulated_gpu(**schedule):
        print("started", flush=True)
        exercise(CudaBackend(64, 16), kinds)
