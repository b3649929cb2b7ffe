"""The host's time on the CUDA path, with no device: python benchmarks/host.py SERIES ROWS

What the host does depends only on what it reads back. So a group is decoded once on the emulation, which notes every
read, and is then timed with kernels and cuML that do nothing. It prints milliseconds a series. The package and the
emulation are those of the working directory, so that it can measure an earlier release too.
"""

import sys
import time
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np


def daily_returns(seed, n_rows=2520):
    rng = np.random.default_rng(seed)
    is_volatile = np.cumsum(rng.random(n_rows) < 1 / 90) % 2
    return (0.01 * rng.standard_t(5, n_rows) * (1 + 1.2 * is_volatile))[:, None]


def _switch_off(stack, cupy, array_type, reads):
    """Arrays keep their shapes and nothing else."""
    room = np.empty(1 << 31, np.uint8)

    def shaped(shape, dtype=float):
        return array_type(np.ndarray(shape, dtype, room))

    def search(self, rows, **_):
        return shaped((len(rows), self._count), np.int64)

    def move(self, _):
        self.cluster_centers_ = array_type(self._centers)
        return self

    def hold(self, host):
        self.host = host

    for target, stand_in in {
        "cupy.empty": shaped,
        "cupy.zeros": shaped,
        "cupy.ascontiguousarray": lambda array: array if array.flags.c_contiguous else shaped(array.shape, array.dtype),
        "cupy.RawKernel.__call__": lambda *_: None,
        "cupy.ndarray.__init__": hold,
        "cupy.ndarray.__getitem__": lambda self, key: array_type(self.host[key]),
        "cupy.ndarray.reshape": lambda self, *shape: array_type(self.host.reshape(*shape)),
        "cupy.ndarray.get": lambda _: next(reads[0]).copy(),
        "cuml.cluster.KMeans.fit": move,
        "cuml.neighbors.NearestNeighbors.fit": lambda self, _: self,
        "cuml.neighbors.NearestNeighbors.kneighbors": search,
    }.items():
        stack.enter_context(mock.patch(target, stand_in))
    stack.enter_context(mock.patch.object(array_type, "device", cupy.cuda.Device(0), create=True))


def milliseconds_a_series(n_series, n_rows):
    import mphase_gpu as mp
    from mphase_gpu.backends.cuda import CudaBackend
    from mphase_gpu.method.hardware import probe
    from tests.emulation import DeviceArray, emulated_gpu

    def minutes(seed):
        return mp.market.triplet(mp.datasets.minute_bars(n_rows // 360, seed)).to_numpy()

    series = {seed: daily_returns(seed, n_rows) if n_rows < 10_000 else minutes(seed) for seed in range(n_series)}
    noted, read, seconds = [], DeviceArray.get, []
    with emulated_gpu(seed=0) as cupy, ExitStack() as stack:
        backend = CudaBackend(32)
        stack.enter_context(mock.patch.object(probe, "_probe", lambda: backend))
        with mock.patch.object(DeviceArray, "get", lambda self: noted.append(read(self)) or noted[-1].copy()):
            expected = mp.decode_many(series, mp.PhaseDecoder(backend="cuda"))
        _switch_off(stack, cupy, DeviceArray, reads := [None])
        for _ in range(6):
            reads[0], began = iter(noted), time.process_time()
            found = mp.decode_many(series, mp.PhaseDecoder(backend="cuda"))
            seconds.append(time.process_time() - began)
            if next(reads[0], None) is not None or [own.phase_scores_ for own in found.values()] != [
                own.phase_scores_ for own in expected.values()
            ]:
                raise RuntimeError(f"The timed run took another course than the emulated one. {found.errors}")
    return 1e3 * min(seconds) / n_series


if __name__ == "__main__":
    sys.path[0] = "."
    warnings.simplefilter("ignore")
    print(f"{milliseconds_a_series(*map(int, sys.argv[1:])):.2f}")
