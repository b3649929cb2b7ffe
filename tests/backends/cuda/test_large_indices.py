"""The last block of launches whose threads and cells are numbered past 2³², on memory that is mostly untouched."""

import numpy as np
import pytest

from mphase_gpu.backends import requests as asks
from mphase_gpu.backends.cuda import CudaBackend
from mphase_gpu.backends.cuda.neighbours import by_row
from mphase_gpu.backends.groups import Ragged, take
from mphase_gpu.backends.records import Chain
from tests.backends.members import grouped
from tests.conftest import python
from tests.emulation import emulated_gpu, lazy_zeros

N = 2**31 - 128  # about the longest series


def ending_in(values, dtype=np.float32, length=N):
    lines = lazy_zeros((len(values), length), dtype)
    lines.host[:, -1] = values
    return lines


def check_every_kernel(edit=None):
    with emulated_gpu(last_block_only=True, edit=edit):
        backend, lines, labels = CudaBackend(32), ending_in([1, 2, 3]), ending_in([2], np.int16)[0]

        def served(request):
            return take(backend.run(grouped(request, ragged=Ragged.of)), 0)

        assert served(asks.Start(labels, 3, N // 9)).probabilities.host[2, -1] == 1
        assert served(asks.ArgMax(lines)).host[-1] == 2 and served(asks.Gather(lines, np.array([N - 1])))[2, 0] == 3
        assert served(asks.Logits(lines, np.eye(3), lines, 1.0)).host[2, -1] == 6
        features = served(asks.Features(lines, np.array([1, 2, 2]), np.eye(3), np.array([[4, 4]])))
        assert features.host[5, -1] == pytest.approx(0.5)
        rows = by_row(backend._device, Ragged.of([lines]))
        assert rows.host[-1].tolist() == [1, 2, 3]
        doubles = lazy_zeros((N, 3), np.float64)
        doubles.host[-1] = 1, 2, 3
        assert served(asks.Scale(doubles, np.ones(3), np.ones(3))).host[2, -1] == 2
        bits = served(asks.Membership(lines, np.tile([1, 2, 3], (17, 1)), np.ones(17)))
        assert bits.host[16, -1] == 1 << 63
        assert served(asks.BallEvidence(bits, N, np.full((17, 3), 3.6))).host[2, -1] == pytest.approx(np.log(3))
        fitted = served(asks.Regress(asks.Logits(lines, np.eye(3), None, 0.0), lines, False))
        assert fitted.log_fitted.host[2, -1] == pytest.approx(3 - np.log(2 + np.exp(3)), abs=1e-5)
        counts = served(asks.Contingency(bits, labels, 3))
        assert counts.in_ball[2, 16] == 1
        smoothed = served(asks.Smooth(lines, np.zeros(3), 1.0, np.array([0, N]), Chain(np.eye(3), np.ones(3))))
        assert smoothed.probabilities.host[2, -1] != 0  # no message has reached it, but it is written
        table = lazy_zeros(2**32 + 32, np.float64)
        backend._device.hfs.over_threads("tabulate", table.size, table.size, table)
        assert table.host[-1] == pytest.approx((2**32 + 31) * np.log(2**32 + 31))


def run_apart(edit=None):
    return python(
        f"from {__name__} import check_every_kernel; print('started', flush=True); check_every_kernel({edit!r})"
    )


@pytest.mark.slow
def test_indices_past_32_bits():
    result = run_apart()
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        ("return (i64)blockIdx.x * blockDim.x + threadIdx.x;", "return blockIdx.x * blockDim.x + threadIdx.x;"),
        ("job.lines[line * job.n_rows + row]", "job.lines[(unsigned)(line * job.n_rows + row)]"),
    ],
    ids=["thread", "cell"],
)
def test_a_planted_32_bit_index_is_caught(edit):
    result = run_apart(edit)
    assert "started" in result.stdout and (result.returncode < 0 or "AssertionError" in result.stderr), result.stderr
