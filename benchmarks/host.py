"""The host's work on the CUDA path, with no device: python benchmarks/host.py SERIES DAILY_FOLDER

What the host does depends only on what it reads back. So a group is decoded once on the emulation, which notes every
read, and is then timed with kernels and cuML that do nothing. It prints milliseconds a series, numbers read back a row,
and our calls for a further series. The package and the emulation are those of the working directory, so that it can
measure an earlier release too.
"""

import itertools
import sys
import time
import timeit
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

_HEADER = Path(__file__).parent.parent / "tests/emulation/cuda_on_cpu.h"  # an earlier release's is far slower


def daily_returns(folder, count):
    """Each file's last 10 to 20 years. Past the last file, they serve again with other lengths."""
    import mphase_gpu as mp

    files, lengths = sorted(Path(folder).iterdir())[:count], np.random.default_rng(0).integers(2520, 5040, count)
    returns = [np.diff(np.log(mp.market.read_bars(file)["close"].to_numpy()))[:, None] for file in files]
    return {at: returns[at % len(returns)][-length:] for at, length in enumerate(lengths)}


def calls_from_our_code(work):
    """Of Python and C functions."""
    count = itertools.count()

    def note(frame, event, _):
        caller = frame.f_back if event == "call" else frame if event == "c_call" else None
        if caller and "/mphase_gpu/" in caller.f_code.co_filename:
            next(count)

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return next(count)


def _switch_off(stack, cupy, array_type, reads):
    """Arrays keep their shapes and nothing else."""
    room = np.empty(1 << 33, np.uint8)  # never touched, and larger than any array of a full group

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


@contextmanager
def replayed(series):
    """Gives a function that decodes them with the host's work alone, and the count of numbers that it reads back."""
    import mphase_gpu as mp
    from mphase_gpu.backends.cuda import CudaBackend
    from mphase_gpu.method.hardware import probe
    from tests.emulation import DeviceArray, emulated_gpu, kernels

    def decode():
        return mp.decode_many(series, mp.PhaseDecoder(backend="cuda"))

    def replay():
        reads[0] = iter(noted)
        found = decode()
        if next(reads[0], None) is not None or len(found) != len(series):
            raise RuntimeError(f"The timed run took another course than the emulated one: {len(found.errors)} failed.")

    noted, read, reads = [], DeviceArray.get, [None]
    with emulated_gpu(seed=0) as cupy, ExitStack() as stack:
        backend = CudaBackend(32)
        stack.enter_context(mock.patch.object(kernels, "HEADER", _HEADER))
        stack.enter_context(mock.patch.object(probe, "_probe", lambda *_: backend))
        with mock.patch.object(DeviceArray, "get", lambda self: noted.append(read(self)) or noted[-1].copy()):
            decode()
        _switch_off(stack, cupy, DeviceArray, reads)
        yield replay, sum(each.size for each in noted)


def measure(series):
    with replayed(few := dict(itertools.islice(series.items(), len(series) // 8))) as (replay, _):
        calls_of_few = calls_from_our_code(replay)
    with replayed(series) as (replay, n_numbers):
        seconds = min(timeit.repeat(replay, timer=time.process_time, number=1, repeat=9))
        calls = (calls_from_our_code(replay) - calls_of_few) / (len(series) - len(few))
    return 1e3 * seconds / len(series), n_numbers / sum(map(len, series.values())), calls


if __name__ == "__main__":
    sys.path[0] = "."
    warnings.simplefilter("ignore")
    print(*measure(daily_returns(sys.argv[2], int(sys.argv[1]))))
